//! Gives paths that are wrong: on another member's device, or where nothing is mounted.
//!
//! The simulated machine itself objects to a directory that is made on a bare mountpoint.

use std::sync::Arc;
use std::time::Duration;

use super::advice::Owner;
use crate::code::Geometry;
use crate::disk::holds_pool;
use crate::error::Error;
use crate::sim::drive::Drive;
use crate::sim::fault::{Fault, Hit, Phase};
use crate::sim::run::{Run, Step};
use crate::sim::world::path_of;
use crate::volume::{Settings, Volume};

impl Run {
    /// One path is left out, or is mistyped and leads to an empty place on another member's device.
    pub(super) fn give_wrong_path(&mut self) -> Step {
        let mut drives: Vec<usize> = self.listed.iter().copied().collect();
        self.random.shuffle(&mut drives);
        let mut state = self.world.state();
        let (meant, device) = (drives[0], state.device_of(drives[1]));
        self.listed.remove(&meant);
        if state.device_of(meant) == device || self.random.u8(..4) == 0 {
            drop(state);
            // Such a mount could only be read, and the advice is then to bring the disk back.
            if self.listed.difference(&self.metadata_only).count() <= self.budget.parity {
                return Ok(());
            }
            return self.follow_advice(Owner::default());
        }
        let mut drive = Drive::new(2 * state.drives[meant].total);
        drive.beside = Some(device);
        let wrong = state.attach(drive);
        drop(state);
        log::info!("drive {wrong}, on device {device}, is named for drive {meant}");
        self.hit(Hit::PathOnOthersDevice);
        self.listed.insert(wrong);

        let settings = Settings { accept_minority: true, ..self.plan.settings.clone() };
        self.service = Some(self.open(settings)?.expect("it mounts with one disk away"));
        for _ in 0..3 {
            self.let_time_pass(self.plan.settings.grace, 200)?;
        }
        assert_eq!(self.world.state().drives[wrong].changes, 0, "a disk is rebuilt there unasked");
        self.follow_advice(Owner::default())
    }

    /// Runs `mount --create` with no disk mounted, and `add` with the new one not mounted.
    pub(super) fn use_bare_mountpoints(&mut self) -> Step {
        self.listed.iter().for_each(|drive| self.world.state().strike(*drive, Fault::Unplugged));
        // A fault that has just struck would excuse a directory on a bare mountpoint.
        self.world.state().call.struck = false;
        let (machine, paths) = (Arc::new(self.world.clone()), self.paths());
        let found = holds_pool(machine.clone(), &paths, Duration::ZERO).expect("they can be read");
        assert!(!found, "a bare mountpoint holds a pool");
        let geometry = Geometry::new(2, 1, 1).expect("a mirror is valid");
        let created = Volume::create(machine, &paths, geometry);
        assert!(matches!(created, Err(Error::Refused(_))), "a second pool is made: {created:?}");
        self.hit(Hit::BareCreateRefused);
        self.follow_advice(Owner::default())?;

        // Only the fstab can tell of a path that has never held a disk.
        if self.plan.features.fstab {
            let new = self.buy_drive();
            self.world.state().strike(new, Fault::Unplugged);
            let added = self.call(Phase::Add, |service| service.add(&path_of(new)))?;
            assert!(added.is_err(), "a bare mountpoint is added");
            self.hit(Hit::BareAddRefused);
        }
        Ok(())
    }
}
