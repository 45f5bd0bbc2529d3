//! The state of the members, and what it means for a stripe. Does no I/O.

use std::collections::BTreeMap;

use crate::code::{Geometry, NodeSet};
use crate::disk::{DiskId, DiskKind, MemberState};
use crate::meta::Recompression;
use crate::stripe::Stripe;

/// What matters of one member to the work on stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemberFacts {
    pub(crate) kind: DiskKind,
    pub(crate) state: MemberState,
    pub(crate) present: bool,
    /// The disk is in service. In a read-only pool, being present is enough.
    pub(crate) serving: bool,
    /// Serving, and not in doubt.
    pub(crate) trusted: bool,
    /// Out of service for so long that its shards belong elsewhere.
    pub(crate) overdue: bool,
}

/// All that a census depends on beside the stripes. When this changes, it is out of date.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Situation {
    pub(crate) members: BTreeMap<DiskId, MemberFacts>,
    pub(crate) geometry: Geometry,
    pub(crate) recompression: Option<Recompression>,
}

impl Situation {
    /// The members that are not metadata-only.
    pub(crate) fn data_disks(&self) -> impl Iterator<Item = (&DiskId, &MemberFacts)> {
        self.members.iter().filter(|(_, facts)| facts.kind == DiskKind::Data)
    }

    /// Whether every data disk is serving, apart from those whose shards were rebuilt elsewhere.
    pub(crate) fn is_whole(&self) -> bool {
        self.data_disks().all(|(_, facts)| facts.serving || facts.state == MemberState::Vacated)
    }

    /// The nodes of a stripe that cannot be read.
    pub(crate) fn lost(&self, stripe: &Stripe) -> NodeSet {
        let present = |node: usize| {
            self.members.get(&stripe.record.disks[node]).is_some_and(|facts| facts.present)
        };
        stripe
            .nodes()
            .filter(|&node| !present(node))
            .collect::<NodeSet>()
            .union(stripe.record.missing)
    }

    /// How many more shards a stripe may lose.
    pub(crate) fn margin(&self, stripe: &Stripe) -> i32 {
        stripe.record.geometry.parity() as i32 - self.lost(stripe).count() as i32
    }

    /// Like `margin`, if the disks that are not trusted turn out to be lost.
    pub(crate) fn assured_margin(&self, stripe: &Stripe) -> i32 {
        let is_trusted = |node: &usize| {
            !stripe.record.missing.contains(*node)
                && self.members.get(&stripe.record.disks[*node]).is_some_and(|disk| disk.trusted)
        };
        stripe.nodes().filter(is_trusted).count() as i32 - stripe.record.geometry.d() as i32
    }

    /// Whether a stripe has yet to be rewritten for a `convert`.
    pub(crate) fn is_unconverted(&self, stripe: &Stripe) -> bool {
        stripe.record.geometry != self.geometry
            || self.recompression.is_some_and(|ordered| ordered.wants(stripe))
    }

    pub(crate) fn is_damaged(&self, stripe: &Stripe) -> bool {
        stripe.record.damaged || self.margin(stripe) < 0
    }

    /// Whether a disk is being removed or replaced, or is no member any more.
    pub(crate) fn is_leaving(&self, disk: DiskId) -> bool {
        self.members
            .get(&disk)
            .is_none_or(|facts| matches!(facts.state, MemberState::Leaving { .. }))
    }
}
