//! A slow trickle of changes: what it costs the drives, and what must hold although it makes no
//! checkpoints. And what a pool does once it falls quiet.

use std::ops::Range;

use super::{pass, with_file};
use crate::backend::PAGE_BYTES;
use crate::disk::names;
use crate::error::Error;
use crate::meta::InodeId;
use crate::service::PoolState;
use crate::sim::drive::{Drive, Entry};
use crate::sim::fault::{Fault, Stop};
use crate::sim::file::Inode;
use crate::sim::operation::Operation;
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::volume::Commit;

const DRIVES: usize = 6;
const LINE_BYTES: usize = 80;

/// A pool at rest, on drives so large that a trickle does not reach the journal's limit.
fn rested() -> Run {
    let plan = Plan { sizes: vec![512 << 20; DRIVES], ..Plan::plain((6, 4, 2), DRIVES) };
    let mut run = with_file(plan, 0);
    pass(&mut run, 60);
    run
}

/// Appends these lines to the file, with a pause after each.
fn log(run: &mut Run, lines: Range<usize>, pause_seconds: u32) {
    for line in lines {
        run.fill(line * LINE_BYTES, LINE_BYTES);
        pass(run, pause_seconds);
    }
}

/// Each drive's syncs and bytes written so far.
fn wear(run: &Run) -> Vec<(u64, u64)> {
    run.world.state().drives.iter().map(|drive| (drive.syncs_asked, drive.bytes_asked)).collect()
}

/// Demands that `work` costs each drive one sync for each line, and no more than three pages: the
/// line's own, and the zeros by which the journal grows ahead.
fn assert_cheap(run: &mut Run, lines: u64, work: impl FnOnce(&mut Run)) {
    let before = wear(run);
    work(run);
    for (before, after) in before.into_iter().zip(wear(run)) {
        assert_eq!(after.0 - before.0, lines);
        assert!(after.1 - before.1 <= 3 * lines * PAGE_BYTES as u64, "{before:?} to {after:?}");
    }
}

fn file<'a>(drive: &'a mut Drive, name: &str) -> &'a mut Inode {
    let Some(Entry::File(number)) = drive.find(name) else { panic!("there is no {name}") };
    drive.inode(number)
}

fn sizes(run: &Run, name: &str) -> Vec<usize> {
    run.world.state().drives.iter_mut().map(|drive| file(drive, name).size()).collect()
}

/// Demands that the pool is at rest, and that it then asks nothing of its drives.
fn assert_at_rest_for_good(run: &mut Run) {
    let [one, other] = names::JOURNALS.map(|name| sizes(run, name));
    assert!(one.iter().zip(other).all(|(one, other)| one + other == PAGE_BYTES));
    let before = (wear(run), run.world.state().changes());
    pass(run, 200);
    assert_eq!((wear(run), run.world.state().changes()), before);
}

fn assert_none_in_doubt(run: &Run) {
    let service = run.service();
    let volume = service.volume();
    assert!(
        volume.disks().members().iter().all(|member| volume
            .disks()
            .doubts()
            .get(member.id)
            .is_none())
    );
}

fn crash(run: &mut Run) {
    run.stop(Stop::Kill);
    run.world.state().cut_power();
    run.service = None;
}

#[test]
fn a_line_every_five_seconds_costs_each_drive_one_sync_and_is_durable() {
    let mut run = rested();
    // The first line also makes the folder for its stripe.
    log(&mut run, 0..1, 5);
    assert_cheap(&mut run, 59, |run| log(run, 1..60, 5));
    crash(&mut run);
    run.attempt(Run::read_all);
    assert_eq!(run.history.now().nodes[&super::FILE].content.len(), 60 * LINE_BYTES);
}

#[test]
fn lines_that_are_synced_cost_no_more() {
    let mut run = rested();
    log(&mut run, 0..1, 5);
    assert_cheap(&mut run, 20, |run| {
        for line in 1..=20 {
            run.fill(line * LINE_BYTES, LINE_BYTES);
            run.attempt(|run| run.commit(Commit::Sync));
            pass(run, 5);
        }
    });
}

#[test]
fn a_pool_is_at_rest_nine_seconds_after_the_last_line() {
    let mut run = rested();
    log(&mut run, 0..10, 5);
    pass(&mut run, 4);
    assert_at_rest_for_good(&mut run);
}

#[test]
fn a_slower_trickle_is_waited_for_and_then_forgotten() {
    let mut run = rested();
    log(&mut run, 0..2, 30);
    assert_cheap(&mut run, 10, |run| log(run, 2..12, 30));
    pass(&mut run, 16);
    assert_at_rest_for_good(&mut run);
    log(&mut run, 12..13, 9);
    assert_at_rest_for_good(&mut run);
}

