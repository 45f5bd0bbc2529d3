//! The public way to use a pool without mounting it.
//!
//! What is public here must last through every later release. So each public type is a copy that
//! can grow, and none is a type of the layers below.

mod handle;
mod metadata;
mod snapshots;
pub mod status;

pub use handle::Pool;
pub use metadata::Metadata;
pub use snapshots::Snapshot;
