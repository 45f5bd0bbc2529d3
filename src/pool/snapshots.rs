//! The public way to take, list, restore and delete snapshots.

use std::io;
use std::time::SystemTime;

use super::handle::{Pool, to_io};

/// A read-only state of the whole pool. Its files are under `.snapshots/NAME`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The name of its directory.
    pub name: String,
    /// When it was taken.
    pub taken: SystemTime,
    /// The bytes of files that deleting it, and no other, would free.
    pub unique_bytes: u64,
}

impl Pool {
    /// Takes a snapshot of every change so far, and makes it durable.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let scratch = tempfile::tempdir()?;
    /// # let disks: Vec<_> = (0..3).map(|disk| scratch.path().join(disk.to_string())).collect();
    /// # let pool = detfs::Pool::create(&disks, detfs::code::Geometry::new(3, 2, 2)?)?;
    /// pool.write_at("notes", b"keep this", 0)?;
    /// pool.create_snapshot("monday")?;
    /// pool.remove("notes")?;
    /// assert_eq!(pool.read_at(".snapshots/monday/notes", &mut [0; 64], 0)?, 9);
    /// # Ok(())
    /// # }
    /// ```
    pub fn create_snapshot(&self, name: &str) -> io::Result<()> {
        self.service.create_snapshot(Some(name), None).map(drop).map_err(to_io)
    }

    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> io::Result<Vec<Snapshot>> {
        let snapshots = self.service.snapshots_with_sizes().map_err(to_io)?.into_iter();
        Ok(snapshots
            .map(|(it, unique_bytes)| Snapshot {
                name: it.name,
                taken: it.taken.into(),
                unique_bytes,
            })
            .collect())
    }

    /// Deletes a snapshot. Its space comes back in the background.
    pub fn delete_snapshot(&self, name: &str) -> io::Result<()> {
        self.service.delete_snapshots(&[name]).map_err(to_io)
    }

    /// Returns all files to a snapshot. The state from before is kept as a new snapshot, whose name
    /// is returned.
    pub fn roll_back(&mut self, name: &str) -> io::Result<String> {
        self.service.roll_back(name, None).map(|kept| kept.name).map_err(to_io)
    }
}
