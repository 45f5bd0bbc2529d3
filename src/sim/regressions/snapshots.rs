//! What the seeds seldom or never bring about with snapshots: large counts, and every crash point.

use super::{FILE, at_every_request, pool, with_file};
use crate::error::Error;
use crate::meta::{Extent, FileOffset, InodeId, Period};
use crate::service::Shape;
use crate::sim::audit_snapshots::distinct_bytes;
use crate::sim::fault::{Fault, Phase, Stop};
use crate::sim::operation::{Data, Operation};
use crate::sim::plan::Plan;
use crate::sim::run::{Run, Step};
use crate::sim::world::Event;
use crate::volume::{Changes, Commit, Difference, DifferenceKind, Replace, SNAPSHOTS_MAX, Volume};

fn place(name: &str) -> (InodeId, Vec<u8>) {
    (InodeId::ROOT, name.into())
}

/// A pool with room for much metadata.
fn large_pool() -> Run {
    with_file(Plan { sizes: vec![1 << 30; 3], ..Plan::plain((3, 2, 2), 3) }, 0)
}

impl Run {
    fn must(&mut self, operation: Operation) {
        self.attempt(|run| run.operate(operation).map(|done| assert!(done)));
    }

    fn snap(&mut self, name: &str) {
        self.must(Operation::TakeSnapshot(name.into()));
    }

    fn put_to_rest(&mut self) {
        self.attempt(|run| run.commit(Commit::Rest));
    }

    /// Gives the file about `count` extents with holes between them, all of which share one stored
    /// byte. Returns how many they are.
    fn shred_into(&mut self, count: usize) -> usize {
        self.fill(1, 1);
        while let size = self.history.now().nodes[&FILE].content.len()
            && size < 2 * count
        {
            self.must(Operation::Share((FILE, 0), (FILE, size), size.min(2 * count - size)));
        }
        self.service().volume().extents_of(FILE).unwrap().len()
    }

    fn stored_bytes(&self) -> u64 {
        let all = (InodeId(0), FileOffset(0))..=(InodeId::MAX, FileOffset::MAX);
        let extents = self.service().volume().meta().read(|view| view.scan(all, usize::MAX));
        distinct_bytes(extents.unwrap().iter().map(|(_, extent): &(_, Extent)| extent))
    }

    fn held_bytes(&self) -> u64 {
        self.service().snapshot_totals().unwrap().held_bytes
    }

    fn commit_each_step(&mut self, step: fn(&Volume) -> Result<bool, Error>) -> Step {
        self.commit(Commit::Sync)?;
        while self.call(Phase::Upkeep, |service| step(&service.volume()))?.unwrap() {
            self.commit(Commit::Sync)?;
        }
        Ok(())
    }
}

/// Three snapshots, with every kind of change between them, and work that goes in small steps.
fn with_history(seed: u64) -> Run {
    let mut plan = Plan::plain((3, 2, 2), 3);
    plan.settings.limits.snapshot_batch = 2;
    let mut run = with_file(plan, seed);
    run.fill(0, 3000);
    run.must(Operation::Make(place("folder"), libc::S_IFDIR, Vec::new()));
    run.must(Operation::SetXattr(FILE, b"user.a".into(), Some(Data(vec![1; 3000]))));
    run.snap("a");
    run.fill(500, 1000);
    run.must(Operation::Rename(place("file"), (InodeId(3), b"moved".into()), Replace::No));
    run.snap("b");
    run.fill(1000, 3000);
    run.must(Operation::Link(FILE, place("file")));
    run.must(Operation::SetXattr(FILE, b"user.a".into(), None));
    run.snap("c");
    run.must(Operation::Truncate(FILE, 200));
    run.must(Operation::Make(place("new"), libc::S_IFLNK, b"target".into()));
    run.put_to_rest();
    run
}

