//! The index: a copy-on-write B+ tree in one file, the same on every disk.
//!
//! A page's checksum is kept in the pointer to it, up to the root. So a page that passes is the
//! right one whichever disk gave it, however stale that disk is, and a lost or misdirected write
//! cannot go unseen. A checkpoint writes only pages that the tree before it does not use.

mod allocator;
mod mirrors;
mod page;
mod tree;
mod update;

pub(crate) use allocator::INDEX_MAX_BYTES;
pub(super) use allocator::{Allocator, Bitmap};
pub(super) use mirrors::{Mirror, Mirrors};
#[cfg(any(test, fuzzing))]
pub(super) use page::Page;
pub(super) use page::{INDEX_PAGE_BYTES, PageNumber, Pointer, page_place};
#[cfg(any(test, fuzzing))]
pub(super) use tree::Pages;
pub(super) use tree::Tree;
pub(super) use update::Update;