#[test]
fn a_pool_is_at_rest_four_seconds_after_a_large_write() {
    let mut run = rested();
    run.fill(0, 1 << 20);
    pass(&mut run, 4);
    assert_at_rest_for_good(&mut run);
}

#[test]
fn copies_from_one_trickle_are_told_apart() {
    let mut run = rested();
    let copy = |run: &Run| -> Vec<usize> {
        let mut state = run.world.state();
        let copies: Vec<_> = state.drives[..DRIVES].iter().map(|drive| drive.copy(1)).collect();
        copies.into_iter().map(|copy| state.attach(copy)).collect()
    };
    log(&mut run, 0..2, 5);
    let early = copy(&run);
    log(&mut run, 2..4, 5);
    let late = copy(&run);
    crash(&mut run);
    for count in 1..DRIVES {
        run.listed = early[..count].iter().chain(&late[count..]).copied().collect();
        let refusal = run.open(run.plan.settings.clone()).unwrap().err();
        assert!(matches!(refusal, Some(Error::Mixed(_))), "{count} are old: {refusal:?}");
    }
    for whole in [early, late] {
        run.listed = whole.into_iter().collect();
        run.open(run.plan.settings.clone()).unwrap().unwrap().close().unwrap();
    }
}

#[test]
fn disks_that_were_only_behind_or_away_are_no_old_copies() {
    let mut run = rested();
    log(&mut run, 0..2, 5);
    run.harm(0, Fault::Unplugged);
    for how in [Commit::Periodic, Commit::Periodic, Commit::Sync, Commit::Sync, Commit::Sync] {
        run.fill(0, LINE_BYTES);
        run.attempt(|run| run.commit(how));
    }
    crash(&mut run);
    run.world.state().cure(0);
    run.attempt(Run::read_all);
    assert_none_in_doubt(&run);

    // The same in one epoch, with the disks that no `fsync` has needed.
    let mut run = rested();
    log(&mut run, 0..2, 5);
    for _ in 0..4 {
        run.fill(0, LINE_BYTES);
        run.attempt(|run| run.commit(Commit::Sync));
    }
    crash(&mut run);
    run.attempt(Run::read_all);
    assert_none_in_doubt(&run);
}

#[test]
fn an_old_journal_written_over_a_disk_in_service_is_noticed_at_the_next_commit() {
    let mut run = rested();
    log(&mut run, 0..2, 5);
    let mut old = run.world.state().drives[1].copy(1);
    log(&mut run, 2..4, 5);
    for name in names::JOURNALS {
        *file(&mut run.world.state().drives[1], name) = file(&mut old, name).copy();
    }
    run.fill(0, LINE_BYTES);
    run.attempt(|run| run.commit(Commit::Periodic));
    assert_eq!(run.service().status().tolerance, 1);
    pass(&mut run, 10);
    assert_eq!(run.service().status().state, PoolState::Healthy);
}

/// Fills the index and empties it again. Checkpoints that only free memory take up all the
/// deletions, and move the tree to the start of the file, which they leave long.
fn emptied() -> Run {
    let run = rested();
    let (service, name) = (run.service(), |number: usize| format!("{number:0200}").into_bytes());
    let volume = service.volume();
    let checkpoint = || {
        let mut log = volume.meta().log();
        log.cut(Default::default(), volume.meta().frame_key().unwrap(), true);
        log.checkpoint(&Default::default(), false, false).unwrap();
    };
    for number in 0..2000 {
        let make = Operation::Make((InodeId::ROOT, name(number)), libc::S_IFREG, Vec::new());
        make.perform(&volume).unwrap();
    }
    checkpoint();
    for numbers in [0..1999, 1999..2000] {
        numbers.for_each(|number| volume.remove(InodeId::ROOT, &name(number), false).unwrap());
        while volume.reap_orphans().unwrap() {}
        checkpoint();
    }
    assert!(sizes(&run, names::INDEX).iter().all(|size| *size > 512 << 10));
    assert!(volume.meta().log().index_bytes() <= 64 << 10);
    run
}

#[test]
fn an_emptied_index_is_cut_to_size_even_if_no_change_follows_its_last_checkpoint() {
    for crashes in [false, true] {
        let mut run = emptied();
        if crashes {
            crash(&mut run);
            run.service = run.open(run.plan.settings.clone()).unwrap().ok();
        }
        pass(&mut run, 4);
        assert!(sizes(&run, names::INDEX).iter().all(|size| *size <= 64 << 10), "{crashes}");
        assert_at_rest_for_good(&mut run);
    }
}
