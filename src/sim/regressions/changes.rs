//! Disks that are replaced, vacated or removed, and pools that are converted.

use super::{FILE, at_every_request, pool};
use crate::disk::MemberState;
use crate::service::{Service, Shape};
use crate::sim::drive::Drive;
use crate::sim::fault::{Fault, Phase, Stop};
use crate::sim::operation::Operation;
use crate::sim::run::Run;
use crate::sim::world::{Event, path_of};
use crate::stripe::StripeId;
use crate::volume::{Access, Commit};

#[test]
fn a_crash_while_a_dead_disk_is_replaced_leaves_a_pool_that_mounts() {
    let setup = |seed| {
        let mut run = pool((3, 2, 2), 3, seed);
        run.harm(1, Fault::Unplugged);
        run.world.state().drives.push(Drive::new(4 << 20));
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| {
        run.call(Phase::Replace, |service| service.replace(&path_of(1), &path_of(3)).unwrap())
    });
}

#[test]
fn a_replace_that_is_killed_blames_no_disk_and_can_be_finished() {
    for request in 1.. {
        let mut run = pool((3, 2, 2), 3, request.into());
        run.fill(0, 20_000);
        run.attempt(|run| run.commit(Commit::Rest));
        run.harm(1, Fault::Unplugged);
        run.world.state().drives.push(Drive::new(4 << 20));
        run.world.state().fuses.push((request, Event::Stop(Stop::Kill)));
        let replace = |service: &Service| service.replace(&path_of(1), &path_of(3));
        run.attempt(|run| run.call(Phase::Replace, |service| replace(service).unwrap()));
        if !std::mem::take(&mut run.world.state().fuses).is_empty() {
            assert!(request > 1, "the replace makes no request");
            return;
        }
        run.attempt(|run| run.idle(6));
        let status = run.service().status();
        assert!(status.disks.iter().all(|disk| disk.errors.checksum == 0), "{request}");
        let members = run.service().volume().disks().members();
        if members.len() == 4 && members[1].state == MemberState::Serving {
            let refusal = replace(&run.service()).unwrap_err();
            assert!(refusal.to_string().contains("`detfs remove`"), "{refusal}");
            run.service().remove(&path_of(1)).unwrap();
        }
    }
}

/// Disk 0 has been vacated, and disk 1 is away too.
fn vacated_and_degraded(seed: u64) -> Run {
    let mut run = pool((2, 1, 1), 4, seed);
    run.harm(0, Fault::Unplugged);
    run.attempt(|run| run.idle(3600));
    run.budget.harmed.clear();
    run.harm(1, Fault::Unplugged);
    run
}

#[test]
fn a_vacated_disk_that_comes_back_blank_is_not_counted_on_too_soon() {
    let setup = |seed| {
        let run = vacated_and_degraded(seed);
        run.world.state().strike(0, Fault::SwappedForBlank);
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| run.idle(6));
}

#[test]
fn removing_a_vacated_disk_costs_no_redundancy() {
    let mut run = vacated_and_degraded(0);
    run.service().remove(&path_of(0)).unwrap();
    assert_eq!(run.members(), [1, 2, 3]);
    run.attempt(|run| run.commit(Commit::Sync));
}

#[test]
fn a_conversion_ends_without_waiting_for_the_clock() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 5000);
    let shape = Shape { parity: Some(2), ..Shape::default() };
    run.service().convert(shape).unwrap();
    let parities = |run: &Run| -> Vec<usize> {
        let stripes = run.service().volume().stripes(StripeId(0)..=StripeId(u64::MAX), usize::MAX);
        stripes.unwrap().iter().map(|stripe| stripe.record.geometry.parity()).collect()
    };
    assert_eq!(parities(&run), [1]);
    run.attempt(|run| run.idle(0));
    assert_eq!(parities(&run), [2]);
    assert_eq!(run.service().status().tolerance, 2);
    run.attempt(Run::read_all);
}

#[test]
fn a_refused_command_does_not_stall_a_removal() {
    let mut run = pool((3, 2, 2), 4, 0);
    run.fill(0, 5000);
    run.service().remove(&path_of(0)).unwrap();
    assert!(run.service().remove(&path_of(1)).is_err());
    run.attempt(|run| run.operate(Operation::Truncate(FILE, 0)).map(drop));
    run.attempt(Run::heal);
    assert_eq!(run.members(), [1, 2, 3]);
}

#[test]
fn a_disk_that_was_leaving_can_go_on_alone_if_the_loss_is_accepted() {
    let mut run = pool((2, 1, 1), 3, 0);
    run.service().remove(&path_of(0)).unwrap();
    run.attempt(Run::close);
    (1..3).for_each(|drive| run.world.state().strike(drive, Fault::Unplugged));
    run.plan.settings.accept_loss = true;
    let service = run.open_copy(&run.world, Access::ReadWrite).unwrap();
    service.volume().require_writable().unwrap();
}