#[test]
fn a_rollback_survives_a_power_cut_at_every_request() {
    at_every_request(with_history, Event::Stop(Stop::PowerCut), |run| {
        run.operate(Operation::RollBack("a".into(), "kept".into()))?;
        run.commit_each_step(Volume::continue_rollback)
    });
}

#[test]
fn a_deletion_survives_a_power_cut_at_every_request() {
    at_every_request(with_history, Event::Stop(Stop::PowerCut), |run| {
        run.operate(Operation::DeleteSnapshot("b".into()))?;
        run.operate(Operation::DeleteSnapshot("c".into()))?;
        run.commit_each_step(Volume::fold_snapshots)
    });
}

#[test]
fn a_move_of_shared_bytes_that_a_power_cut_ends_copies_them_once() {
    for request in 1.. {
        let mut plan = Plan::plain((3, 2, 2), 3);
        plan.settings.limits.overlay_bytes = 4 << 10;
        let mut run = with_file(plan, request.into());
        run.shred_into(300);
        run.put_to_rest();
        run.world.state().fuses.push((request, Event::Stop(Stop::PowerCut)));
        let stripe = run.service().volume().extents_of(FILE).unwrap()[0].stripe;
        run.attempt(|run| {
            run.call(Phase::Compaction, |service| service.volume().evacuate(stripe).unwrap())
                .map(drop)
        });
        let unspent = std::mem::take(&mut run.world.state().fuses);
        run.attempt(Run::heal);
        assert_eq!(run.stored_bytes(), 1);
        if !unspent.is_empty() {
            assert!(request > 10, "the move makes no checkpoints");
            return;
        }
    }
}

#[test]
fn converting_keeps_shared_what_has_more_references_than_one_batch() {
    let mut run = large_pool();
    let count = run.shred_into(34_000);
    assert!(2 * count > 1 << 16);
    run.snap("a");
    run.must(Operation::Truncate(FILE, 0));
    run.must(Operation::RollBack("a".into(), "kept".into()));
    run.attempt(|run| run.commit_each_step(Volume::continue_rollback));
    run.put_to_rest();
    let (service, volume) = (run.service(), run.service().volume());
    let (old, snapshots) =
        (volume.extents_of(FILE).unwrap()[0].stripe, service.snapshots().unwrap());
    service.create_snapshot(Some("last"), None).unwrap();
    service
        .convert(Shape { parity: Some(1), mode: Some(1), width: Some(3), layout: None })
        .unwrap();
    service.settle().unwrap();
    assert_eq!(run.stored_bytes(), 1);
    let saved = volume.extents_of(FILE.in_snapshot(snapshots[0].moment.snapshot)).unwrap();
    assert!(saved.len() == count && saved[0].stripe != old);
    assert_eq!(saved, volume.extents_of(FILE).unwrap());
    let last = service.snapshots().unwrap().pop().unwrap();
    assert!(!service.has_changed_since(&last).unwrap(), "moving data counts as a change");
}

#[test]
fn a_file_of_very_many_holes_is_truncated_folded_and_restored_in_batches() {
    let mut run = large_pool();
    run.fill(0, 5000);
    run.snap("a");
    (0..2200).for_each(|hole| run.must(Operation::Punch(FILE, 2 * hole, 1)));
    run.snap("b");
    run.must(Operation::Truncate(FILE, 3));
    run.must(Operation::RollBack("b".into(), "kept".into()));
    run.must(Operation::DeleteSnapshot("b".into()));
    run.attempt(Run::heal);
    assert_eq!((run.held_bytes(), run.stored_bytes()), (4999, 5000));
}

#[test]
fn a_snapshot_does_not_hold_a_file_that_was_deleted_and_still_open() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 5000);
    run.snap("with");
    run.must(Operation::Open(FILE));
    run.must(Operation::Remove(place("file"), false));
    run.snap("without");
    run.fill(1000, 9000);
    run.attempt(Run::heal);
    assert_eq!(run.held_bytes(), 5000);
    run.must(Operation::DeleteSnapshot("with".into()));
    run.attempt(Run::heal);
    assert_eq!((run.held_bytes(), run.stored_bytes()), (0, 0));
}

