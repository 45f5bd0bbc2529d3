//! Conversions between the layouts.

use super::{at_every_request, with_file};
use crate::code::Layout;
use crate::service::Shape;
use crate::sim::fault::{Phase, Stop};
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::sim::world::Event;
use crate::stripe::StripeId;

fn stocked(layout: Layout, seed: u64) -> Run {
    let mut plan = Plan::plain((5, 3, 2), 5);
    plan.geometry = plan.geometry.with_layout(layout).unwrap();
    let mut run = with_file(plan, seed);
    run.fill(0, 5000);
    run
}

fn only(layout: Layout) -> Shape {
    Shape { layout: Some(layout), ..Shape::default() }
}

#[test]
fn a_conversion_of_the_layout_alone_goes_on_at_the_next_mount() {
    for (old, new) in [(Layout::Core, Layout::Ring), (Layout::Ring, Layout::Core)] {
        let mut run = stocked(old, 0);
        let layouts = |run: &Run| -> Vec<_> {
            let stripes = run.service().volume().stripes(StripeId(0)..=StripeId(u64::MAX), 9);
            stripes.unwrap().iter().map(|stripe| stripe.record.geometry.layout()).collect()
        };
        run.service().convert(only(new)).unwrap();
        run.attempt(Run::close);
        run.attempt(Run::read_all);
        assert_eq!((run.service().status().layout, layouts(&run)), (new, vec![old]));
        run.attempt(|run| run.idle(0));
        assert_eq!(layouts(&run), [new]);
        run.attempt(Run::read_all);
    }
}

#[test]
fn power_may_fail_at_any_moment_of_a_conversion_to_the_ring_layout() {
    at_every_request(
        |seed| stocked(Layout::Core, seed),
        Event::Stop(Stop::PowerCut),
        |run| {
            run.call(Phase::Convert, |service| service.convert(only(Layout::Ring)))?.unwrap();
            run.idle(0)
        },
    );
}
