//! What reads, repairs, scrubs and upkeep ask of drives that pass for buckets.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use super::{FILE, with_file};
use crate::disk::{DiskId, Sign, names};
use crate::maintenance::Depth;
use crate::meta::FileOffset;
use crate::service::PoolState;
use crate::sim::drive::Drive;
use crate::sim::fault::Fault;
use crate::sim::hang::Spot;
use crate::sim::operation::Operation;
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::stripe::RebuildCost;
use crate::volume::Commit;

const BLOCK: usize = 4096;
const SYMBOL: usize = 4 * BLOCK;
const STRIPE: usize = 20 * SYMBOL;
/// One rotation, so that each drive holds every node.
const SIZE: usize = 6 * STRIPE;
/// The bytes of symbols on each drive.
const HELD: u64 = 6 * 6 * SYMBOL as u64;

type Read = (usize, String, Range<u64>);

/// A pool at (6,4,2) with nothing cached, whose first so many drives are buckets.
fn stored(buckets: usize) -> Run {
    let mut plan = Plan::plain((6, 4, 2), 6);
    plan.sizes.fill(256 << 20);
    plan.settings.limits.stripe_bytes = STRIPE;
    let mut run = with_file(plan, 0);
    for number in 0..6 {
        run.fill(number * STRIPE, STRIPE);
        run.attempt(|run| run.commit(Commit::Rest));
    }
    run.world.state().drives[..buckets].iter_mut().for_each(|drive| drive.poses_as_bucket = true);
    remount(&mut run);
    run
}

/// Opens the pool without the simulator's own mount, which reads every file.
fn remount(run: &mut Run) {
    run.attempt(Run::close);
    run.world.state().reads = Some(Vec::new());
    run.service = Some(run.open(run.plan.settings.clone()).unwrap().unwrap());
}

fn read(run: &Run, range: Range<usize>) {
    let content = &run.history.now().nodes[&FILE].content;
    for at in range.step_by(BLOCK) {
        let bytes = run.service().volume().read(FILE, FileOffset(at as u64), BLOCK).unwrap();
        assert!(*bytes == content[at..at + BLOCK], "wrong bytes at {at}");
    }
}

/// The reads of buckets since the last call that pass a test.
fn gets(run: &Run, test: impl Fn(&Read) -> bool) -> Vec<Read> {
    let mut state = run.world.state();
    let mut reads = state.reads.replace(Vec::new()).unwrap();
    reads.retain(|read| state.drives[read.0].poses_as_bucket && test(read));
    reads
}

fn is_of_shard((_, name, _): &Read) -> bool {
    name.contains('/')
}

fn is_of_page((_, name, bytes): &Read) -> bool {
    name == names::INDEX && bytes.start >= 2 * BLOCK as u64
}

fn bytes_of(reads: &[Read]) -> u64 {
    reads.iter().map(|(.., bytes)| bytes.end - bytes.start).sum()
}

/// The name and inode of one of a drive's shards.
fn shard(run: &Run, drive: usize, place: usize) -> (String, usize) {
    let files = run.world.state().drives[drive].files().into_iter();
    files.filter(|(name, _)| name.contains('/')).nth(place).unwrap()
}

fn rot(run: &Run, drive: usize) {
    let (_, number) = shard(run, drive, 0);
    let mut state = run.world.state();
    state.drives[drive].inode(number).overwrite(&[0x55; 64], BLOCK);
    state.drives[drive].evict();
}

#[test]
fn with_enough_local_disks_no_bucket_is_read_until_they_fail() {
    let mut run = stored(2);
    gets(&run, |_| true);
    read(&run, 0..SIZE);
    assert_eq!(gets(&run, |_| true), []);
    remount(&mut run);
    run.world.state().drives[5].starved = true;
    read(&run, 0..SIZE);
    assert!(!gets(&run, is_of_shard).is_empty());
}

#[test]
fn a_cold_read_takes_a_table_and_a_block_and_a_stream_each_table_once() {
    let mut run = stored(6);
    read(&run, STRIPE..STRIPE + BLOCK);
    let reads = gets(&run, is_of_shard);
    assert_eq!((reads.len(), bytes_of(&reads)), (2, 2 * BLOCK as u64));
    remount(&mut run);
    read(&run, 0..SIZE);
    let (mut tables, symbols): (Vec<_>, Vec<_>) =
        gets(&run, is_of_shard).into_iter().partition(|(.., bytes)| bytes.start == 0);
    assert_eq!(bytes_of(&symbols), SIZE as u64);
    tables.sort_by(|one, other| one.1.cmp(&other.1));
    assert!(tables.windows(2).all(|pair| pair[0] != pair[1]), "{tables:?}");
}

