//! Background work: repair, scrubs, compaction, and moving data after a change to the pool.
//!
//! Each kind of work is a task in `tasks`, and `scheduler` lists them by priority. What needs doing
//! is never stored as a list. A census works it out from the stripes' records and the disks that
//! are present, so any of it resumes after a crash by being worked out again.

mod agenda;
mod census;
mod history;
mod local_shards;
mod pass;
mod pipeline;
mod planner;
mod progress;
mod quiet;
mod scheduler;
mod shared_status;
mod situation;
mod stripe_work;
mod survey;
mod takers;
mod task;
mod tasks;
mod throttle;
mod timing;
mod unfinished_shards;

pub(crate) use census::Census;
pub(crate) use progress::Activity;
pub(crate) use progress::Progress;
pub(crate) use quiet::is_being_changed;
pub(crate) use scheduler::Scheduler;
pub(crate) use shared_status::{DAMAGED_MAX, Findings, SharedStatus};
pub(crate) use situation::Situation;
pub(crate) use task::{Depth, Order, Scope, Step};
pub(crate) use throttle::Throttle;
