//! Requests that take several calls of a store.

use std::io;
use std::sync::Arc;

use super::host::Host;
use crate::backend::store::{Depth, Page, Store};

const AT_ONCE_MAX: usize = 16;

/// A store, and the machine that it is reached from.
#[derive(Clone)]
pub(super) struct Link {
    pub(super) store: Arc<dyn Store>,
    pub(super) host: Arc<dyn Host>,
}

impl Link {
    /// One page of a listing.
    pub(super) fn page(&self, prefix: &str, depth: Depth, from: Option<&str>) -> io::Result<Page> {
        // To the layers above, `NotFound` would mean a blank disk.
        let mut page =
            self.store.list(prefix, depth, from).map_err(|error| match error.kind() {
                io::ErrorKind::NotFound => io::Error::other(error),
                _ => error,
            })?;
        if from.is_some() && page.next.as_deref() == from {
            return Err(io::Error::other("the server's listing does not end"));
        }
        // Some tools make an empty object to stand for a folder.
        page.objects.retain(|object| !object.name.is_empty());
        Ok(page)
    }

    /// All pages of a listing as one, with the time of the first.
    pub(super) fn list(&self, prefix: &str, depth: Depth) -> io::Result<Page> {
        let mut all = self.page(prefix, depth, None)?;
        while let Some(from) = all.next.take() {
            let Page { objects, folders, next, .. } = self.page(prefix, depth, Some(&from))?;
            all.objects.extend(objects);
            all.folders.extend(folders);
            all.next = next;
        }
        all.folders.sort_unstable();
        all.folders.dedup();
        Ok(all)
    }

    /// Part of an object, as far as it goes. An object that is gone has no bytes.
    pub(super) fn get(&self, key: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        let length = match self.store.get_range(key, offset, &mut bytes) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => 0,
            other => other?.length,
        };
        bytes.truncate(length);
        Ok(bytes)
    }

    /// Makes a request for each item, several at once if this machine has threads.
    pub(super) fn each<I: Sync, T: Send>(
        &self,
        items: &[I],
        request: impl Fn(&I) -> io::Result<T> + Sync,
    ) -> io::Result<Vec<T>> {
        let run = |items: &[I]| items.iter().map(&request).collect::<io::Result<Vec<T>>>();
        if items.len() < 2 || !self.host.threaded() {
            return run(items);
        }
        std::thread::scope(|scope| {
            let start = |part| std::thread::Builder::new().spawn_scoped(scope, move || run(part));
            let parts = items.chunks(items.len().div_ceil(AT_ONCE_MAX));
            let mut results = Vec::new();
            for thread in parts.map(start).collect::<Vec<_>>() {
                let joined = thread?.join();
                results.extend(joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(results)
        })
    }
}
