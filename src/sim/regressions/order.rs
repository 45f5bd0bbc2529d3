//! Where the bytes of files come to lie, by counts of extents, stripes and bytes rewritten.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{FILE, at_every_request, with_file};
use crate::meta::{Extent, FileOffset, InodeId, ScatterSearch, Scattered};
use crate::sim::fault::{Phase, Stop};
use crate::sim::operation::{Data, Operation};
use crate::sim::plan::Plan;
use crate::sim::run::{Run, Step};
use crate::sim::world::Event;
use crate::stripe::StripeId;
use crate::volume::Commit;

const STRIPE: usize = 96 << 10;
const BLOCK: usize = STRIPE / 64;

/// A pool with empty files, numbered from `FILE` on.
fn pool(files: u8, seed: u64) -> (Run, Vec<InodeId>) {
    let mut plan = Plan::plain((3, 2, 2), 3);
    (plan.sizes, plan.settings.limits.stripe_bytes) = (vec![64 << 20; 3], STRIPE);
    let mut run = with_file(plan, seed);
    for number in 1..files {
        let make = Operation::Make((InodeId::ROOT, vec![b'a' + number]), libc::S_IFREG, Vec::new());
        run.does(make);
    }
    (run, (0..files).map(|number| InodeId(FILE.0 + u64::from(number))).collect())
}

impl Run {
    fn does(&mut self, operation: Operation) {
        self.attempt(|run| run.operate(operation).map(|done| assert!(done)));
    }

    fn put(&mut self, file: InodeId, offset: usize, length: usize) {
        let data = Data::random(&mut self.random, length);
        self.does(Operation::Write(file, offset, data));
    }

    /// Writes the blocks of so many stripes' worth in random order.
    fn download(&mut self, file: InodeId, stripes: usize) {
        let mut blocks: Vec<usize> = (0..stripes * STRIPE / BLOCK).collect();
        self.random.shuffle(&mut blocks);
        blocks.into_iter().for_each(|block| self.put(file, block * BLOCK, BLOCK));
        self.attempt(|run| run.commit(Commit::Rest));
    }

    /// Leaves the pool alone for as long as background work needs to begin, and until it ends.
    fn rest(&mut self) -> Step {
        self.idle(7)?;
        self.commit(Commit::Rest)?;
        self.idle(2)
    }

    fn extents(&self, file: InodeId) -> Vec<Extent> {
        let all = (file, FileOffset(0))..=(file, FileOffset::MAX);
        let found =
            self.service().volume().meta().read(|view| view.scan::<Extent>(all, usize::MAX));
        found.unwrap().into_iter().map(|(_, extent)| extent).collect()
    }

    fn stripes_of(&self, file: InodeId) -> BTreeSet<StripeId> {
        self.extents(file).iter().map(|extent| extent.stripe).collect()
    }

    fn sealed(&self) -> u64 {
        self.service().volume().totals().unwrap().stripes_sealed
    }

    /// The share of a file's bytes that lie in stripes with bytes of `other`.
    fn share_beside(&self, file: InodeId, other: InodeId) -> f64 {
        let (extents, theirs) = (self.extents(file), self.stripes_of(other));
        let sum = |mixed_only: bool| {
            let counted =
                extents.iter().filter(|extent| !mixed_only || theirs.contains(&extent.stripe));
            counted.map(|extent| f64::from(extent.length)).sum::<f64>()
        };
        sum(true) / sum(false)
    }
}

#[test]
fn files_written_in_turn_lie_apart_and_deleting_one_rewrites_no_other() {
    let (mut run, files) = pool(8, 0);
    for block in 0..4 * STRIPE / BLOCK {
        files.iter().for_each(|file| run.put(*file, block * BLOCK, BLOCK));
    }
    run.attempt(|run| run.commit(Commit::Rest));
    for file in &files[1..] {
        assert!(run.extents(*file).len() <= 12, "{:?}", run.extents(*file));
        assert!(run.share_beside(*file, FILE) < 0.02);
    }
    let sealed = run.sealed();
    run.does(Operation::Remove((InodeId::ROOT, b"file".into()), false));
    run.attempt(Run::rest);
    assert_eq!(run.sealed(), sealed);
    run.attempt(Run::heal);
}

