//! An open pool as a running thing: its threads, the commands it takes, its status and its events.
//!
//! The daemon, the offline commands and the library all work through a `Service`.

mod advice;
mod commands;
mod events;
mod handle;
mod history;
mod key;
mod prose;
mod report;
mod reshape;
mod room;
mod schedule;
mod settings;
mod shape;
mod snapshots;
mod status;
mod threads;
mod tolerance;
mod wording;

#[cfg(test)]
pub(crate) use advice::Advice;
pub(crate) use handle::Service;
pub(crate) use key::{KeyChange, WrappedKey};
pub(crate) use prose::{listed, quoted};
pub(crate) use report::{
    DiskIo, DiskState, DiskStatus, Event, HistoryLine, PoolState, RepairReport, RepairTraffic,
    ScrubReport, SharedDevice, Status,
};
pub(crate) use report::{ErrorCounts, LastScrub, SnapshotStatus};
pub(crate) use reshape::NOTHING_TO_CONVERT;
pub(crate) use room::Rooms;
pub(crate) use schedule::{KEEP_MAX, Schedule};
pub(crate) use settings::Setting;
pub(crate) use shape::Shape;
