//! The requests that repair and scrub make of drives that seek, and of those that only claim to.

use std::time::Duration;

use super::{at_every_request, with_file};
use crate::service::PoolState;
use crate::sim::fault::{Fault, Stop};
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::sim::timing::{Timing, position_of};
use crate::sim::world::Event;
use crate::stripe::Traffic;
use crate::volume::Commit;

/// One rotation, so that the lost drive has held every node.
const STRIPES: usize = 6;
/// At (6,4,2) a stripe has 20 symbols of data, and a shard 6 symbols.
const SYMBOL_BYTES: usize = 192 << 10;
/// The stripes take two steps, and each step sweeps a drive once.
const JUMPS_BACK_MAX: usize = 1;

fn timing(latency_us: u64, seek_us: u64, megabytes_a_second: u64) -> Timing {
    Timing {
        latency: Duration::from_micros(latency_us),
        seek: Duration::from_micros(seek_us),
        bytes_a_second: megabytes_a_second * 1_000_000,
        ..Timing::default()
    }
}

fn hard_drive() -> Timing {
    timing(100, 8000, 150)
}

fn stocked(geometry: (usize, usize, usize), stripe_bytes: usize, seed: u64) -> Run {
    let plan = Plan { sizes: vec![1 << 30; geometry.0], ..Plan::plain(geometry, geometry.0) };
    let mut run = with_file(plan, seed);
    for stripe in 0..STRIPES {
        run.fill(stripe * stripe_bytes, stripe_bytes);
        run.service().volume().appender().seal_all().unwrap();
    }
    run.attempt(|run| run.commit(Commit::Rest));
    // Users count as busy for a while, and a step then takes only one stripe.
    run.attempt(|run| run.idle(3));
    run
}

/// A pool that has been surveyed, and whose drives take time from now on.
fn timed(timing: Option<Timing>) -> Run {
    let run = stocked((6, 4, 2), 20 * SYMBOL_BYTES, 0);
    run.world.state().drives.iter_mut().for_each(|drive| drive.timing = timing.clone());
    run
}

fn rebuild_first_drive(run: &mut Run) -> Traffic {
    run.harm(0, Fault::Emptied);
    assert_eq!(run.service().repair().unwrap().state, PoolState::Healthy);
    let traffic = run.service().volume().store().traffic();
    assert_eq!(traffic.rebuilt, (STRIPES * 6 * SYMBOL_BYTES) as u64);
    traffic
}

/// The file, offset and length of each read of symbols on a drive. Tables are a page long here.
fn symbol_reads(run: &Run, drive: usize) -> Vec<(String, u64, u64)> {
    let reads = run.world.state().drives[drive].timing.clone().unwrap().reads.into_iter();
    let reads = reads.map(|(name, bytes)| (name, bytes.start, bytes.end - bytes.start));
    reads.filter(|(name, _, length)| name.contains('/') && *length >= SYMBOL_BYTES as u64).collect()
}

/// How often a drive went back to read symbols that lie before those it read last.
fn jumps_back(run: &Run, drive: usize) -> usize {
    let files = run.world.state().drives[drive].files();
    let place = |(name, offset, _): (String, u64, u64)| {
        (position_of(files.iter().find(|(file, _)| *file == name).unwrap().1), offset)
    };
    let places: Vec<_> = symbol_reads(run, drive).into_iter().map(place).collect();
    places.windows(2).filter(|pair| pair[0] >= pair[1]).count()
}

#[test]
fn a_drive_that_seeks_reads_upwards_through_gaps_and_the_counters_say_so() {
    let exact = rebuild_first_drive(&mut timed(None));
    let mut run = timed(Some(hard_drive()));
    let traffic = rebuild_first_drive(&mut run);
    assert!(traffic.runs < exact.runs && traffic.read > exact.read, "{traffic:?} {exact:?}");
    assert_eq!(traffic.collected, exact.collected);

    let reads: Vec<_> = (1..6).map(|drive| symbol_reads(&run, drive)).collect();
    assert!((1..6).all(|drive| jumps_back(&run, drive) <= JUMPS_BACK_MAX), "{reads:?}");
    let lengths: Vec<u64> = reads.concat().iter().map(|(.., length)| *length).collect();
    assert_eq!((traffic.runs, traffic.read), (lengths.len() as u64, lengths.iter().sum()));
}

#[test]
fn a_disk_that_only_claims_to_spin_reads_no_gap() {
    let exact = rebuild_first_drive(&mut timed(None));
    let (fast, capped, distant) = (timing(50, 20, 1000), timing(0, 0, 1), timing(5000, 0, 500));
    for timing in [fast, capped, distant] {
        assert_eq!(rebuild_first_drive(&mut timed(Some(timing))), exact);
    }
}

#[test]
fn a_gap_that_takes_longer_than_a_seek_is_not_read() {
    let exact = rebuild_first_drive(&mut timed(None));
    assert_eq!(rebuild_first_drive(&mut timed(Some(timing(100, 8000, 10)))), exact);
}

#[test]
fn an_unreadable_sector_in_a_gap_costs_the_repair_nothing_and_is_healed() {
    let (mut exact, mut run) = (timed(Some(timing(0, 0, 1000))), timed(Some(hard_drive())));
    rebuild_first_drive(&mut exact);
    rebuild_first_drive(&mut run);
    let gap_on = |drive| {
        let (wanted, read) = (symbol_reads(&exact, drive), symbol_reads(&run, drive));
        let (name, start, length) = wanted.into_iter().find(|run| !read.contains(run))?;
        Some((drive, name, start + length))
    };
    let (drive, name, offset) = (1..6).find_map(gap_on).unwrap();

    // The first of these sectors is also one that the timing of seeks reads.
    for sector in [0, 1].map(|sector| offset as usize / 4096 + sector) {
        let mut run = timed(Some(hard_drive()));
        run.spoil(drive, &name, sector);
        rebuild_first_drive(&mut run);
        let mut state = run.world.state();
        let (_, number) =
            state.drives[drive].files().into_iter().find(|(file, _)| *file == name).unwrap();
        assert_eq!(state.drives[drive].inode(number).bad_sector, None);
    }
}

#[test]
fn rebuilt_shards_share_the_syncs_of_their_folder() {
    let mut run = timed(Some(hard_drive()));
    rebuild_first_drive(&mut run);
    let synced = run.world.state().drives[0].timing.clone().unwrap().synced_folders;
    // One for each step.
    assert_eq!(synced.iter().filter(|folder| folder.contains('/')).count(), 2, "{synced:?}");
}

#[test]
fn a_scrub_reads_each_shard_once_and_upwards() {
    let run = timed(Some(hard_drive()));
    assert_eq!(run.service().scrub().unwrap().state, PoolState::Healthy);
    assert!((0..6).all(|drive| jumps_back(&run, drive) <= JUMPS_BACK_MAX));
    for drive in 0..6 {
        let reads = symbol_reads(&run, drive);
        let lengths: Vec<u64> = reads.iter().map(|(.., length)| *length).collect();
        assert_eq!(lengths, [6 * SYMBOL_BYTES as u64; STRIPES]);
    }
}

#[test]
fn no_record_names_a_shard_of_a_batch_before_it_is_durable() {
    let setup = |seed| {
        let mut run = stocked((3, 2, 2), 9000, seed);
        run.harm(0, Fault::Emptied);
        run.attempt(|run| run.tick(Duration::from_secs(6)));
        run.attempt(Run::watch);
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| run.idle(6));
}
