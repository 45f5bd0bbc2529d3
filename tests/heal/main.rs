//! Losing disks of a real mount, and getting them back.

#[path = "../common/mod.rs"]
mod common;

mod commands;
mod ring;
mod traffic;
mod unaided;
mod whole_job;
