//! What `status` and refusals say, where that once misled the owner.

use super::{FILE, pool};
use crate::maintenance::Scope;
use crate::service::{Advice, PoolState};
use crate::sim::fault::Fault;
use crate::sim::operation::Operation;
use crate::sim::run::Run;
use crate::sim::world::drive_at;
use crate::stripe::StripeId;
use crate::volume::{Access, Commit};

#[test]
fn a_directory_that_cannot_be_made_again_is_not_said_to_be_rebuilt_shortly() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.harm(0, Fault::Deleted);
    run.ail(0, Fault::WriteError);
    (0..2).for_each(|_| run.attempt(|run| run.idle(6)));
    assert_eq!(run.service().assess().1, [Advice::Faulted("/mnt/0/disk".into())]);
    run.attempt(Run::heal);
}

#[test]
fn files_are_not_to_be_deleted_once_the_disk_with_their_shards_is_back() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.harm(0, Fault::Unplugged);
    run.fill(0, 5000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.cure_all();
    run.harm(1, Fault::Unplugged);
    run.attempt(|run| run.idle(0));
    assert_eq!(run.service().status().state, PoolState::Damaged);
    run.cure_all();
    run.attempt(Run::watch);
    assert!(!run.service().assess().1.contains(&Advice::DeleteDamaged));
    run.attempt(Run::heal);
}

#[test]
fn disks_that_may_have_been_left_behind_promise_no_tolerance() {
    let mut run = pool((3, 1, 1), 3, 0);
    (0..2).for_each(|drive| run.harm(drive, Fault::Unplugged));
    run.fill(0, 5000);
    run.attempt(Run::close);
    run.cure_all();
    run.world.state().strike(2, Fault::Unplugged);
    let service = run.open_copy(&run.world, Access::ReadWrite).unwrap();
    assert!(service.read_only());
    assert_eq!(service.status().tolerance, 0);
}

#[test]
fn disks_that_lack_the_journal_do_not_count_in_a_pool_that_is_only_read() {
    let mut run = pool((3, 1, 1), 3, 0);
    run.attempt(|run| run.commit(Commit::Rest));
    (0..2).for_each(|drive| run.harm(drive, Fault::Unplugged));
    run.attempt(|run| run.operate(Operation::SetOwner(FILE, 7)).map(drop));
    run.attempt(|run| run.commit(Commit::Sync));
    run.cure_all();
    let service = run.open_copy(&run.world.fork(), Access::ReadOnly).unwrap();
    assert_eq!(service.status().tolerance, 0);
}

/// The census then finds shards that it could repair, and changes that it cannot commit.
#[test]
fn a_pool_with_spare_disks_and_no_quorum_is_told_how_to_go_on() {
    let mut run = pool((2, 1, 1), 5, 0);
    run.fill(0, 100);
    run.attempt(|run| run.commit(Commit::Rest).and_then(|()| run.idle(0)));
    let volume = run.service().volume();
    let stripe = volume.stripes(StripeId(0)..=StripeId(u64::MAX), 1).unwrap().remove(0);
    volume.mark_missing(&[(stripe.id, 0)]).unwrap();
    let members = volume.disks().members();
    for member in members.iter().filter(|it| !stripe.record.disks.contains(&it.id)).take(2) {
        run.world.state().strike(drive_at(&member.path).unwrap(), Fault::Unplugged);
    }
    run.attempt(Run::watch);
    while run.service().step(Scope::All).unwrap() {}
    assert!(run.service().assess().1.contains(&Advice::AcceptLoss));
}