#[test]
fn slow_recordings_that_commits_cut_short_are_merged_each_with_itself() {
    let (mut run, files) = pool(4, 0);
    for block in 0..64 {
        files.iter().for_each(|file| run.put(*file, block * 4 * BLOCK, 4 * BLOCK));
        run.attempt(|run| run.commit(Commit::Rest));
        run.attempt(|run| run.idle(1));
    }
    for file in &files[1..] {
        assert!(run.stripes_of(*file).len() <= 16, "{:?}", run.extents(*file));
        assert!(run.share_beside(*file, FILE) < 0.05);
    }
    run.attempt(Run::heal);
}

#[test]
fn tiny_appends_of_several_writers_do_not_cost_an_extent_each() {
    let (mut run, files) = pool(3, 0);
    for line in 0..200 {
        files.iter().for_each(|file| run.put(*file, line * 10, 10));
        if line % 20 == 0 {
            run.attempt(|run| run.commit(Commit::Sync));
        }
    }
    run.attempt(|run| run.commit(Commit::Rest));
    assert!(files.iter().all(|file| run.extents(*file).len() == 1));
    run.attempt(Run::heal);
}

#[test]
fn streams_keep_to_their_memory() {
    let (mut run, files) = pool(20, 0);
    for block in 0..STRIPE / BLOCK {
        files.iter().for_each(|file| run.put(*file, block * BLOCK, BLOCK));
        // Four stripes' worth for the streams, the shared lane's, and three that wait to be sealed.
        assert!(run.service().volume().appender().staged_bytes() <= 8 * STRIPE);
    }
    run.attempt(Run::heal);
}

#[test]
fn a_download_is_put_in_order_after_its_last_close_and_only_once() {
    let (mut run, _) = pool(1, 0);
    run.service().volume().appender().writers.open(FILE);
    run.download(FILE, 6);
    run.attempt(Run::rest);
    assert!(run.extents(FILE).len() > 200, "it is still open");
    run.service().volume().appender().writers.close(FILE);
    run.attempt(Run::rest);
    assert_eq!(run.extents(FILE).len(), 6);
    let totals = run.service().volume().totals().unwrap();
    assert_eq!((totals.filled, totals.stripes_sealed), (6 * STRIPE as u64, 12));
    run.attempt(Run::rest);
    assert_eq!(run.sealed(), 12);
    run.attempt(Run::heal);
}

#[test]
fn nothing_is_put_in_order_while_the_pool_is_in_use() {
    let (mut run, _) = pool(1, 0);
    run.download(FILE, 4);
    let sealed = run.sealed();
    for _ in 0..5 {
        run.attempt(Run::read);
        run.attempt(|run| run.idle(5));
    }
    assert_eq!(run.sealed(), sealed);
}

#[test]
fn copies_share_their_bytes_still_when_they_are_in_order() {
    let (mut run, files) = pool(2, 0);
    run.download(FILE, 4);
    run.does(Operation::Share((FILE, 0), (files[1], 0), 4 * STRIPE));
    run.attempt(Run::rest);
    assert_eq!((run.extents(FILE).len(), run.extents(files[1])), (4, run.extents(FILE)));
    assert_eq!(run.service().volume().totals().unwrap().filled, 4 * STRIPE as u64);
    run.attempt(Run::heal);
}

#[test]
fn a_database_is_put_in_order_at_most_once() {
    let (mut run, _) = pool(1, 0);
    run.put(FILE, 0, 4 * STRIPE);
    let mut rewrites = 0;
    for _ in 0..8 {
        run.download(FILE, 4);
        let extents = run.extents(FILE).len();
        run.attempt(Run::rest);
        rewrites += usize::from(2 * run.extents(FILE).len() < extents);
    }
    assert_eq!(rewrites, 1);
}

