//! The determinant code of Elyasi and Mohajer, *Determinant Codes with Helper-Independent Repair
//! for Single and Multiple Failures*, over GF(2^8).
//!
//! A stripe of F symbols becomes n shards of α symbols, one for each node, and any d shards hold
//! everything. A symbol is a run of bytes of any length: the code acts on each byte position alone.
//! Every buffer here is its symbols laid end to end. Nodes count from 0.
//! [`Code::pad`] fits data of any length to a stripe.
//!
//! What sets the code apart is repair. A *helper* turns its own shard and the list of failed nodes
//! into a projection that is smaller than the shard, and the *centre* rebuilds the lost shards from
//! the projections of any d helpers.
//!
//! ```
//! use detfs::code::{Code, Geometry};
//!
//! let code = Code::new(Geometry::new(6, 4, 2)?);
//! let data = b"twenty symbols, each of them two bytes..";
//! let shards = code.encode(data)?;
//!
//! // Node 1 is lost. Each of four helpers sends half as much as it stores.
//! let mut projections = Vec::new();
//! for helper in [0, 2, 4, 5] {
//!     let projection = code.project(helper, &shards[helper], &[1])?;
//!     assert_eq!(projection.len(), shards[helper].len() / 2);
//!     projections.push((helper, projection));
//! }
//! assert_eq!(code.repair(1, &projections)?, shards[1]);
//!
//! let any_four = [1, 3, 4, 5].map(|node| (node, &shards[node]));
//! assert_eq!(code.recover(&any_four)?, data);
//! # Ok::<(), detfs::code::Error>(())
//! ```
//!
//! A geometry also has a [`Layout`], which decides how much of its shard a helper must read to make
//! its projection.
//!
//! The code corrects erasures, not errors: a shard with wrong bytes gives wrong results, so check
//! shards before use. The stored bytes are specified in `docs/code.md`.

mod basis;
mod buffers;
mod cache;
mod centre;
mod codec;
mod echelon;
mod elimination;
mod encoder;
mod error;
mod geometry;
mod helper;
mod layout;
mod limits;
mod program;
mod recipe;
mod repair;
mod ring;
mod sets;
mod symbol_map;
#[cfg(test)]
mod tests;

pub use codec::Code;
pub use error::Error;
pub use geometry::Geometry;
pub(crate) use helper::Helper;
pub use layout::Layout;
pub(crate) use recipe::Recipe;
pub(crate) use repair::RepairPlan;
pub(crate) use sets::NodeSet;
pub(crate) use symbol_map::{Content, Slot};