#[test]
fn a_truncation_that_a_snapshot_finds_half_done_is_kept_for_the_one_before() {
    let mut plan = Plan { sizes: vec![1 << 30; 3], ..Plan::plain((3, 2, 2), 3) };
    plan.settings.limits.overlay_bytes = 64 << 10;
    let mut run = with_file(plan, 0);
    let count = run.shred_into(7000) as u64;
    run.snap("whole");
    run.put_to_rest();
    let is_trimming = |run: &Run| run.service().volume().attributes(FILE).unwrap().inode.trimming;
    for request in 1.. {
        let mut is_met = false;
        run.in_clone(|run| {
            run.attempt(|_| Ok(()));
            run.world.state().fuses.push((8 * request, Event::Stop(Stop::Kill)));
            run.attempt(|run| run.operate(Operation::Truncate(FILE, 4)).map(drop));
            assert!(run.service.is_none(), "no crash left the file half truncated");
            run.attempt(|_| Ok(()));
            is_met = is_trimming(run);
            if is_met {
                run.snap("half");
                run.attempt(Run::heal);
                assert_eq!(run.held_bytes(), count - 2);
                run.must(Operation::RollBack("half".into(), "kept".into()));
                run.must(Operation::DeleteSnapshot("whole".into()));
                run.attempt(Run::heal);
                assert_eq!(run.held_bytes(), 0);
            }
            Ok(())
        });
        if is_met {
            return;
        }
    }
}

#[test]
fn names_that_come_and_go_between_snapshots_leave_no_records() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.snap("a");
    let index_after = |run: &mut Run, names: std::ops::Range<u32>| {
        for name in names {
            run.must(Operation::Make(place(&format!("{name:0200}")), libc::S_IFREG, Vec::new()));
            run.must(Operation::Remove(place(&format!("{name:0200}")), false));
        }
        run.attempt(Run::heal);
        run.service().volume().meta().log().index_used_bytes()
    };
    assert_eq!(index_after(&mut run, 0..1), index_after(&mut run, 1..200));
}

#[test]
fn on_a_full_pool_a_deleted_snapshot_makes_room_at_once() {
    let mut run = pool((3, 2, 2), 3, 0);
    let (service, volume) = (run.service(), run.service().volume());
    let (data, mut size) = (Data::random(&mut run.random, 50_000).0, 0);
    while let Ok(count) = volume.write(FILE, FileOffset(size), &data, None) {
        size += count as u64;
    }
    service.create_snapshot(Some("all"), None).unwrap();
    Operation::Truncate(FILE, 0).perform(&volume).unwrap();
    assert!(matches!(volume.write(FILE, FileOffset(0), &data, None), Err(Error::NoSpace)));
    assert_eq!(service.snapshots_with_sizes().unwrap()[0].1, size);
    service.delete_snapshots(&["all"]).unwrap();
    assert_eq!(volume.write(FILE, FileOffset(0), &data, None).unwrap(), data.len());
}

#[test]
fn with_the_reserve_spent_only_what_frees_space_is_allowed() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 5000);
    run.snap("a");
    run.must(Operation::Make(place("new"), libc::S_IFREG, Vec::new()));
    run.put_to_rest();
    for drive in &mut run.world.state().drives {
        drive.resident += drive.space().free - (200 << 10);
    }
    let (service, volume) = (run.service(), run.service().volume());
    volume.gauge().measure();
    assert!(matches!(volume.remove(InodeId::ROOT, b"file", false), Err(Error::NoSpace)));
    assert!(matches!(service.create_snapshot(None, None), Err(Error::NoSpace)));
    volume.remove(InodeId::ROOT, b"new", false).unwrap();
    service.delete_snapshots(&["a"]).unwrap();
    volume.remove(InodeId::ROOT, b"file", false).unwrap();
    run.world.state().drives.iter_mut().for_each(|drive| drive.resident = 0);
    service.create_snapshot(None, None).unwrap();
}

