//! Changes of an encrypted pool's key.

use super::encryption::{PASSPHRASE, new_key};
use super::fault::{Hit, Phase};
use super::run::{Run, Step};
use crate::error::Result;
use crate::service::Service;

/// Does what `key change` does. Returns the disks that it names.
pub(super) fn change_key(service: &Service, old: &str, new: &str) -> Result<Vec<String>> {
    let wrapped = service.wrapped_key()?;
    let keys = wrapped.open(&new_key(old).secret)?;
    service.change_key(&wrapped.change(&keys, &new_key(new), &*service.volume().disks().machine)?)
}

impl Run {
    /// Wraps the key anew under the same passphrase, so that every old copy of a disk still opens.
    pub(super) fn rewrap(&mut self) -> Step {
        self.trouble(2);
        let changed =
            self.call(Phase::Request, |service| change_key(service, PASSPHRASE, PASSPHRASE))?;
        if self.demand_with_room(changed.map(drop), "change the key") {
            self.hit(Hit::KeyChanged);
        }
        Ok(())
    }
}
