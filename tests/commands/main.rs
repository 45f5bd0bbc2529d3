//! The commands of every day, as someone who comes from zpool or mergerfs meets them.

#[path = "../common/mod.rs"]
mod common;
mod looking;
mod shell;
mod slips;
mod space;
mod terminal;
mod upkeep;
