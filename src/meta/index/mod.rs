//! The index: a copy-on-write B+ tree in one file, the same on every disk.
//!
//! A page's checksum is kept in the pointer to it, up to the root. So a page that passes is the
//! right one whichever disk gave it, however stale that disk is, and a lost or misdirected write
//! cannot go unseen. A checkpoint writes only pages that the tree before it does not use.

mod allocator;
mod cache_file;
mod mirrors;
mod page;
pub(super) mod protect;
mod tree;
mod update;

pub(crate) use allocator::{Allocator, Bitmap, INDEX_MAX_BYTES};
pub(crate) use mirrors::{Mirror, Mirrors};
#[cfg(any(test, fuzzing))]
pub(crate) use page::Page;
pub(crate) use page::{INDEX_PAGE_BYTES, PageNumber, Pointer};
#[cfg(any(test, fuzzing))]
pub(crate) use tree::Pages;
pub(crate) use tree::Tree;
pub(crate) use update::Update;
