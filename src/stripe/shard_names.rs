//! The names of shards, and of the folders that hold them.

use std::ops::RangeInclusive;

use super::record::{Stripe, StripeId};

/// A folder holds the shards of 2^`FOLDER_BITS` consecutive stripes.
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

    pub(super) fn name(self) -> String {
        format!("{:013x}", self.0)
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        u64::from_str_radix(name, 16)
            .ok()
            .map(Self)
            .filter(|folder| name.len() == 13 && folder.name() == name)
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

    pub(super) fn parse(name: &str) -> Option<Self> {
        let (stripe, rest) = name.split_once('-')?;
        let (salt, node) = rest.split_once('.')?;
        let stripe = StripeId(u64::from_str_radix(stripe, 16).ok()?);
        Some(Self { stripe, salt: u32::from_str_radix(salt, 16).ok()?, node: node.parse().ok()? })
            .filter(|shard| shard.name() == name)
    }

    /// Its key in a disk's store of shards.
    pub(super) fn key(self) -> String {
        format!("{}/{}", Folder::of(self.stripe).name(), self.name())
    }
}

impl Stripe {
    pub(crate) fn shard_name(&self, node: usize) -> ShardName {
        ShardName { stripe: self.id, salt: self.record.salt, node }
    }

    /// What its decompressed frames are cached under, as if they were the shard of one more node.
    pub(super) fn decoded_name(&self) -> ShardName {
        self.shard_name(self.nodes().end)
    }
}
