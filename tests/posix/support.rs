//! System calls that the standard library lacks, and measures of a pool.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fd::AsRawFd;

use crate::common::{Rig, command, shards_of};

pub(crate) const KIB: usize = 1 << 10;
/// nα/F of the default geometry on six disks, (6,4,2).
pub(crate) const SPACE_FACTOR: f64 = 1.8;

/// Fails, saying how to get it, unless a program is on the path.
pub(crate) fn require(program: &str, install: &str) {
    let mut search = command("sh");
    search.args(["-c", "command -v \"$0\"", program]);
    assert!(search.output().unwrap().status.success(), "{program} is missing: run `{install}`");
}

/// Keeps the files that this test opens from the children of other tests. Between fork and exec
/// those would hold its mount busy, and could take the error that its `close` is due.
fn keep_descriptors_private() {
    // SAFETY: a test shares descriptors only with the threads that it starts after this.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_FILES) }, 0);
}

/// A mounted pool of six disks, each a tmpfs of this size.
pub(crate) fn mounted_on_tmpfs(mebibytes: usize) -> Rig {
    keep_descriptors_private();
    let rig = Rig::on_tmpfs(&[mebibytes; 6]);
    rig.init(&[]);
    rig.mount("");
    rig
}

/// A mounted pool of six directories.
pub(crate) fn mounted_with(options: &str) -> Rig {
    keep_descriptors_private();
    let rig = Rig::blank(6);
    rig.init(&[]);
    rig.mount(options);
    rig
}

/// Opens a file for reading and writing, and makes it if it is not there.
pub(crate) fn open(path: impl AsRef<Path>) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    options.open(path).unwrap()
}

/// The number of the error, if there was one.
pub(crate) fn errno<T>(result: Result<T, impl Into<io::Error>>) -> Option<i32> {
    result.err().and_then(|error| error.into().raw_os_error())
}

/// The room that files take on their device. What vanishes meanwhile takes none.
pub(crate) fn allocated(files: impl IntoIterator<Item = PathBuf>) -> u64 {
    let found = files.into_iter().flat_map(fs::metadata);
    found.map(|file| file.blocks() * 512).sum()
}

pub(crate) fn shard_bytes(rig: &Rig) -> u64 {
    allocated(rig.disks.iter().flat_map(|disk| shards_of(disk)))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct User {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) groups: &'static [u32],
}

impl User {
    /// Does some work with this user's identity and a umask of 027.
    pub(crate) fn run<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        let Self { uid, gid, groups } = self;
        let change_then_work = move || {
            // SAFETY: `groups` outlives the call that reads it. Unlike libc's wrappers, the raw
            // calls change only this thread.
            let results = unsafe {
                [
                    libc::syscall(libc::SYS_unshare, libc::CLONE_FS),
                    libc::syscall(libc::SYS_setgroups, groups.len(), groups.as_ptr()),
                    libc::syscall(libc::SYS_setresgid, gid, gid, gid),
                    libc::syscall(libc::SYS_setresuid, uid, uid, uid),
                ]
            };
            assert_eq!(results, [0; 4], "these tests must run as root");
            rustix::process::umask(0o027.into());
            work()
        };
        std::thread::scope(|scope| scope.spawn(change_then_work).join().unwrap())
    }
}

/// A shared writable mapping of the start of a file.
pub(crate) struct Mapping {
    address: *mut libc::c_void,
    length: usize,
}

impl Mapping {
    pub(crate) fn new(file: &File, length: usize) -> Self {
        let (access, descriptor) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        let anywhere = std::ptr::null_mut();
        // SAFETY: the kernel chooses the address, so no memory in use is replaced.
        let address =
            unsafe { libc::mmap(anywhere, length, access, libc::MAP_SHARED, descriptor, 0) };
        assert_ne!(address, libc::MAP_FAILED, "{}", io::Error::last_os_error());
        Self { address, length }
    }

    pub(crate) fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the range is mapped for as long as `self` lives, and no test changes a file by
        // other means while it holds this slice.
        unsafe { std::slice::from_raw_parts_mut(self.address.cast(), self.length) }
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is mapped.
        match unsafe { libc::msync(self.address, self.length, libc::MS_SYNC) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is mapped, and no slice of it outlives `self`.
        unsafe { libc::munmap(self.address, self.length) };
    }
}
