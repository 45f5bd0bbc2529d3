//! What is agreed with the kernel when a mount begins.

use std::io;

use fuser::{InitFlags, KernelConfig};

const CAPABILITIES: [InitFlags; 9] = [
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_ASYNC_DIO,
];
const WRITE_MAX_BYTES: u32 = 1 << 20;
const BACKGROUND_REQUESTS: u16 = 64;

pub(super) fn negotiate(config: &mut KernelConfig) -> io::Result<()> {
    for capability in CAPABILITIES {
        if config.add_capabilities(capability).is_err() {
            log::warn!("this kernel lacks {capability:?}");
        }
    }
    let refused = |_| io::Error::other("FUSE refuses the size of writes or of its queue");
    config.set_max_write(WRITE_MAX_BYTES).map_err(refused)?;
    config.set_max_background(BACKGROUND_REQUESTS).map(drop).map_err(|limit| refused(limit.into()))
}
