//! A self-healing filesystem that stripes files over directories with the determinant code.
//!
//! The `detfs` command mounts it. This library offers the [`code`] by itself, and a [`Pool`] for
//! reading and writing a pool's files without mounting it.

mod backend;
mod checksum;
mod cli;
pub mod code;
mod daemon;
mod disk;
mod encoding;
mod error;
mod fuse;
#[cfg(fuzzing)]
pub mod fuzz;
#[cfg(all(test, not(fuzzing)))]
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

#[doc(hidden)]
pub use cli::run;
pub use pool::Pool;
