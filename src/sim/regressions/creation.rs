//! The making of a pool, cut off.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use crate::code::Geometry;
use crate::disk::holds_pool;
use crate::service::Service;
use crate::sim::fault::Stop;
use crate::sim::world::{Call, Event, World, path_of};
use crate::volume::{Settings, Volume};

#[test]
fn whenever_a_creation_is_killed_the_next_makes_a_pool_or_finds_one() {
    let (paths, geometry) = ([0, 1, 2, 3].map(path_of), Geometry::new(4, 3, 2).unwrap());
    for request in 1.. {
        let world = Arc::new(World::new(request.into(), &[4 << 20; 4], Default::default()));
        let create = || Volume::create(world.clone(), &paths, geometry).unwrap();
        world.state().fuses.push((request, Event::Stop(Stop::Kill)));
        if catch_unwind(AssertUnwindSafe(create)).is_ok() {
            return assert!(request > 1);
        }
        world.state().call = Call::default();
        if !holds_pool(world.clone(), &paths, Duration::MAX).unwrap() {
            create();
        }
        assert!(!Service::open_on(world, &paths, Settings::default()).unwrap().read_only());
    }
}
