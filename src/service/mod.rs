//! An open pool as a running thing: its threads, the commands it takes, its status and its events.
//!
//! The daemon, the offline commands and the library all work through a `Service`.

mod advice;
mod commands;
mod events;
mod handle;
mod report;
mod reshape;
mod shape;
mod status;
mod threads;
mod tolerance;

#[cfg(test)]
pub(crate) use advice::Advice;
pub(crate) use handle::Service;
pub(crate) use report::{
    DiskState, DiskStatus, Event, PoolState, RepairReport, RepairTraffic, ScrubReport,
    SharedDevice, Status,
};
pub(crate) use report::{ErrorCounts, LastScrub};
pub(crate) use shape::Shape;
