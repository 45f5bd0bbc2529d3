//! Entering the mount namespace that `mount -N` and `umount -N` name.
//!
//! The kernel allows that only while the process has a single thread.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::backend::printable;
use crate::error::{Error, Result};

const OWN: &str = "/proc/self/ns/mnt";

/// The namespace that the process came from.
pub(crate) struct Origin(File);

impl Origin {
    pub(super) fn go_back(self) -> Result<()> {
        join(&self.0).map_err(|error| Error::io("cannot return to the mount namespace", error))
    }
}

fn join(namespace: &File) -> io::Result<()> {
    Ok(move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Mount))?)
}

/// `namespace` is the path of a namespace file, or a process id. After an error the process is
/// where it was.
pub(crate) fn enter_namespace(namespace: &Path) -> Result<Origin> {
    let name = printable(namespace);
    let file = match name.parse::<u32>() {
        Ok(process) => PathBuf::from(format!("/proc/{process}/ns/mnt")),
        Err(_) => namespace.to_owned(),
    };
    let origin = File::open(OWN).map_err(|error| Error::io(format!("cannot open {OWN}"), error))?;
    File::open(file).and_then(|target| join(&target)).map_err(|error| {
        Error::Refused(format!(
            "cannot enter the mount namespace {name}: {error}: -N needs root, and a process id or a file like /proc/PID/ns/mnt"
        ))
    })?;
    let origin = Origin(origin);
    if let Err(error) = std::fs::read_link(OWN) {
        origin.go_back()?;
        return Err(Error::Refused(format!(
            "the /proc of the mount namespace {name} does not show this process ({error}): run the command under `nsenter --mount --pid` instead"
        )));
    }
    Ok(origin)
}
