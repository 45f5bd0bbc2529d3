//! A pool through the library, with no mount: store a file, lose a disk, and repair it.
//!
//!     cargo run --example pool

use std::error::Error;

use detfs::Pool;
use detfs::code::Geometry;

fn main() -> Result<(), Box<dyn Error>> {
    let scratch = tempfile::tempdir()?;
    let disks: Vec<_> = (1..=6).map(|disk| scratch.path().join(format!("disk{disk}"))).collect();

    let pool = Pool::create(&disks, Geometry::from_width_and_parity(6, 2)?)?;
    // Written under another name first, the file is never seen half done, even after a crash.
    pool.write_at("report.part", &b"determinant ".repeat(500_000), 0)?;
    pool.rename("report.part", "report")?;
    println!("report has {} bytes", pool.metadata("report")?.size);
    pool.close()?;

    std::fs::remove_dir_all(&disks[1])?;
    let pool = Pool::open(&disks)?;
    let status = pool.status();
    println!("Without disk2 the pool is {:?}.", status.state);
    for disk in &status.disks {
        println!("  {} is {:?}", disk.path, disk.state);
    }

    let state = pool.repair()?.state;
    let traffic = pool.status().repaired;
    println!(
        "Now it is {state:?}: {} bytes were rebuilt from {}, where Reed-Solomon takes {}.",
        traffic.bytes_rebuilt, traffic.bytes_collected, traffic.bytes_read_reed_solomon
    );
    Ok(pool.close()?)
}
