//! Background work: watching disks, repair, scrubs, compaction, and changes to the pool.
//!
//! What needs doing is never stored as a list. It is worked out from the stripes' records and the
//! disks that are present, so any of it resumes after a crash by being worked out again.

mod advice;
mod board;
mod census;
mod check;
mod events;
mod latest;
mod parallel;
mod passes;
mod plan;
mod report;
mod reshape;
mod restore;
mod scrubber;
mod service;
mod shape;
mod status;
mod threads;
mod tolerance;
mod vet;

#[cfg(test)]
pub(crate) use advice::Advice;
pub(crate) use report::*;
#[cfg(test)]
pub(crate) use scrubber::Scope;
pub(crate) use service::Service;
pub(crate) use shape::Shape;
