//! Decides where each of a stripe's shards should be. Does no I/O.

use std::collections::BTreeMap;

use super::situation::{MemberFacts, Situation};
use crate::disk::{DiskId, MemberState};
use crate::stripe::Stripe;

/// A node's shard is to be written to a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Move {
    pub(super) node: usize,
    pub(super) disk: DiskId,
}

/// Hands out room on the disks that take shards, keeping count of what it has promised.
pub(super) struct Planner<'a> {
    situation: &'a Situation,
    /// The free bytes of each disk that takes shards.
    room: BTreeMap<DiskId, u64>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(situation: &'a Situation, room: BTreeMap<DiskId, u64>) -> Self {
        Self { situation, room }
    }

    /// Promises room on a disk, if it has that much.
    fn take(&mut self, disk: DiskId, bytes: u64) -> Option<DiskId> {
        let free = self.room.get_mut(&disk)?;
        *free = free.checked_sub(bytes)?;
        Some(disk)
    }

    /// The disks that take shards, and have none of this stripe.
    pub(super) fn outsiders(&self, stripe: &Stripe) -> Vec<DiskId> {
        let disks = self.room.keys().copied();
        disks.filter(|disk| !stripe.record.disks.contains(disk)).collect()
    }

    /// Chooses one shard of the stripe to move from a crowded disk to one that is not. `crowded`
    /// holds the bytes that each such disk has yet to shed, and is updated.
    pub(super) fn relieve(
        &mut self,
        stripe: &Stripe,
        crowded: &mut BTreeMap<DiskId, u64>,
    ) -> Option<Move> {
        let to_shed = |node: usize| crowded.get(&stripe.record.disks[node]).copied().unwrap_or(0);
        let node =
            stripe.nodes().filter(|&node| to_shed(node) > 0).max_by_key(|&node| to_shed(node))?;
        let roomy = self.outsiders(stripe).into_iter().filter(|disk| !crowded.contains_key(disk));
        let (emptiest, bytes) =
            (roomy.max_by_key(|disk| self.room[disk])?, stripe.record.shard_bytes());
        let disk = self.take(emptiest, bytes)?;
        crowded.insert(stripe.record.disks[node], to_shed(node).saturating_sub(bytes));
        Some(Move { node, disk })
    }

    /// Where to write the shards that are missing, or on a disk that is leaving or overdue.
    pub(super) fn moves(&mut self, stripe: &Stripe) -> Vec<Move> {
        let (mut moves, bytes) = (Vec::<Move>::new(), stripe.record.shard_bytes());
        for node in stripe.nodes() {
            let home = stripe.record.disks[node];
            let first_choice = match self.situation.members.get(&home) {
                Some(MemberFacts { state: MemberState::Leaving { successor }, .. }) => *successor,
                Some(MemberFacts { serving: true, .. }) if stripe.record.missing.contains(node) => {
                    Some(home)
                }
                Some(MemberFacts { overdue: false, .. }) => continue,
                _ => None,
            };
            let is_free = |disk: &DiskId| {
                !stripe.record.disks.contains(disk)
                    && moves.iter().all(|target| target.disk != *disk)
            };
            let emptiest = self
                .room
                .iter()
                .filter(|(disk, _)| is_free(disk))
                .max_by_key(|(_, free)| **free)
                .map(|(disk, _)| *disk);
            let choices = [first_choice.filter(|disk| *disk == home || is_free(disk)), emptiest];
            moves.extend(
                choices
                    .into_iter()
                    .flatten()
                    .find_map(|disk| self.take(disk, bytes))
                    .map(|disk| Move { node, disk }),
            );
        }
        moves
    }

    /// Chooses moves that bring both disks nearer to their shares. `excess` is how many bytes each
    /// disk holds beyond its share.
    pub(super) fn even_out(
        &mut self,
        stripe: &Stripe,
        excess: &mut BTreeMap<DiskId, i64>,
    ) -> Vec<Move> {
        let (mut disks, bytes) = (stripe.record.disks.clone(), stripe.record.shard_bytes() as i64);
        let mut moves: Vec<Move> = Vec::new();
        loop {
            let unmoved =
                stripe.nodes().filter(|node| moves.iter().all(|target| target.node != *node));
            let fullest = unmoved.filter_map(|node| Some((*excess.get(&disks[node])?, node))).max();
            let outside = excess
                .iter()
                .filter(|(disk, _)| !disks.contains(disk) && !stripe.record.disks.contains(disk));
            let (Some((over, node)), Some((under, to))) =
                (fullest, outside.map(|(disk, excess)| (*excess, *disk)).min())
            else {
                return moves;
            };
            let Some(disk) = (under < 0 && over - under > bytes && over > 0)
                .then(|| self.take(to, bytes as u64))
                .flatten()
            else {
                return moves;
            };
            excess.extend([(disks[node], over - bytes), (to, under + bytes)]);
            disks[node] = to;
            moves.push(Move { node, disk });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Geometry;

    const WELL: MemberFacts = MemberFacts {
        kind: crate::disk::DiskKind::Data,
        state: MemberState::Serving,
        present: true,
        serving: true,
        trusted: true,
        overdue: false,
    };
    const AWAY: MemberFacts =
        MemberFacts { present: false, serving: false, trusted: false, ..WELL };
    const OVERDUE: MemberFacts = MemberFacts { overdue: true, ..AWAY };
    const REMOVED: MemberFacts =
        MemberFacts { state: MemberState::Leaving { successor: None }, ..WELL };
    const REPLACED: MemberFacts =
        MemberFacts { state: MemberState::Leaving { successor: Some(DiskId(3)) }, ..WELL };

    /// A stripe on disks 0, 1 and 2, whose shards are 100 bytes each.
    fn stripe(missing: &[usize]) -> Stripe {
        Stripe::on_first_disks(Geometry::new(3, 2, 2).unwrap(), 100, missing)
    }

    /// Five disks, the first two of which are as given.
    fn situation(first: [MemberFacts; 2]) -> Situation {
        let members = (0..).map(DiskId).zip(first.into_iter().chain([WELL; 3])).collect();
        Situation { members, geometry: stripe(&[]).record.geometry, recompression: None }
    }

    fn by_disk<T>(values: impl IntoIterator<Item = T>) -> BTreeMap<DiskId, T> {
        (0..).map(DiskId).zip(values).collect()
    }

    fn pairs(moves: impl IntoIterator<Item = Move>) -> Vec<(usize, u16)> {
        moves.into_iter().map(|one| (one.node, one.disk.0)).collect()
    }

    #[test]
    fn each_shard_goes_where_it_belongs_or_else_to_the_emptiest_disk() {
        let roomy = [500, 500, 500, 200, 300];
        for (case, first, missing, room, expected) in [
            ("whole", [WELL, WELL], &[][..], roomy, &[][..]),
            ("missing", [WELL, WELL], &[1], roomy, &[(1, 1)]),
            ("its own disk is full", [WELL, WELL], &[1], [500, 99, 500, 200, 300], &[(1, 4)]),
            ("all are full", [WELL, WELL], &[1], [500, 99, 500, 99, 99], &[]),
            ("away", [AWAY, WELL], &[0], roomy, &[]),
            ("overdue", [OVERDUE, WELL], &[], roomy, &[(0, 4)]),
            ("one shard a disk", [OVERDUE, OVERDUE], &[], roomy, &[(0, 4), (1, 3)]),
            ("removed", [REMOVED, WELL], &[], roomy, &[(0, 4)]),
            ("replaced", [REPLACED, WELL], &[], roomy, &[(0, 3)]),
            ("the successor is full", [REPLACED, WELL], &[], [500, 500, 500, 99, 300], &[(0, 4)]),
            ("one successor for two", [REPLACED, REPLACED], &[], roomy, &[(0, 3), (1, 4)]),
        ] {
            let situation = situation(first);
            let moves = Planner::new(&situation, by_disk(room)).moves(&stripe(missing));
            assert_eq!(pairs(moves), expected, "{case}");
        }
    }

    #[test]
    fn room_that_is_promised_is_not_promised_again() {
        let situation = situation([OVERDUE, WELL]);
        let mut planner = Planner::new(&situation, by_disk([0, 0, 0, 150, 220]));
        let disks = [(); 4].map(|()| planner.moves(&stripe(&[])).pop().map(|one| one.disk.0));
        assert_eq!(disks, [Some(4), Some(3), Some(4), None]);
    }

    #[test]
    fn shards_move_only_while_that_brings_both_disks_nearer_to_their_shares() {
        let situation = situation([WELL, WELL]);
        for (excess, expected) in [
            ([0, 0, 0, 0, 0], &[][..]),
            ([50, 0, 0, -50, 0], &[]),
            ([0, 300, 0, -100, -200], &[(1, 4)]),
            ([200, 300, 0, -250, -200], &[(1, 3), (0, 4)]),
        ] {
            let mut planner = Planner::new(&situation, by_disk([500; 5]));
            assert_eq!(pairs(planner.even_out(&stripe(&[]), &mut by_disk(excess))), expected);
        }
    }

    #[test]
    fn a_crowded_disk_sheds_what_it_must_and_no_more() {
        let situation = situation([WELL, WELL]);
        let mut planner = Planner::new(&situation, by_disk([0, 0, 0, 200, 300]));
        let mut crowded = [(DiskId(2), 100), (DiskId(4), 0)].into();
        assert_eq!(pairs(planner.relieve(&stripe(&[]), &mut crowded)), [(2, 3)]);
        assert_eq!(planner.relieve(&stripe(&[]), &mut crowded), None);
    }
}
