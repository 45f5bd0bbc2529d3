//! Takes and deletes snapshots by a schedule.
//!
//! The schedule keeps the state in which each hour, day, week and month ended. By then the drives
//! may be asleep, so a snapshot is taken as soon as the pool falls quiet, and a later one in the
//! same period takes its place. All that it needs to remember is in the snapshots themselves.

mod plan;
mod run;
#[cfg(test)]
mod tests;

pub(crate) use plan::{KEEP_MAX, Schedule};
