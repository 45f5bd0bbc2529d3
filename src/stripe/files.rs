//! Lists and deletes shards.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::requests::Request;
use super::shard_names::{Folder, ShardName};
use super::store::Store;
use crate::backend::Pending;
use crate::disk::Disk;

/// Lists the names in a folder that `parse` accepts. Others are not ours, and are left alone.
fn list<T: Ord + Send + 'static>(
    disk: &Arc<Disk>,
    folder: String,
    parse: impl Fn(&str) -> Option<T> + Send + 'static,
) -> Pending<BTreeSet<T>> {
    disk.read_shards(move |shards| {
        Ok(shards.list(&folder)?.iter().filter_map(|name| parse(name)).collect())
    })
}

impl Store {
    pub(crate) fn list_folders(disk: &Arc<Disk>) -> Pending<BTreeSet<Folder>> {
        list(disk, String::new(), Folder::parse)
    }

    /// The shards in a folder, each with its size if the listing tells that.
    pub(crate) fn list_shards(
        disk: &Arc<Disk>,
        folder: Folder,
    ) -> Pending<BTreeSet<(ShardName, Option<u64>)>> {
        let parse = move |name: &str, size| {
            let shard = ShardName::parse(name).filter(|shard| Folder::of(shard.stripe) == folder);
            Some((shard?, size))
        };
        disk.read_shards(move |shards| {
            Ok(match shards.sizes(&folder.name())? {
                Some(all) => {
                    all.iter().filter_map(|(name, size)| parse(name, Some(*size))).collect()
                }
                None => shards
                    .list(&folder.name())?
                    .iter()
                    .filter_map(|name| parse(name, None))
                    .collect(),
            })
        })
    }

    /// Deletes shards that no durable record names and no reader holds. One that cannot be
    /// deleted now is swept by the next survey of its disk.
    pub(crate) fn delete(&self, shards: impl IntoIterator<Item = (Arc<Disk>, ShardName)>) {
        let start = |(disk, name): (Arc<Disk>, ShardName)| {
            self.open_shards.close(name);
            (disk.write_shards(move |shards| shards.delete(&name.key())), disk)
        };
        let started: Vec<_> = shards.into_iter().map(start).collect();
        for (pending, disk) in started {
            if let Err(error) = pending.wait() {
                disk.fail(&error);
                self.requests.ask(Request::Survey(disk.id));
            }
        }
    }

    /// Deletes a folder that will never be written to again, unless something is in it.
    pub(crate) fn delete_folder(disk: &Arc<Disk>, folder: Folder) {
        if let Err(error) =
            disk.write_shards(move |shards| shards.delete_folder(&folder.name())).wait()
        {
            log::debug!("{}: keeping a folder of shards: {error}", disk.name());
        }
    }
}
