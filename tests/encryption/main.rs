//! Encryption on real mounts: what the disks show, and where keys come from and must not go.

#[path = "../common/mod.rs"]
mod common;
mod disks;
mod keys;
