//! The `snapshot` commands, the schedule, and Samba's "previous versions", on real mounts.

mod commands;
#[path = "../common/mod.rs"]
mod common;
mod samba;
mod schedule;
#[allow(dead_code)]
#[path = "../commands/shell.rs"]
mod shell;
mod trouble;
