//! Losing disks of a real mount, and getting them back.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/stock.rs"]
mod stock;

mod commands;
mod traffic;
mod unaided;
mod whole_job;
