//! Filesystems and kernels that differ from this machine's, played by mocks under a real mount.

#[path = "../common/mod.rs"]
mod common;
#[path = "../faults/faulty_disk.rs"]
mod faulty_disk;
#[path = "../common/stock.rs"]
mod stock;

mod fallbacks;
mod locks;