#[test]
fn files_from_before_there_were_notes_of_scatter_are_found() {
    let (mut run, _) = pool(1, 0);
    run.download(FILE, 4);
    let forgotten = run.service().volume().meta().update(|transaction| {
        let notes = (FILE, FileOffset(0))..=(FILE, FileOffset::MAX);
        for (key, _) in transaction.view().scan::<Scattered>(notes, usize::MAX)? {
            transaction.delete::<Scattered>(&key);
        }
        transaction.delete::<ScatterSearch>(&());
        Ok(())
    });
    forgotten.unwrap();
    run.attempt(Run::close);
    run.attempt(Run::mount);
    run.attempt(Run::rest);
    assert_eq!(run.extents(FILE).len(), 4);
}

#[test]
fn putting_in_order_resumes_after_a_power_cut() {
    let (mut run, _) = pool(1, 0);
    run.download(FILE, 6);
    run.attempt(|run| {
        run.steps(Phase::Upkeep, 500)?;
        run.tick(Duration::from_secs(7))?;
        run.steps(Phase::Upkeep, 3)?;
        run.commit(Commit::Sync)?;
        assert!((50..350).contains(&run.extents(FILE).len()), "it is under way");
        Err(run.stop(Stop::PowerCut))
    });
    run.attempt(Run::mount);
    run.attempt(Run::rest);
    assert_eq!(run.extents(FILE).len(), 6);
    run.attempt(Run::heal);
}

#[test]
fn a_power_cut_while_a_stripe_is_sorted_costs_nothing() {
    let setup = |seed| {
        let (mut run, files) = pool(2, seed);
        (0..20).for_each(|line| files.iter().for_each(|file| run.put(*file, line * 10, 10)));
        run.attempt(|run| run.commit(Commit::Sync));
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| run.commit(Commit::Rest));
}

#[test]
fn growing_at_both_ends_does_not_have_the_overwritten_middle_rewritten() {
    let (mut run, _) = pool(1, 0);
    run.put(FILE, STRIPE, 4 * STRIPE);
    run.attempt(Run::rest);
    run.attempt(Run::close);
    run.attempt(Run::mount);
    for block in (STRIPE / BLOCK..5 * STRIPE / BLOCK).rev().step_by(2) {
        run.put(FILE, block * BLOCK, BLOCK);
    }
    [BLOCK, 6 * STRIPE].into_iter().for_each(|offset| run.put(FILE, offset, BLOCK));
    run.attempt(|run| run.commit(Commit::Rest));
    let volume = run.service().volume();
    let steps = std::iter::from_fn(|| volume.defragment(&|_, _| true).unwrap());
    assert_eq!(steps.collect::<Vec<_>>(), [0, 0]);
}

#[test]
fn nothing_is_put_in_order_while_lost_disks_may_come_back() {
    let (mut run, _) = pool(1, 0);
    run.download(FILE, 4);
    let volume = run.service().volume();
    let mut stripe = volume.stripe(*run.stripes_of(FILE).first().unwrap()).unwrap().unwrap();
    for drive in &mut run.world.state().drives[..2] {
        let (name, _) =
            drive.files().into_iter().find(|(name, _)| name.contains("shards")).unwrap();
        drive.remove(&name);
    }
    stripe.record.damaged = true;
    assert!(volume.update_stripe(&stripe).unwrap());
    volume.store().close_shards();
    volume.store().requests.ask(crate::stripe::Request::Census);
    run.attempt(Run::rest);
    run.attempt(Run::rest);
    assert!(run.extents(FILE).len() > 100);
}

#[test]
fn a_stripe_does_not_stay_open_behind_many_later_ones() {
    let (mut run, files) = pool(2, 0);
    run.put(FILE, 0, STRIPE / 8);
    run.put(files[1], 0, 10);
    run.put(FILE, STRIPE / 8, 30 * STRIPE);
    let volume = run.service().volume();
    let span = volume.appender().horizon().0 - volume.appender().oldest_unsealed().0;
    assert!(span <= crate::volume::OPEN_SPAN as u64 + 4, "{span}");
}
