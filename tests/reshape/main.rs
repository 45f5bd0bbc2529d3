//! Pools that change, on real mounts: mixed sizes, spare room, `add`, `remove`, `replace`,
//! `convert`, and disks on other machines.

#[path = "../common/mod.rs"]
mod common;

mod commands;
mod every_change;
mod metadata_only;
mod remote;
mod sizes;
mod spare;
