//! What readers cost the disks: reading ahead, waking drives, and access times.

use std::collections::BTreeSet;
use std::ops::Range;
use std::thread;
use std::time::Duration;

use super::{FILE, with_file};
use crate::meta::{FileOffset, InodeId, Time};
use crate::sim::fault::Fault;
use crate::sim::hang::Spot;
use crate::sim::operation::Operation;
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::volume::{Changes, Commit};

const BLOCK: usize = 4096;
/// Twenty symbols of four blocks.
const STRIPE: usize = 80 * BLOCK;
const SIZE: usize = 12 * STRIPE;
const BUDGET: usize = 4 * STRIPE;

/// A pool with nothing cached, whose file was written a stripe at a time, in this order.
fn stored(order: impl IntoIterator<Item = usize>) -> Run {
    let mut plan = Plan::plain((6, 4, 2), 6);
    plan.sizes.fill(256 << 20);
    plan.settings.limits.stripe_bytes = STRIPE;
    plan.settings.cache_bytes = BUDGET as u64;
    let mut run = with_file(plan, 0);
    for number in order {
        run.fill(number * STRIPE, STRIPE);
        run.attempt(|run| run.commit(Commit::Rest));
    }
    remount(&mut run);
    run
}

/// Opens the pool without the simulator's own mount, which reads every file.
fn remount(run: &mut Run) {
    run.attempt(Run::close);
    run.service = Some(run.open(run.plan.settings.clone()).unwrap().unwrap());
    run.world.state().reads = Some(Vec::new());
}

fn read(run: &Run, range: Range<usize>) {
    let content = &run.history.now().nodes[&FILE].content;
    for at in range.step_by(BLOCK) {
        let bytes = run.service().volume().read(FILE, FileOffset(at as u64), BLOCK).unwrap();
        assert!(*bytes == content[at..at + BLOCK], "wrong bytes at {at}");
    }
}

/// The reads of shards since the last call, other than of their first tables.
fn symbol_reads(run: &Run) -> Vec<(usize, String, Range<u64>)> {
    let mut reads = run.world.state().reads.replace(Vec::new()).unwrap();
    reads.retain(|(_, name, bytes)| name.contains('/') && bytes.start > 0);
    reads
}

fn bytes_of(reads: &[(usize, String, Range<u64>)]) -> usize {
    reads.iter().map(|(.., bytes)| (bytes.end - bytes.start) as usize).sum()
}

#[test]
fn a_stream_is_read_ahead_on_all_disks_in_the_order_of_its_file() {
    let run = stored([7, 2, 9, 0, 5, 11, 3, 8, 1, 10, 6, 4]);
    read(&run, 0..STRIPE);
    let mut reads = symbol_reads(&run);
    let ahead = bytes_of(&reads) - STRIPE;
    assert!((2 * STRIPE..=BUDGET).contains(&ahead), "{ahead}");
    read(&run, STRIPE..SIZE);
    reads.extend(symbol_reads(&run));
    assert_eq!(bytes_of(&reads), SIZE);
    assert!(reads.len() < SIZE / BLOCK / 3, "{}", reads.len());
    for (at, (_, name, bytes)) in reads.iter().enumerate() {
        let next = reads[at + 1..].iter().find(|(_, other, _)| other == name);
        assert!(next.is_none_or(|(.., next)| next.start >= bytes.end), "{name} is read backwards");
    }
}

#[test]
fn with_a_disk_gone_a_stream_reads_no_more_than_with_all() {
    let mut run = stored(0..12);
    run.harm(1, Fault::Unplugged);
    read(&run, 0..STRIPE);
    let first = bytes_of(&symbol_reads(&run));
    assert!(first >= 3 * STRIPE, "{first}");
    read(&run, STRIPE..SIZE);
    // Until the window has grown to a group of symbols, part of one may be read twice.
    let all = first + bytes_of(&symbol_reads(&run));
    assert!((SIZE..=SIZE + 8 * BLOCK).contains(&all), "{all}");
}

#[test]
fn a_random_reader_reads_only_what_it_asks_for() {
    let run = stored(0..12);
    let blocks = SIZE / BLOCK;
    for block in (0..100).map(|number| number * 397 % blocks) {
        read(&run, block * BLOCK..(block + 1) * BLOCK);
    }
    assert_eq!(bytes_of(&symbol_reads(&run)), 100 * BLOCK);
}

