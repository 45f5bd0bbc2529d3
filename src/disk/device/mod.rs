//! One disk that is present: its state, its errors, and the requests that go to it.

mod ballast;
mod disk;
mod doubts;
mod errors;
mod link;
mod shortages;
mod state;
mod uploads;

pub(crate) use disk::Disk;
pub(in crate::disk) use disk::{Location, Reports};
pub(crate) use doubts::{Doubt, Doubts, Sign};
pub(crate) use errors::Errors;
pub(crate) use link::Link;
pub(crate) use shortages::{Mark as ShortageMark, Shortages};
pub(in crate::disk) use state::{Cause, ServiceState};
