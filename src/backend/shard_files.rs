//! Keeps shards as files in a directory, two folders deep.

use std::io;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::buffer::PAGE_BYTES;
use super::traits::{Directory, File, Open, Patch, Ranges, Shards};
use super::write_turns::WriteTurns;

pub(crate) struct ShardFiles {
    directory: Arc<dyn Directory>,
    /// The folder that holds the folders of shards.
    top: String,
    /// The folder that was last made, so that it is not made again for each shard.
    last_folder: Mutex<String>,
    turns: OnceLock<Option<WriteTurns>>,
}

impl ShardFiles {
    pub(crate) fn new(directory: Arc<dyn Directory>, top: String) -> Self {
        Self { directory, top, last_folder: Mutex::default(), turns: OnceLock::new() }
    }

    /// Only a drive that spins takes shards in turn. An SSD or a network gains by overlapping them.
    fn turns(&self) -> Option<&WriteTurns> {
        let choose = || match self.directory.claims_to_spin() {
            Ok(spins) => spins.then(WriteTurns::default),
            Err(error) => {
                log::debug!("cannot tell whether a drive spins: {error}");
                None
            }
        };
        self.turns.get_or_init(choose).as_ref()
    }

    fn path(&self, key: &str) -> String {
        if key.is_empty() { self.top.clone() } else { format!("{}/{key}", self.top) }
    }

    fn folder_of(&self, key: &str) -> String {
        self.path(key.rsplit_once('/').map_or("", |(folder, _)| folder))
    }

    /// The path of a shard that is about to be written, in a folder that is durable.
    fn prepare(&self, key: &str) -> io::Result<String> {
        let folder = self.folder_of(key);
        if *self.last_folder.lock() != folder {
            self.directory.create_folder(&folder)?;
            self.directory.sync_folder(&self.top)?;
            *self.last_folder.lock() = folder;
        }
        Ok(self.path(key))
    }
}

fn size_of_all(parts: &[&[u8]]) -> u64 {
    parts.iter().map(|part| part.len() as u64).sum()
}

/// Makes `parts` the whole content of a file.
fn fill(file: &dyn File, parts: &[&[u8]]) -> io::Result<()> {
    let (size, old_size) = (size_of_all(parts), file.size()?);
    // In a longer file, write to the end of the last sector: a write to part of one that cannot be
    // read fails, and would again at each repair.
    let padding = old_size.min(size.next_multiple_of(PAGE_BYTES as u64)).saturating_sub(size);
    file.write_at(&[parts, &[&[0; PAGE_BYTES][..padding as usize]]].concat(), 0)?;
    if old_size > size { file.resize(size) } else { Ok(()) }
}

impl Shards for ShardFiles {
    fn reserve(&self, key: &str, size: u64) -> io::Result<()> {
        self.directory.open(&self.prepare(key)?, Open::Write)?.allocate(size)
    }

    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()> {
        let write = || self.start_put(key, parts);
        let sync = |file: Arc<dyn File>| {
            self.finish_put(&*file)?;
            self.directory.sync_folder(&self.folder_of(key))
        };
        match self.turns() {
            Some(turns) => turns.write_and_sync(write, sync),
            None => write().and_then(sync),
        }
    }

    /// Bypasses the cache, so that the drive writes at once and in this order, and the kernel holds
    /// no backlog for a sync to wait for.
    fn start_put(&self, key: &str, parts: &[&[u8]]) -> io::Result<Arc<dyn File>> {
        let file = self.directory.create_bulk(&self.prepare(key)?)?;
        // A file that grows by being written gets spare room after it, and the next lies apart.
        // One that is reserved is not allocated again: for that XFS wants the room a second time.
        if file.size()? < size_of_all(parts) {
            file.allocate(size_of_all(parts))?;
        }
        fill(&*file, parts).map(|()| file)
    }

    fn finish_put(&self, shard: &dyn File) -> io::Result<()> {
        shard.sync()?;
        shard.drop_cache()
    }

    fn sync_names(&self, folder: &str) -> io::Result<()> {
        self.directory.sync_folder(&self.path(folder))
    }

    fn patch(&self, key: &str, patch: &Patch<'_>) -> io::Result<Vec<io::Error>> {
        let (file, mut failures) = (self.directory.open(&self.path(key), Open::Write)?, Vec::new());
        for stage in &patch.stages {
            let writes = stage.iter().map(|(offset, bytes)| file.write_at(&[bytes], *offset));
            failures.extend(writes.filter_map(Result::err));
            file.sync()?;
            if !failures.is_empty() {
                break;
            }
        }
        if let Some(size) = patch.size.filter(|_| failures.is_empty()) {
            file.resize(size)?;
            file.sync()?;
        }
        self.directory.sync_folder(&self.folder_of(key)).map(|()| failures)
    }

    fn open(&self, key: &str) -> io::Result<Arc<dyn Ranges>> {
        Ok(self.directory.open_bulk(&self.path(key))?)
    }

    fn claims_to_spin(&self) -> io::Result<bool> {
        self.directory.claims_to_spin()
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        match self.directory.list(&self.path(folder)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            other => other,
        }
    }

    fn delete(&self, key: &str) -> io::Result<()> {
        self.directory.remove_file(&self.path(key))
    }

    fn delete_folder(&self, folder: &str) -> io::Result<()> {
        self.directory.remove_folder(&self.path(folder))
    }
}