#[test]
fn a_write_into_what_was_read_ahead_is_seen() {
    let mut run = stored(0..12);
    read(&run, 0..STRIPE);
    run.fill(STRIPE + 5000, 30_000);
    run.attempt(|run| run.operate(Operation::Punch(FILE, 2 * STRIPE + 1, 9000)).map(drop));
    read(&run, STRIPE..SIZE);
}

#[test]
fn what_could_not_be_read_ahead_is_read_when_it_is_asked_for() {
    let run = stored(0..12);
    read(&run, 0..STRIPE);
    run.world.state().drives.iter_mut().for_each(|drive| drive.starved = true);
    read(&run, STRIPE..2 * STRIPE);
    assert!(!symbol_reads(&run).is_empty());
    run.world.state().drives.iter_mut().for_each(|drive| drive.starved = false);
    read(&run, 2 * STRIPE..SIZE);
}

#[test]
fn a_stream_that_was_left_keeps_no_stripe_from_being_freed() {
    let mut run = stored(0..12);
    read(&run, 0..STRIPE);
    run.attempt(|run| run.operate(Operation::Truncate(FILE, 0)).map(drop));
    while run.service().volume().free_stripes().unwrap() {}
    for drive in &run.world.state().drives {
        assert!(drive.files().iter().all(|(name, _)| !name.contains('/')));
    }
}

#[test]
fn a_read_that_waits_wakes_every_drive() {
    let mut run = stored(0..12);
    read(&run, 0..BLOCK);
    let (sleeper, ..) = symbol_reads(&run)[0];
    run.world.state().threaded = true;
    remount(&mut run);
    let (volume, hang) = (run.service().volume(), &run.world.hang);
    let woken = || -> BTreeSet<usize> {
        let reads = run.world.state().reads.clone().unwrap();
        reads.iter().filter(|(_, name, _)| name.contains("label")).map(|read| read.0).collect()
    };
    hang.begin(sleeper, Spot::ReadShard);
    thread::scope(|scope| {
        let reader = scope.spawn(|| volume.read(FILE, FileOffset(0), BLOCK).unwrap());
        while woken().len() < 6 && !reader.is_finished() {
            thread::sleep(Duration::from_millis(1));
        }
        assert!(!reader.is_finished(), "the other drives slept on");
        hang.end();
    });
}

fn accessed(run: &Run) -> Time {
    run.service().volume().attributes(FILE).unwrap().inode.accessed
}

/// A pool at rest whose file has just been read, and that file's new access time.
fn just_read() -> (Run, Time) {
    let mut run = stored(0..1);
    for _ in 0..3 {
        run.attempt(|run| run.idle(10));
    }
    let before = accessed(&run);
    read(&run, 0..BLOCK);
    let after = accessed(&run);
    assert!(after > before);
    (run, after)
}

#[test]
fn an_access_time_alone_is_not_written_until_the_pool_is_closed() {
    let (mut run, time) = just_read();
    let changes = run.world.state().changes();
    for _ in 0..3 {
        run.attempt(|run| run.idle(10));
    }
    run.service().volume().sync().unwrap();
    assert_eq!(run.world.state().changes(), changes);
    assert_eq!(run.service().volume().lookup(InodeId::ROOT, b"file").unwrap().inode.accessed, time);
    remount(&mut run);
    assert_eq!(accessed(&run), time);
}

#[test]
fn an_access_time_is_durable_with_the_next_change() {
    let (mut run, time) = just_read();
    run.attempt(|run| run.operate(Operation::SetOwner(InodeId::ROOT, 7)).map(drop));
    run.attempt(|run| run.commit(Commit::Sync));
    run.service = None;
    run.world.state().cut_power();
    run.service = Some(run.open(run.plan.settings.clone()).unwrap().unwrap());
    assert_eq!(accessed(&run), time);
}

#[test]
fn an_access_time_that_is_set_replaces_one_that_waits() {
    let (mut run, _) = just_read();
    let set = Changes { accessed: Some(Time::default()), ..Changes::default() };
    run.service().volume().set_attributes(FILE, set).unwrap();
    remount(&mut run);
    assert_eq!(accessed(&run), Time::default());
}
