//! Stripes: placing, writing, reading and repairing their shard files.
//!
//! A sealed stripe never changes, so the bytes that belong in a shard are known for good. That is
//! why shards are healed in place: writing the right bytes can spoil no good ones.

mod batch;
mod blocks;
mod cache;
mod fetch;
mod files;
mod frames;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod gather;
mod heal;
mod lane;
mod open_shards;
mod placement;
mod positions;
mod prefetch;
mod ranged;
mod read;
mod read_queues;
mod rebuild_cost;
mod record;
mod repair;
mod requests;
mod sealing;
mod seeks;
mod shard;
mod shard_layout;
mod shard_names;
mod single_read;
mod sources;
mod spares;
mod staging;
mod store;
mod target;
mod traffic;
mod write;

pub(crate) use batch::{BATCH_STRIPES, Batch};
pub(crate) use cache::Chunk;
pub(crate) use fetch::coalesce;
pub(crate) use frames::{Compression, FRAME_SHIFT, FrameTable, Framing, Readable};
pub(crate) use heal::{HealReport, Inspection, TableCheck};
pub(crate) use lane::{Lane, Origin};
pub(crate) use placement::{AllocationClass, Capacity, stripe_capacity, stripe_level};
pub(crate) use prefetch::{Prefetch, SharedFiles};
pub(crate) use read::ReadHints;
pub(crate) use rebuild_cost::RebuildCost;
pub(crate) use record::{STRIPE_MAX_BYTES, Stripe, StripeId, StripeOffset, StripeRecord};
pub(crate) use requests::Request;
pub(crate) use sealing::Order;
pub(crate) use shard_names::{Folder, ShardName};
pub(crate) use staging::Staging;
pub(crate) use store::Store;
pub(crate) use target::Target;
pub(crate) use traffic::Traffic;
pub(crate) use write::Sealed;
