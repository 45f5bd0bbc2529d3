//! The names of shard files, and listing and deleting them.

use std::collections::BTreeSet;
use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Store;
use super::record::{Stripe, StripeId};
use crate::disk::{Disk, Pending};

/// A folder holds the shards of this many bits' worth of consecutive stripes.
const FOLDER_BITS: u32 = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Folder(u64);

impl Folder {
    pub(crate) fn of(id: StripeId) -> Self {
        Self(id.0 >> FOLDER_BITS)
    }

    pub(crate) fn stripes(self) -> RangeInclusive<StripeId> {
        StripeId(self.0 << FOLDER_BITS)..=StripeId(self.0 << FOLDER_BITS | ((1 << FOLDER_BITS) - 1))
    }

    fn name(self) -> String {
        format!("{:013x}", self.0)
    }

    fn parse(name: &str) -> Option<Self> {
        u64::from_str_radix(name, 16)
            .ok()
            .map(Self)
            .filter(|folder| name.len() == 13 && folder.name() == name)
    }

    pub(super) fn path(self, disk: &Disk) -> String {
        format!("{}/{}", disk.shards, self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ShardName {
    pub(crate) stripe: StripeId,
    pub(super) salt: u32,
    pub(super) node: usize,
}

impl ShardName {
    fn name(self) -> String {
        format!("{}-{:08x}.{}", self.stripe, self.salt, self.node)
    }

    fn parse(name: &str) -> Option<Self> {
        let (stripe, rest) = name.split_once('-')?;
        let (salt, node) = rest.split_once('.')?;
        let stripe = StripeId(u64::from_str_radix(stripe, 16).ok()?);
        Some(Self { stripe, salt: u32::from_str_radix(salt, 16).ok()?, node: node.parse().ok()? })
            .filter(|shard| shard.name() == name)
    }

    pub(super) fn path(self, disk: &Disk) -> String {
        format!("{}/{}", Folder::of(self.stripe).path(disk), self.name())
    }
}

impl Stripe {
    pub(crate) fn shard_name(&self, node: usize) -> ShardName {
        ShardName { stripe: self.id, salt: self.record.salt, node }
    }
}

/// Lists the names in a folder that `parse` knows; others are not ours, and are left alone.
fn list<T: Ord + Send + 'static>(
    disk: &Arc<Disk>,
    folder: String,
    parse: impl Fn(&str) -> Option<T> + Send + 'static,
) -> Pending<BTreeSet<T>> {
    disk.read(move |directory| match directory.list(&folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(BTreeSet::new()),
        other => Ok(other?.iter().filter_map(|name| parse(name)).collect()),
    })
}

impl Store {
    pub(crate) fn list_folders(disk: &Arc<Disk>) -> Pending<BTreeSet<Folder>> {
        list(disk, disk.shards.clone(), Folder::parse)
    }

    pub(crate) fn list_shards(disk: &Arc<Disk>, folder: Folder) -> Pending<BTreeSet<ShardName>> {
        list(disk, folder.path(disk), move |name| {
            ShardName::parse(name).filter(|shard| Folder::of(shard.stripe) == folder)
        })
    }

    /// Deletes shards that no durable record names and no reader holds. One that cannot be
    /// deleted now is swept by the next survey of its disk.
    pub(crate) fn delete(&self, shards: impl IntoIterator<Item = (Arc<Disk>, ShardName)>) {
        let start = |(disk, name): (Arc<Disk>, ShardName)| {
            self.open_shards.close(name);
            let path = name.path(&disk);
            (disk.write(move |directory| directory.remove_file(&path)), disk)
        };
        let started: Vec<_> = shards.into_iter().map(start).collect();
        for (pending, disk) in started {
            if let Err(error) = pending.wait() {
                disk.fail(&error);
                disk.wants_survey.store(true, SeqCst);
            }
        }
    }

    /// Deletes a folder that will never be written to again, unless something is in it.
    pub(crate) fn delete_folder(disk: &Arc<Disk>, folder: Folder) {
        let path = folder.path(disk);
        if let Err(error) = disk.write(move |directory| directory.remove_folder(&path)).wait() {
            log::debug!("{}: keeping a folder of shards: {error}", disk.name());
        }
    }
}
