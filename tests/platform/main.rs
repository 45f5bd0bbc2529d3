//! Filesystems and kernels that differ from this machine's, played by mocks under a real mount.

#[path = "../common/mod.rs"]
mod common;

mod fallbacks;
mod locks;
