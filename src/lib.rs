//! A self-healing filesystem that stripes files over disks and buckets with the determinant code.
//!
//! The `detfs` command mounts it. This library offers the [`code`] by itself, and a [`Pool`] for
//! reading and writing a pool's files without mounting it.
//!
//! # Features
//!
//! `cli`, which is on by default, builds the command. With `default-features = false` the library
//! has all that is documented here, and needs none of the crates for the command line and FUSE.

#![cfg_attr(
    not(feature = "cli"),
    allow(
        dead_code,
        unused_imports,
        reason = "only the command uses some of the lower layers; the default build finds dead code"
    )
)]

mod backend;
mod checksum;
#[cfg(feature = "cli")]
mod cli;
pub mod code;
mod crypto;
#[cfg(feature = "cli")]
mod daemon;
mod disk;
mod duration;
mod encoding;
mod error;
#[cfg(feature = "cli")]
mod fuse;
#[cfg(all(feature = "cli", fuzzing))]
pub mod fuzz;
#[cfg(all(feature = "cli", test, not(fuzzing)))]
mod fuzz;
mod gf;
mod lock;
mod maintenance;
mod meta;
mod pool;
mod service;
#[cfg(test)]
mod sim;
mod size;
mod stripe;
mod volume;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::run;
pub use pool::{Metadata, Pool, Snapshot, status};