#[test]
fn a_rollback_whose_records_would_not_fit_does_not_begin() {
    let mut run = pool((3, 2, 2), 3, 0);
    let names: Vec<String> = (0..300).map(|number| format!("{number:0100}")).collect();
    names.iter().for_each(|name| run.must(Operation::Make(place(name), libc::S_IFREG, Vec::new())));
    run.snap("a");
    names.iter().for_each(|name| run.must(Operation::Remove(place(name), false)));
    run.put_to_rest();
    let service = run.service();
    for drive in &mut run.world.state().drives {
        drive.resident += drive.space().free - (2 << 20);
    }
    service.volume().gauge().measure();
    let spare = service.volume().gauge().room_for_records() - (100 << 10);
    run.world.state().drives.iter_mut().for_each(|drive| drive.resident += spare);
    assert!(matches!(service.roll_back("a", None), Err(Error::NoSpace)));
    service.create_snapshot(Some("b"), None).unwrap();
    assert_eq!(service.snapshots().unwrap().len(), 2);
    run.world.state().drives.iter_mut().for_each(|drive| drive.resident = 0);
    service.roll_back("a", None).unwrap();
}

#[test]
fn a_link_that_finds_no_room_to_save_leaves_no_hold() {
    let mut run = pool((2, 1, 1), 4, 0);
    run.snap("a");
    run.put_to_rest();
    for drive in &mut run.world.state().drives[..2] {
        drive.resident += drive.space().free - (480 << 10);
    }
    let volume = run.service().volume();
    volume.gauge().measure();
    assert!(matches!(volume.link(FILE, InodeId::ROOT, b"link"), Err(Error::NoSpace)));
    run.world.state().drives.iter_mut().for_each(|drive| drive.resident = 0);
    run.must(Operation::Remove(place("file"), false));
    run.attempt(Run::heal);
}

#[test]
fn damage_is_named_in_each_snapshot_that_reads_it() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.snap("empty");
    run.fill(0, 5000);
    run.snap("one");
    run.snap("two");
    run.must(Operation::Remove(place("file"), false));
    run.snap("without");
    run.attempt(Run::heal);
    for drive in &mut run.world.state().drives {
        for (name, _) in drive.files().into_iter().filter(|(name, _)| name.contains('/')) {
            drive.remove(&name);
        }
    }
    let service = run.service();
    let damaged = || service.scrub().unwrap().unrecoverable_files;
    assert_eq!(damaged(), ["/.snapshots/one/file", "/.snapshots/two/file"]);
    service.delete_snapshots(&["two"]).unwrap();
    assert_eq!(damaged(), ["/.snapshots/one/file"]);
    service.delete_snapshots(&["one"]).unwrap();
    assert_eq!(damaged(), [""; 0]);
}

#[test]
fn a_lost_disk_is_rebuilt_for_data_that_only_a_snapshot_holds() {
    let mut run = with_history(0);
    run.must(Operation::Truncate(FILE, 0));
    for drive in 0..3 {
        run.harm(drive, Fault::Emptied);
        run.attempt(Run::heal);
    }
    assert_eq!(run.stored_bytes(), 7000);
}

#[test]
fn whether_anything_changed_is_known_without_a_drive_and_over_a_remount() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 100);
    run.snap("a");
    run.fill(0, 100);
    run.snap("b");
    let snapshots = run.service().snapshots().unwrap();
    let changed = |run: &mut Run| {
        run.attempt(Run::read_all);
        run.attempt(Run::close);
        run.attempt(|_| Ok(()));
        let (service, trail) = (run.service(), run.world.state().trail);
        let changed = [0, 1].map(|at| service.has_changed_since(&snapshots[at]).unwrap());
        assert_eq!(service.snapshot_totals().unwrap().held_bytes, 100);
        assert_eq!(run.world.state().trail, trail, "a disk was asked");
        changed
    };
    assert_eq!(changed(&mut run), [true, false]);
    run.must(Operation::SetOwner(FILE, 7));
    assert_eq!(changed(&mut run), [true, true]);
}

