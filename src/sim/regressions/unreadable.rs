//! Sectors that cannot be read, in shards, labels and journals.

use super::pool;
use crate::error::Error;
use crate::service::{DiskState, PoolState};
use crate::sim::fault::{Fault, Stop};
use crate::sim::run::Run;
use crate::sim::world::path_of;
use crate::volume::{Access, Commit};

#[test]
fn a_scrub_heals_unreadable_sectors_and_sets_no_disk_aside() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 50_000);
    run.attempt(|run| run.commit(Commit::Rest));
    for drive in 0..3 {
        run.spoil(drive, "/", 2 * drive);
    }
    let report = run.service().scrub().unwrap();
    assert_eq!(report.state, PoolState::Healthy);
    assert!(report.blocks_healed >= 3);
    assert_eq!(run.service().scrub().unwrap().blocks_healed, 0);
}

#[test]
fn a_short_shard_is_written_over_an_unreadable_sector_of_its_reserved_file() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 100);
    run.spoil(0, "/", 0);
    run.attempt(|run| run.commit(Commit::Rest));
    assert_eq!(run.disk_states(), [DiskState::Online; 3]);
}

#[test]
fn an_unreadable_label_is_overwritten_by_a_shorter_one() {
    let mut run = pool((2, 1, 1), 3, 0);
    run.harm(0, Fault::Unplugged);
    run.attempt(|run| run.idle(3600));
    run.spoil(1, "label.0", 0);
    run.service().remove(&path_of(0)).unwrap();
    let statuses = run.service().volume().disks().members();
    assert!(statuses.iter().all(|member| member.absence.is_none()));
}

#[test]
fn an_unreadable_sector_past_the_journals_end_stops_no_mount() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.attempt(|run| run.commit(Commit::Sync));
    run.attempt(|run| Err(run.stop(Stop::PowerCut)));
    run.spoil(0, "journal", 3);
    run.spoil(1, "journal", 3);
    run.attempt(Run::read_all);
}

#[test]
fn an_unreadable_last_page_of_the_journal_is_not_taken_for_its_end() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.attempt(|run| run.commit(Commit::Sync));
    run.attempt(|run| Err(run.stop(Stop::PowerCut)));
    run.spoil(0, "journal", 1);
    run.spoil(1, "journal", 1);
    let refusal = run.open_copy(&run.world, Access::ReadWrite).err();
    assert!(matches!(refusal, Some(Error::Unreadable(_))));
}

#[test]
fn an_unreadable_page_within_the_last_frame_is_not_taken_for_the_end() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.fill(0, 9000);
    run.attempt(|run| run.commit(Commit::Sync));
    run.attempt(|run| Err(run.stop(Stop::PowerCut)));
    run.spoil(0, "journal", 2);
    run.spoil(1, "journal", 2);
    let refusal = run.open_copy(&run.world, Access::ReadWrite).err();
    assert!(matches!(refusal, Some(Error::Unreadable(_))));
}

#[test]
fn a_scrub_heals_an_unreadable_sector_right_after_the_journal() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.attempt(|run| run.commit(Commit::Periodic));
    run.spoil(0, "journal", 2);
    assert_eq!(run.service().scrub().unwrap().blocks_healed, 1);
}
