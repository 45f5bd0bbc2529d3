//! What the machine does with a disk that is given as a URL.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use crate::backend::bucket::{self, Options};
use crate::backend::s3::{Address, Environment, S3Store};
use crate::backend::store::Refusal;
use crate::backend::traits::{Directory, MountRoot, Site};
use crate::checksum::Place;

pub(super) fn address(url: &Path) -> io::Result<Address> {
    Address::parse(url).map_err(|problem| Refusal::Address(problem).into())
}

pub(super) fn open(url: &Path) -> io::Result<Arc<dyn Directory>> {
    let address = address(url)?;
    let options =
        Options::local(&address.place().to_string_lossy(), address.size(), address.lease());
    bucket::open(Arc::new(S3Store::open(address, Environment::of_process())?), options)
}

/// Each prefix has its own free space, and all those of one server fail together. It counts as the
/// top of a mount that is always there, so it is never taken for a bare mountpoint.
pub(super) fn site(url: &Path) -> io::Result<Site> {
    let address = address(url)?;
    // The kernel's numbers for devices never have the top bit.
    let number = |name: &[u8]| Place::TOP.checksum(name) | 1 << 63;
    Ok(Site {
        device: number(address.place().as_os_str().as_bytes()),
        drive: number(address.endpoint().as_bytes()),
        depth: 0,
        own_mount: true,
        root: MountRoot::TOP,
        is_split: false,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_share_a_drive_if_they_share_a_server() {
        let site = |url: &str| site(url.as_ref()).unwrap();
        let one = site("s3://b/1?endpoint=https://h");
        assert_eq!(site("s3://b/1?endpoint=https://h:443&profile=p&size=1T"), one);
        let beside = site("s3://c/2?endpoint=https://h");
        assert!(beside.drive == one.drive && beside.device != one.device);
        let apart = site("s3://b/1?endpoint=https://h:9000");
        assert!(apart.drive != one.drive && apart.device != one.device);
    }
}
