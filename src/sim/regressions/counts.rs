//! Counts in the metadata that are wrong, as only a bug could make them.

use super::{FILE, pool};
use crate::error::Error;
use crate::meta::{Grade, Graded, Usage};
use crate::service::PoolState;
use crate::sim::operation::Operation;
use crate::sim::run::Run;
use crate::stripe::StripeId;
use crate::volume::Commit;

/// A pool whose one stripe holds 5,000 bytes of a file, but whose usage record says `referenced`.
fn miscounted(referenced: u64) -> Run {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 5000);
    run.attempt(|run| run.commit(Commit::Rest));
    let spoiled = run.service().volume().meta().update(|transaction| {
        let (id, usage) =
            transaction.view().first::<Usage>(StripeId(0)..=StripeId(u64::MAX))?.unwrap();
        transaction.put(&id, &Usage { referenced, ..usage });
        if referenced == 0 {
            transaction.put(&(Grade::FREE, id), &Graded);
        }
        Ok(())
    });
    spoiled.unwrap();
    run
}

fn assert_kept_and_reported(run: &mut Run) {
    run.attempt(Run::read_all);
    let status = run.service().status();
    assert!(status.state == PoolState::Damaged && status.advice.concat().contains("inconsistent"));
}

#[test]
fn a_count_that_would_go_below_zero_stops_the_change() {
    let mut run = miscounted(1000);
    let punched = Operation::Punch(FILE, 0, 2000).perform(&run.service().volume());
    assert!(matches!(punched, Err(Error::Miscount(_))), "{punched:?}");
    assert!(!run.service().volume().free_stripes().unwrap());
    assert_kept_and_reported(&mut run);
}

#[test]
fn a_stripe_in_use_is_not_freed_by_a_count_of_zero() {
    let mut run = miscounted(0);
    assert!(matches!(run.service().volume().free_stripes(), Err(Error::Miscount(_))));
    assert_kept_and_reported(&mut run);
}
