//! What happens to people's disks, done to the disks of a real mount. docs/failures.md describes
//! each case.

#[path = "../common/mod.rs"]
mod common;

mod bare;
mod copies;
mod crashes;
mod damage;
mod devices;
mod failing;
mod identity;
mod lockouts;
mod past_the_limit;
mod shortage;
mod slips;
mod tampering;
mod unplugging;
