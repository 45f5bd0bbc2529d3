//! How much of its index is read when a store returns.

use super::{pass, plain_buckets};
use crate::disk::{DiskId, Sign};
use crate::meta::InodeId;
use crate::sim::fault::Fault;
use crate::sim::run::Run;
use crate::volume::Commit;

/// A pool with an index of many pages, whose first store has just gone.
fn with_outage() -> Run {
    let mut run = plain_buckets();
    run.world.state().stores.keeps_pauses = false;
    let volume = run.service().volume();
    for number in 0..3000 {
        make(&volume, &format!("{number:0>250}"));
    }
    volume.commit(Commit::Rest).unwrap();
    pass(&mut run, 1);
    run.world.state().strike(0, Fault::Unplugged);
    run.world.state().await_renewals();
    run.attempt(Run::watch);
    assert!(volume.disks().get(DiskId(0)).is_none());
    run
}

fn make(volume: &crate::volume::Volume, name: &str) {
    let name = (InodeId::ROOT, name.as_bytes().to_vec());
    let make = crate::sim::operation::Operation::Make(name, libc::S_IFREG, Vec::new());
    make.perform(volume).unwrap();
}

fn bring_back(run: &mut Run) {
    run.world.state().drives[0].unplugged = false;
    run.attempt(Run::watch);
    assert!(run.service().volume().disks().get(DiskId(0)).unwrap().is_in_service());
}

/// Walks the index, with every page of all stores if `in_full`. Returns how many bad pages the
/// complete ones had, and the bytes that were read of the first.
fn check(run: &Run, in_full: bool) -> (u64, u64) {
    let received = || run.world.state().server(0).counts.bytes_received;
    let (volume, before) = (run.service().volume(), received());
    let mut check = volume.begin_index_check(|_| in_full);
    while !volume.continue_index_check(&mut check).unwrap() {}
    assert!(!check.damaged && volume.incomplete_indexes().is_empty());
    (check.healed, received() - before)
}

#[test]
fn a_store_that_missed_nothing_is_complete_at_once_unless_it_is_in_doubt() {
    for is_in_doubt in [false, true] {
        let mut run = with_outage();
        if is_in_doubt {
            bring_back(&mut run);
            let disk = run.service().volume().disks().get(DiskId(0)).unwrap();
            disk.doubt(Sign::ShardsGone);
            run.world.state().strike(0, Fault::Unplugged);
            run.world.state().await_renewals();
            run.attempt(Run::watch);
        }
        bring_back(&mut run);
        assert_eq!(run.service().volume().incomplete_indexes().len(), usize::from(is_in_doubt));
    }
}

#[test]
fn of_a_store_that_missed_checkpoints_little_is_read_and_it_ends_whole() {
    let mut run = with_outage();
    let volume = run.service().volume();
    for name in ["a", "b", "c"] {
        make(&volume, name);
        volume.commit(Commit::Rest).unwrap();
    }
    bring_back(&mut run);
    assert_eq!(volume.incomplete_indexes().len(), 1);
    let ((_, to_catch_up), (bad, in_full)) = (check(&run, false), check(&run, true));
    assert!(bad == 0 && to_catch_up < in_full / 2, "{bad} {to_catch_up} {in_full}");
}