#[test]
fn a_snapshot_has_the_access_times_that_were_waiting_and_keeps_them() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 100);
    let (service, volume) = (run.service(), run.service().volume());
    let read_a_day_later = |id| {
        run.world.state().clock += std::time::Duration::from_secs(100_000);
        volume.read(id, FileOffset(0), 100).unwrap();
        volume.attributes(id).unwrap().inode.accessed
    };
    let first = read_a_day_later(FILE);
    let frozen = FILE.in_snapshot(service.create_snapshot(None, None).unwrap().moment.snapshot);
    assert!(read_a_day_later(FILE) > first);
    service.create_snapshot(None, None).unwrap();
    assert_eq!(read_a_day_later(frozen), first);
}

#[test]
fn bad_names_and_one_snapshot_too_many_are_refused() {
    let run = large_pool();
    let (service, volume) = (run.service(), run.service().volume());
    let refusal = |name: &str| service.create_snapshot(Some(name), None).unwrap_err().to_string();
    for name in ["", ".", "..", "a/b", "a\0", "a\nb", "-f", &"x".repeat(256)] {
        assert!(refusal(name).contains("is not a name"), "{name:?}");
    }
    let [first, second] = [0, 1].map(|_| volume.take_snapshot(None, Some(Period::Daily)).unwrap());
    assert!(first.name.starts_with("daily-") && first.period == Some(Period::Daily));
    assert_eq!(second.name, format!("{}.2", first.name));
    assert!(refusal(&first.name).contains("already"));
    let missing = service.delete_snapshots(&[&first.name, "none"]).unwrap_err();
    assert!(missing.to_string().contains("no snapshot \"none\""));
    for number in 2..SNAPSHOTS_MAX {
        volume.take_snapshot(Some(&format!("@GMT é {number}")), None).unwrap();
    }
    assert!(refusal("more").contains("10000 snapshots, which is the limit"));
    assert_eq!(service.snapshots().unwrap().len(), 10_000);
    service.delete_snapshots(&[&first.name]).unwrap();
    service.create_snapshot(Some(&first.name), None).unwrap();
}

#[test]
fn a_real_entry_hides_the_directory_of_snapshots_until_it_is_removed() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.attempt(Run::close);
    run.plan.settings.snapshot_directory = "file".into();
    run.fill(0, 100);
    run.snap("a");
    let volume = run.service().volume();
    let find = || {
        let id = volume.lookup(InodeId::ROOT, b"file").unwrap().id;
        volume.forget(id, 1);
        id
    };
    assert_eq!(find(), FILE);
    run.must(Operation::Remove(place("file"), false));
    assert_eq!(find(), InodeId::SNAPSHOTS);
}

#[test]
fn a_diff_sees_a_write_whose_time_was_put_back_and_not_a_rollback_or_a_move() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 5000);
    run.snap("a");
    let (service, volume) = (run.service(), run.service().volume());
    let diff = || {
        let mut found = Vec::new();
        let mut note = |difference: Difference| {
            found.push((difference.path, difference.kind));
            Ok(())
        };
        service.diff_snapshots("a", None, &mut note).map(|()| found).unwrap()
    };
    let modified = Some(volume.attributes(FILE).unwrap().inode.modified);
    run.fill(1000, 10);
    volume.set_attributes(FILE, Changes { modified, ..Changes::default() }).unwrap();
    assert_eq!(diff(), [("/file".into(), DifferenceKind::Changed)]);
    service.roll_back("a", None).unwrap();
    volume.commit(Commit::Rest).unwrap();
    assert!(volume.evacuate(volume.extents_of(FILE).unwrap()[0].stripe).unwrap());
    assert_eq!(diff(), []);
}
