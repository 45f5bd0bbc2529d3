//! Another program destroys the index on every disk of a mounted pool.

use super::{FILE, pool};
use crate::disk::names;
use crate::error::Error;
use crate::meta::FileOffset;
use crate::sim::drive::Entry;
use crate::sim::file::Fate;
use crate::sim::run::Run;
use crate::volume::Commit;

fn checkpointed() -> Run {
    let mut run = pool((4, 2, 1), 4, 0);
    run.fill(0, 100);
    run.attempt(|run| run.commit(Commit::Rest));
    run
}

#[test]
fn a_deleted_index_is_written_again_before_an_fsync_is_acknowledged() {
    let mut run = checkpointed();
    run.world.state().drives.iter_mut().for_each(|drive| drive.tamper(names::INDEX));
    (0..3).for_each(|_| run.attempt(Run::watch));
    run.fill(100, 100);
    run.service().volume().sync().unwrap();
    run.history.acknowledge();
    run.service = None;
    run.world.state().cut_power();
    run.attempt(Run::heal);
}

#[test]
fn nothing_is_acknowledged_once_an_index_is_known_to_be_lost() {
    let mut run = checkpointed();
    for drive in &mut run.world.state().drives {
        let Some(Entry::File(index)) = drive.find(names::INDEX) else { panic!("no index") };
        drive.resize(index, 0).unwrap();
        drive.inode(index).settle(Fate::Kept, &mut run.random);
        drive.tamper(names::JOURNALS[0]);
    }
    (0..3).for_each(|_| run.attempt(Run::watch));
    let service = run.service();
    let refusal = service.volume().sync().unwrap_err();
    assert!(refusal.to_string().contains("no disk is away"), "{refusal}");
    let written = service.volume().write(FILE, FileOffset(0), b"new", None);
    assert!(matches!(written, Err(Error::Unreadable(_))), "{written:?}");
}

#[test]
fn a_deleted_index_is_written_again_before_the_pool_is_closed() {
    for rounds in 0..3 {
        let mut run = checkpointed();
        run.world.state().drives.iter_mut().for_each(|drive| drive.tamper(names::INDEX));
        (0..rounds).for_each(|_| run.attempt(Run::watch));
        run.service.take().unwrap().volume().close().unwrap();
        run.attempt(Run::heal);
    }
}
