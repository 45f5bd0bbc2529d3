//! Metadata-only disks: what they spare the data drives, and what may depend on them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread;

use super::{FILE, at_every_request, pool};
use crate::error::Error;
use crate::meta::{Cookie, InodeId};
use crate::service::{DiskState, PoolState, Shape};
use crate::sim::drive::Drive;
use crate::sim::fault::{Fault, Harm, Stop};
use crate::sim::hang::Spot;
use crate::sim::history::Seen;
use crate::sim::operation::Operation;
use crate::sim::run::Run;
use crate::sim::world::{Event, path_of};
use crate::volume::{Access, Commit};

const DATA: [usize; 3] = [0, 1, 2];
const QUICK: [usize; 2] = [3, 4];

fn add(run: &mut Run, drive: Drive) -> Result<(), Error> {
    let new = run.world.state().attach(drive);
    run.service().add_metadata_only(&path_of(new))?;
    run.listed.insert(new);
    Ok(())
}

/// Three data disks with parity 1, and two metadata-only disks.
fn with_quick_disks(seed: u64) -> Run {
    let mut run = pool((3, 2, 2), 3, seed);
    run.fill(0, 5000);
    QUICK.iter().for_each(|_| add(&mut run, Drive::new(4 << 20)).unwrap());
    run.attempt(Run::heal);
    assert!(run.service().status().quick_fsync);
    run
}

fn requests<const N: usize>(run: &Run, drives: [usize; N]) -> [u64; N] {
    drives.map(|drive| run.world.state().drives[drive].requests)
}

/// Reads the tree of a clone that has lost its power and these drives.
fn read_without(run: &Run, drives: &[usize], accept_minority: bool) -> Result<Seen, Error> {
    let world = run.world_without(&drives.iter().copied().collect());
    let service = run.open_clone(&world, Access::ReadOnly, accept_minority)?;
    let seen = Seen::read(&service.volume(), &BTreeSet::new())?;
    assert!(seen.unreadable.is_empty(), "{:?}", seen.unreadable);
    Ok(seen)
}

#[test]
fn browsing_sends_the_data_drives_no_request() {
    let mut run = with_quick_disks(0);
    for number in 0..400 {
        let place = (InodeId::ROOT, format!("{number:0>100}").into_bytes());
        let make = Operation::Make(place, libc::S_IFDIR, Vec::new());
        run.attempt(|run| run.operate(make).map(drop));
    }
    run.plan.settings.atime = true;
    run.attempt(Run::close);
    // The simulator's own mount would read the whole tree into the cache.
    run.service = Some(run.open(run.plan.settings.clone()).unwrap().unwrap());
    run.attempt(|run| run.idle(60));
    run.attempt(|run| run.idle(60));
    let (before, served) = (requests(&run, DATA), requests(&run, QUICK));

    let volume = run.service().volume();
    let entries = volume.list(InodeId::ROOT, Cookie(2), usize::MAX).unwrap();
    assert_eq!(entries.len(), 401);
    for (_, entry) in entries {
        let found = volume.lookup(InodeId::ROOT, &entry.name).unwrap();
        volume.xattr_names(found.id).unwrap();
        if found.id != FILE {
            volume.list(found.id, Cookie(2), usize::MAX).unwrap();
        }
    }
    run.attempt(Run::wait);
    run.attempt(|run| run.tick(std::time::Duration::from_secs(120)));
    assert_eq!(run.service().status().state, PoolState::Healthy);
    assert_eq!(requests(&run, DATA), before);
    assert_ne!(requests(&run, QUICK), served, "the index was all in the cache");
}

#[test]
fn a_small_fsync_sends_the_data_drives_no_request_and_outlives_any_one_disk() {
    let mut run = with_quick_disks(0);
    // The first write reserves a stripe's room.
    run.fill(5000, 100);
    let before = requests(&run, DATA);
    for line in 1..10 {
        run.fill(5000 + 100 * line, 100);
        run.service().volume().sync().unwrap();
    }
    assert_eq!(requests(&run, DATA), before);
    run.history.acknowledge();
    for lost in DATA.into_iter().chain(QUICK) {
        run.history.identify(&read_without(&run, &[lost], false).unwrap());
    }
}