#[test]
fn a_slow_bucket_is_read_round_and_avoided_and_not_blamed() {
    let mut run = stored(6);
    read(&run, 0..BLOCK);
    let (slow, ..) = gets(&run, is_of_shard)[0];
    run.world.state().threaded = true;
    run.plan.settings.disk_timeout = Duration::from_secs(600);
    remount(&mut run);
    let (volume, hang) = (run.service().volume(), &run.world.hang);
    hang.begin(slow, Spot::ReadShard);
    thread::scope(|scope| {
        let reader = scope.spawn(|| volume.read(FILE, FileOffset(0), BLOCK).unwrap());
        hang.await_request();
        run.world.state().clock += Duration::from_secs(10);
        assert!(*reader.join().unwrap() == run.history.now().nodes[&FILE].content[..BLOCK]);
    });
    read(&run, 0..SIZE);
    assert!(hang.lasts(), "a read waited for the slow bucket");
    // The stream costs what it would with that disk gone: the data, the tables and a little more.
    assert!(bytes_of(&gets(&run, is_of_shard)) < SIZE as u64 * 5 / 4);
    hang.end();
    let members = volume.disks().members();
    assert!(members.iter().all(|it| it.absence.is_none() && it.errors == Default::default()));
}

#[test]
fn slow_buckets_are_still_read_where_nothing_else_will_do() {
    let run = stored(6);
    run.service().volume().disks().present().iter().for_each(|disk| disk.link().unwrap().avoid());
    read(&run, 0..SIZE);
}

#[test]
fn a_rebuild_makes_the_requests_that_plan_says() {
    let mut run = stored(6);
    run.harm(0, Fault::Emptied);
    assert_eq!(run.service().repair().unwrap().state, PoolState::Healthy);
    let (reads, cost) =
        (gets(&run, is_of_shard), RebuildCost::of_rotation(run.plan.geometry, SYMBOL));
    assert_eq!((reads.len() as u64, bytes_of(&reads)), (cost.gets, cost.bytes_read));
    assert_eq!(cost.bytes_stored, SIZE as u64);
    let symbols = run.service().volume().store().traffic().read;
    assert!((symbols..symbols + symbols / 100).contains(&cost.bytes_read));
}

#[test]
fn a_rebuild_takes_local_helpers() {
    let mut run = stored(1);
    run.harm(3, Fault::Emptied);
    assert_eq!(run.service().repair().unwrap().state, PoolState::Healthy);
    assert_eq!(gets(&run, is_of_shard), []);
}

#[test]
fn a_scrub_lists_buckets_unless_it_is_to_download_and_says_which() {
    let run = stored(3);
    rot(&run, 0);
    gets(&run, |_| true);
    let report = run.service().scrub_to(Depth::List).unwrap();
    assert_eq!((report.bytes_checked, report.bytes_listed), (3 * HELD, 3 * HELD));
    assert_eq!(gets(&run, |read| is_of_shard(read) || is_of_page(read)), []);
    assert_eq!(run.service().status().last_scrub.unwrap().bytes_listed, 3 * HELD);

    let report = run.service().scrub_to(Depth::Download).unwrap();
    assert_eq!((report.bytes_checked, report.bytes_listed, report.blocks_healed), (6 * HELD, 0, 1));
    assert_eq!(gets(&run, is_of_shard).len(), 3 * 6);
    assert_eq!(run.service().status().last_scrub.unwrap().bytes_listed, 0);
    rot(&run, 5);
    assert_eq!(run.service().scrub_to(Depth::List).unwrap().blocks_healed, 1);
}

#[test]
fn a_scheduled_scrub_downloads_only_if_the_setting_says_so() {
    for (download, listed) in [(false, 6 * HELD), (true, 0)] {
        let mut run = stored(6);
        run.plan.settings.scrub_download = download;
        remount(&mut run);
        run.attempt(|run| run.idle(31 * 24 * 3600));
        assert_eq!(run.service().status().last_scrub.unwrap().bytes_listed, listed);
        assert_eq!(gets(&run, is_of_shard).is_empty(), !download);
    }
}

#[test]
fn a_listing_finds_shards_that_are_gone_or_short_and_the_rest_is_not_downloaded() {
    let mut run = stored(6);
    run.attempt(|run| run.idle(10));
    let ((gone, _), (_, short)) = (shard(&run, 0, 1), shard(&run, 0, 2));
    run.world.state().drives[0].remove(&gone);
    run.world.state().drives[0].resize(short, SYMBOL).unwrap();
    let report = run.service().scrub_to(Depth::List).unwrap();
    assert_eq!((report.state, report.traffic.bytes_rebuilt), (PoolState::Healthy, HELD / 3));
    assert!(gets(&run, is_of_shard).iter().all(|(drive, ..)| *drive != 0));
}

