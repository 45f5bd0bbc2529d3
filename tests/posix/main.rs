//! What programs see on a real mount: docs/semantics.md, as tests. They must run as root.

#[path = "../common/mod.rs"]
mod common;

mod content;
mod ext4;
mod full;
mod names;
mod overlay;
mod programs;
mod snapshots;
mod space;
mod suites;
