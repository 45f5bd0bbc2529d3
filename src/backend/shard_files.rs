//! Keeps shards as files in a directory, two folders deep.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::sync_rounds::SyncRounds;
use super::traits::{Directory, File, Open, Patch, Ranges, Shards};

pub(crate) struct ShardFiles {
    directory: Arc<dyn Directory>,
    /// The folder that holds the folders of shards.
    top: String,
    /// The folder that was last made, so that it is not made again for each shard.
    last_folder: Mutex<String>,
    rounds: SyncRounds,
}

impl ShardFiles {
    pub(crate) fn new(directory: Arc<dyn Directory>, top: String) -> Self {
        Self { directory, top, last_folder: Mutex::default(), rounds: SyncRounds::default() }
    }

    fn path(&self, key: &str) -> String {
        if key.is_empty() { self.top.clone() } else { format!("{}/{key}", self.top) }
    }

    fn folder_of(&self, key: &str) -> String {
        self.path(key.rsplit_once('/').map_or("", |(folder, _)| folder))
    }

    /// Opens a shard for writing, in a folder that is durable.
    fn create(&self, key: &str) -> io::Result<Arc<dyn File>> {
        let folder = self.folder_of(key);
        if *self.last_folder.lock() != folder {
            self.directory.create_folder(&folder)?;
            self.directory.sync_folder(&self.top)?;
            *self.last_folder.lock() = folder;
        }
        self.directory.open(&self.path(key), Open::Write)
    }
}

impl Shards for ShardFiles {
    fn reserve(&self, key: &str, size: u64) -> io::Result<()> {
        self.create(key)?.allocate(size)
    }

    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()> {
        let (file, size) = (self.create(key)?, parts.iter().map(|part| part.len() as u64).sum());
        file.write_at(parts, 0)?;
        if file.size()? != size {
            file.resize(size)?;
        }
        self.rounds.sync(file, self.folder_of(key), &|folder| self.directory.sync_folder(folder))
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