#[test]
fn a_small_fsync_does_not_wait_for_a_commit_that_waits_for_a_drive() {
    let mut run = with_quick_disks(0);
    run.attempt(Run::close);
    run.world.state().threaded = true;
    run.plan.settings.disk_timeout = std::time::Duration::from_secs(600);
    run.attempt(|_| Ok(()));
    run.fill(5000, 100);
    let (volume, hang) = (run.service().volume(), Arc::clone(&run.world.hang));
    hang.begin(1, Spot::SyncJournal);
    thread::scope(|scope| {
        let periodic = scope.spawn(|| volume.commit(Commit::Periodic));
        hang.await_request();
        run.fill(5100, 100);
        volume.sync().unwrap();
        assert!(hang.lasts(), "fsync waited for a data drive");
        hang.end();
        periodic.join().unwrap().unwrap();
    });
    run.history.acknowledge();
    assert!(!volume.is_durable(volume.sequence()), "the voters lack the later commit");
    run.history.identify(&read_without(&run, &[3], false).unwrap());

    // That commit is not forgotten when its disks go.
    QUICK.iter().for_each(|drive| run.world.state().strike(*drive, Fault::Unplugged));
    volume.watch(std::time::Duration::ZERO).unwrap();
    run.history.identify(&read_without(&run, &[0, 3, 4], false).unwrap());
}

#[test]
fn a_crash_without_them_is_refused_and_the_flag_costs_only_their_commits() {
    let mut run = with_quick_disks(0);
    let old = run.history.clone();
    run.attempt(|run| run.operate(Operation::Truncate(FILE, 0)).map(drop));
    run.attempt(|run| run.commit(Commit::Quick));
    let refusal = read_without(&run, &QUICK, false).err().unwrap().to_string();
    assert!(refusal.contains("--accept-minority") && refusal.contains("/mnt/4/disk"), "{refusal}");
    old.identify(&read_without(&run, &[0, 3, 4], true).unwrap());

    // The shards go only once the voters know of the truncation.
    let volume = run.service().volume();
    volume.reap_orphans().unwrap();
    volume.sync().unwrap();
    assert!(volume.free_stripes().unwrap());
    run.history.identify(&read_without(&run, &[0, 3, 4], true).unwrap());

    run.attempt(Run::close);
    run.history.identify(&read_without(&run, &[0, 3, 4], false).unwrap());
}

#[test]
fn a_crash_while_their_commits_are_passed_on_neither_locks_the_pool_nor_goes_unnoticed() {
    for request in 1.. {
        let mut run = with_quick_disks(request.into());
        let mut since_voters = run.history.clone();
        for line in 0..4 {
            run.fill(5000 * line, 5000);
            run.attempt(|run| run.commit(Commit::Quick));
            since_voters.push(run.history.now().clone(), None);
        }
        QUICK.iter().for_each(|drive| run.world.state().strike(*drive, Fault::Unplugged));
        run.world.state().fuses.push((request, Event::Stop(Stop::Brownout)));
        let is_done = run.watch().is_ok();
        match read_without(&run, &QUICK, false) {
            Ok(seen) => drop(run.history.identify(&seen)),
            Err(refusal) => {
                assert!(!is_done, "{refusal}");
                since_voters.identify(&read_without(&run, &QUICK, true).unwrap());
            }
        }
        if is_done {
            return assert!(request > 10, "the script makes few requests");
        }
    }
}

#[test]
fn a_crash_at_any_point_of_adding_one_costs_nothing() {
    let setup = |seed| {
        let mut run = pool((2, 1, 1), 2, seed);
        add(&mut run, Drive::new(4 << 20)).unwrap();
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), Run::add_metadata_only);
}

