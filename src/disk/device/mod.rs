//! One disk that is present: its state, its errors, and the requests that go to it.

mod ballast;
mod disk;
mod doubts;
mod errors;
mod shortages;
mod state;

pub(crate) use disk::Disk;
pub(in crate::disk) use disk::{Location, Reports};
pub(crate) use doubts::{Doubt, Doubts, Round, Sign};
pub(crate) use errors::Errors;
pub(crate) use shortages::{Mark as ShortageMark, Shortages};
pub(in crate::disk) use state::{Cause, ServiceState};
