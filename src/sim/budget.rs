//! Which disks have been harmed, counted without asking the product.
//!
//! A disk counts as harmed until the whole pool is healthy again. While no more disks are harmed
//! than the least parity in use, everything must work. More may be harmed only if every harm is
//! passing, and the budget is then overdrawn.

use std::collections::BTreeMap;

use super::fault::Harm;

#[derive(Clone)]
pub(super) struct Budget {
    pub(super) parity: usize,
    pub(super) harmed: BTreeMap<usize, Harm>,
    /// Whether the pool may have had no more members than twice its parity.
    pub(super) may_split: bool,
    /// The fewest members with a vote that it may have had.
    pub(super) voters: usize,
    /// Whether a mount was given `--accept-minority`, of which the harmed disks may not know.
    pub(super) accepted_minority: bool,
}

impl Budget {
    pub(super) fn new(parity: usize, members: usize) -> Self {
        Self {
            parity,
            harmed: BTreeMap::new(),
            may_split: members <= 2 * parity,
            voters: members,
            accepted_minority: false,
        }
    }

    pub(super) fn is_overdrawn(&self) -> bool {
        self.harmed.len() > self.parity
    }

    /// The drives whose harm is at least as bad as `least`.
    pub(super) fn with(&self, least: Harm) -> Vec<usize> {
        let harmed = self.harmed.iter().filter(|(_, harm)| **harm >= least);
        harmed.map(|(drive, _)| *drive).collect()
    }

    /// Counts a harm against a drive, and returns true, if the harmed disks stay within the parity.
    /// With `overdraw` they may exceed it so long as every harm is passing, which can cost service
    /// but no data.
    pub(super) fn charge(&mut self, drive: usize, harm: Harm, overdraw: bool) -> bool {
        let count = self.harmed.len() + usize::from(!self.harmed.contains_key(&drive));
        let passing = harm == Harm::Passing && self.with(Harm::Lasting).is_empty();
        let allowed = count <= self.parity || (overdraw && passing);
        if allowed {
            let worst = self.harmed.entry(drive).or_insert(harm);
            *worst = harm.max(*worst);
        }
        allowed
    }
}