#[test]
fn they_never_stand_in_for_data_disks() {
    let mut run = with_quick_disks(0);
    run.fill(5000, 100);
    for drive in [0, 1] {
        run.harm(drive, Fault::Unplugged);
    }
    assert!(matches!(run.service().volume().sync(), Err(Error::TooFewDisks(_))));
    assert!(matches!(read_without(&run, &[], true), Err(Error::TooFewDisks(_))));
}

#[test]
fn they_never_overrule_data_disks_that_were_restored() {
    let mut run = with_quick_disks(0);
    run.attempt(Run::close);
    let (backup, old) = (run.world.state().drives.clone(), run.history.clone());
    run.fill(0, 9000);
    run.attempt(Run::close);
    DATA.iter().for_each(|drive| run.world.state().drives[*drive] = backup[*drive].clone());
    let settings = crate::volume::Settings { accept_loss: true, ..run.plan.settings.clone() };
    let refusal = run.open(settings).unwrap().err().unwrap().to_string();
    assert!(refusal.contains("empty the metadata-only disks"), "{refusal}");
    QUICK.iter().for_each(|drive| run.world.state().strike(*drive, Fault::Emptied));
    run.history = old;
    run.attempt(Run::heal);
}

#[test]
fn accepting_the_loss_of_every_data_disk_leads_to_salvage() {
    let mut run = with_quick_disks(0);
    run.attempt(Run::close);
    DATA.iter().for_each(|drive| run.world.state().drives[*drive].read_only = true);
    let settings = crate::volume::Settings { accept_loss: true, ..run.plan.settings.clone() };
    let refusal = run.open(settings).unwrap().err().unwrap().to_string();
    assert!(refusal.contains("ro,salvage") && !refusal.contains("--accept-loss"), "{refusal}");
}

#[test]
fn they_add_no_room_and_one_that_is_small_or_full_does_no_harm() {
    let mut run = pool((3, 2, 2), 3, 0);
    let total = run.service().status().bytes_total;
    let mut small = Drive::new(4 << 20);
    small.resident = 3 << 20;
    assert!(matches!(add(&mut run, small), Err(Error::Refused(_))));
    assert_eq!(run.world.state().drives.pop().unwrap().changes, 0);
    QUICK.iter().for_each(|_| add(&mut run, Drive::new(64 << 20)).unwrap());
    run.fill(0, 300_000);
    run.attempt(Run::heal);
    assert_eq!(run.service().status().bytes_total, total);
    let wider = Shape { width: Some(4), ..Shape::default() };
    assert!(matches!(run.service().convert(wider), Err(Error::Invalid(_))));
    for drive in QUICK {
        let files = run.world.state().drives[drive].files();
        assert!(files.iter().all(|(name, _)| !name.contains("shards")), "{files:?}");
    }

    run.ail(3, Fault::NoSpace);
    run.fill(0, 100);
    run.service().volume().sync().unwrap();
    run.history.acknowledge();
    assert_eq!(run.disk_states()[3], DiskState::Faulted);
    run.history.identify(&read_without(&run, &[0, 3, 4], false).unwrap());
    assert_eq!(run.budget.with(Harm::Passing), [3]);
    run.attempt(Run::heal);
    assert!(run.service().status().quick_fsync);
}

#[test]
fn quick_commits_need_more_devices_than_the_parity() {
    let mut run = with_quick_disks(0);
    let mut beside = Drive::new(4 << 20);
    beside.beside = Some(4);
    add(&mut run, beside).unwrap();
    run.service().convert(Shape { parity: Some(2), ..Shape::default() }).unwrap();
    assert!(!run.service().status().quick_fsync);
    add(&mut run, Drive::new(4 << 20)).unwrap();
    run.attempt(Run::heal);
    let status = run.service().status();
    assert!(status.quick_fsync && status.tolerance == 2, "{status:?}");
}
