//! Files that answer as slowly as hard drives do, for the benchmarks to put loop devices on.
//! `drive.rs` has the costs. The program serves these files until it is unmounted:
//!
//! - `drive0`, `drive1` and so on: 16 GiB each, kept in memory.
//! - `stats`: a line of JSON for each drive, which counts its work in the model's time.
//! - `control`: append `sleep` to spin all drives down, `hurry` to have them answer at once while
//!   a benchmark sets up, and `pace` to have them take their time again.

mod drive;
mod files;
mod shelf;

use std::io;
use std::path::PathBuf;

use clap::Parser;

use crate::files::Files;
use crate::shelf::Shelf;

/// A request keeps its thread while it waits, and a loop device sends a few at most.
const THREADS_A_DRIVE: usize = 4;

/// Serves files that answer as slowly as hard drives do
#[derive(Parser)]
struct Arguments {
    /// How many drives
    #[arg(value_parser = clap::value_parser!(u8).range(1..=32))]
    count: u8,
    /// Multiplies all times, so that the model and not the processor is the limit
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    slowdown: u8,
    /// An empty directory
    mountpoint: PathBuf,
}

fn main() -> io::Result<()> {
    let Arguments { count, slowdown, mountpoint } = Arguments::parse();
    let shelf = Shelf::new(count.into(), slowdown.into())?;
    let mut config = fuser::Config::default();
    config.n_threads = Some(THREADS_A_DRIVE * shelf.count());
    fuser::mount(Files(shelf), mountpoint, &config)
}
