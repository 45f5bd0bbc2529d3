//! The state of the drives that are object stores.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use crate::backend::{Refusal, StoreCounts};

/// A put of these bytes, or a delete, that is still on its way.
#[derive(Clone)]
pub(super) struct Late {
    pub(super) key: String,
    pub(super) bytes: Option<Vec<u8>>,
    pub(super) sent: Duration,
}

/// What a drive has beside its files, if it is a store.
#[derive(Clone, Default)]
pub(super) struct Server {
    /// Whether its URL gives its size.
    pub(super) is_sized: bool,
    /// How many keys a page of a listing has, if fewer than a thousand.
    pub(super) page_keys: Option<usize>,
    /// One in so many puts and deletes is sent twice, and the first arrives late.
    pub(super) repeats: Option<u32>,
    pub(super) refusal: Option<Refusal>,
    /// It refuses requests of this kind, such as `GET`, for the keys that hold this text.
    pub(super) denies: Option<(&'static str, &'static str)>,
    pub(super) late: Vec<Late>,
    pub(super) counts: StoreCounts,
    /// A late put has brought back a shard, which only the next mount sweeps.
    pub(super) has_strays: bool,
    /// Until then the product may refuse to put a shard, as if it were short of room.
    pub(super) unsettled_until: Duration,
    pub(super) modified: BTreeMap<String, Duration>,
}

impl Server {
    /// The server of a copy of its objects.
    pub(super) fn copy(&self) -> Self {
        Self { late: Vec::new(), modified: BTreeMap::new(), ..self.clone() }
    }
}

/// What a world with stores has in addition.
#[derive(Clone)]
pub(super) struct Stores {
    /// Apart from the world's, so that a seed makes the same choices with and without stores.
    pub(super) random: Rng,
    /// How many of four new drives are stores.
    pub(super) share: u8,
    /// How far the stores' and the leases' time is ahead of the world's.
    pub(super) ahead: Duration,
    /// Counts the stops. A process that was stopped makes no more requests.
    pub(super) process: u64,
    /// Whether the product's pauses between attempts at a store are left as they are.
    pub(super) keeps_pauses: bool,
    /// Whether the machine has never had them in a pool, and so opens only those that it is given.
    pub(super) are_unknown: bool,
}

impl Stores {
    pub(super) fn new(seed: u64) -> Self {
        let random = Rng::with_seed(seed.rotate_left(32));
        Self {
            random,
            share: 0,
            ahead: Duration::ZERO,
            process: 0,
            keeps_pauses: false,
            are_unknown: false,
        }
    }
}

pub(super) fn is_lease(key: &str) -> bool {
    key.starts_with("detfs.meta/lease-") || key.starts_with("detfs.meta/released-")
}

/// The label, journal or index that an object is part of.
pub(super) fn file_of(key: &str) -> Option<&str> {
    let name = key.strip_prefix("detfs.meta/").or(key.strip_prefix("detfs.bulk/"))?;
    name.rsplitn(3, '.').nth(2)
}
