//! What happens to people's disks, done to the disks of a real mount. docs/failures.md describes
//! each case.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/stock.rs"]
mod stock;

mod bare;
mod copies;
mod crashes;
mod damage;
mod devices;
mod failing;
mod faulty_disk;
mod identity;
mod lockouts;
mod past_the_limit;
mod shortage;
mod tampering;
mod unplugging;