#[test]
fn a_bucket_that_gave_wrong_bytes_stays_in_doubt_until_it_is_downloaded() {
    let run = stored(6);
    let disk = run.service().volume().disks().get(DiskId(0)).unwrap();
    [Sign::Damaged("a shard"), Sign::ShardsGone].into_iter().for_each(|sign| disk.doubt(sign));
    assert_eq!(run.service().scrub_to(Depth::List).unwrap().state, PoolState::Healthy);
    assert_eq!(gets(&run, is_of_shard).len(), 6);
}

#[test]
fn the_cache_file_serves_the_index_and_may_be_absent_or_wrong_or_full() {
    let mut run = stored(6);
    let mut drive = Drive::new(64 << 20);
    drive.holds_cache = true;
    run.world.state().drives.push(drive);
    let pages_fetched = |run: &mut Run| {
        remount(run);
        read(run, 0..BLOCK);
        gets(run, is_of_page).len()
    };
    // Read-only, so that no checkpoint fills the cache.
    run.plan.settings.access = crate::volume::Access::ReadOnly;
    pages_fetched(&mut run);
    assert_eq!(pages_fetched(&mut run), 0);
    let (_, number) = run.world.state().drives[6].files().pop().unwrap();
    let size = run.world.state().drives[6].inode(number).size();
    run.world.state().drives[6].inode(number).write(&vec![7; size], 0, false);
    assert!(pages_fetched(&mut run) > 0);
    assert_eq!(pages_fetched(&mut run), 0);

    run.world.state().drives[6].empty();
    run.world.state().drives[6].filler = 64 << 20;
    assert!(pages_fetched(&mut run) > 0 && pages_fetched(&mut run) > 0);
    run.world.state().drives[6].filler = 0;
    run.plan.settings.access = crate::volume::Access::ReadWrite;
    pages_fetched(&mut run);
    run.fill(0, BLOCK);
    assert_eq!(pages_fetched(&mut run), 0);
    run.world.state().drives[6].shut_down = true;
    assert!(pages_fetched(&mut run) > 0);
}

#[test]
fn a_mount_reads_no_shard_and_a_trickle_costs_only_its_commits() {
    let mut run = stored(6);
    (0..3).for_each(|_| run.attempt(|run| run.idle(400)));
    assert_eq!(gets(&run, is_of_shard), []);
    let syncs = |run: &Run| run.world.state().drives[0].syncs_asked;
    let before = syncs(&run);
    for line in 0..5 {
        run.attempt(|run| run.operate(Operation::SetOwner(FILE, line + 1)).map(drop));
        (0..12).for_each(|_| run.attempt(|run| run.idle(10)));
    }
    assert_eq!(syncs(&run) - before, 5);
    run.attempt(|run| run.idle(400));
    let rested = run.world.state().changes();
    assert!(syncs(&run) - before > 5);
    (0..3).for_each(|_| run.attempt(|run| run.idle(3600)));
    assert_eq!(run.world.state().changes(), rested);
}

#[test]
fn a_stripe_is_compacted_only_once_most_of_it_is_dead() {
    let mut run = stored(6);
    let mut punch = |symbols: usize| {
        run.attempt(|run| run.operate(Operation::Punch(FILE, 0, symbols * SYMBOL)).map(drop));
        (0..3).for_each(|_| run.attempt(|run| run.idle(400)));
        gets(&run, is_of_shard).len()
    };
    assert_eq!(punch(8), 0);
    assert!(punch(12) > 0);
}

#[test]
fn the_counts_of_a_bucket_outlive_an_outage() {
    let mut run = stored(6);
    let puts = |run: &Run| -> Vec<u64> {
        run.service().status().disks.iter().map(|disk| disk.store.unwrap().puts).collect()
    };
    let before = puts(&run);
    run.harm(2, Fault::Unplugged);
    assert_eq!(run.service().volume().disks().present().len(), 5);
    let away = puts(&run);
    assert!(before.iter().zip(&away).all(|(before, away)| 0 < *before && before <= away));
    // The directory that is opened next counts from zero.
    run.world.state().drives[2].changes = 0;
    run.world.state().drives[2].unplugged = false;
    (0..2).for_each(|_| run.attempt(|run| run.idle(10)));
    assert_eq!(run.service().volume().disks().present().len(), 6);
    assert!(away.iter().zip(puts(&run)).all(|(away, back)| *away < back));
}
