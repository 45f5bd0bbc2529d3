//! Finds the other mount namespaces that hold a pool's mount, such as those of containers.
//!
//! Only /proc is read, never a path in a mount, so nothing here can hang. A namespace is found only
//! if /proc shows a process in it. What is found serves only for messages, so a failure to look
//! never stops an unmount.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use crate::backend::{MountEntry, mount_table, mount_table_of, printable};

/// A process in another namespace, and the pool's mounts there.
pub(super) struct Holder {
    process: u32,
    /// Its command's name, printable.
    name: String,
    /// Never empty.
    mounts: Vec<MountEntry>,
}

impl fmt::Display for Holder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let points: Vec<_> = self.mounts.iter().map(|mount| printable(&mount.point)).collect();
        write!(
            formatter,
            "process {} ({}) in another mount namespace still holds the pool at {}",
            self.process,
            self.name,
            points.join(" and ")
        )
    }
}

/// The holders of the filesystem that `mount` shows, one process for each namespace.
pub(super) fn of(mount: &MountEntry) -> Vec<Holder> {
    find(|entry| entry.device == mount.device)
}

/// Those of the `earlier` holders that an unmount of `mount` has not reached. None while the pool
/// is still mounted in this namespace, since that keeps it open anyway.
pub(super) fn remaining(mount: &MountEntry, earlier: &[Holder]) -> Vec<Holder> {
    let is_here = |table: Vec<MountEntry>| table.iter().any(|entry| entry.device == mount.device);
    if earlier.is_empty() || mount_table().is_ok_and(is_here) {
        return Vec::new();
    }
    // The device number alone would not do: once free, it goes to the next filesystem mounted.
    let is_same = |old: &MountEntry, new: &MountEntry| {
        (old.id, old.device, &old.point) == (new.id, new.device, &new.point)
    };
    find(|entry| earlier.iter().flat_map(|holder| &holder.mounts).any(|old| is_same(old, entry)))
}

/// A process beside one of the `holders` that has a file or its working directory in the pool.
/// `fuser` does not find it if the pool has another path there.
pub(super) fn user(holders: &[Holder]) -> Option<Holder> {
    let processes = processes().inspect_err(|error| log::debug!("cannot list /proc: {error}"));
    let views: Vec<_> = holders.iter().map(|holder| view(&folder(holder.process))).collect();
    processes.ok()?.into_iter().find_map(|process| {
        let folder = folder(process);
        let view = view(&folder)?;
        let holder = &holders[views.iter().position(|other| other.as_ref() == Some(&view))?];
        let files = fs::read_dir(folder.join("fd")).ok()?.flatten().map(|entry| entry.path());
        let mount = files.chain([folder.join("cwd")]).find_map(|link| {
            let path =
                Path::new("/").join(fs::read_link(link).ok()?.strip_prefix(&view.root).ok()?);
            holder.mounts.iter().find(|mount| path.starts_with(&mount.point))
        })?;
        Some(Holder { process, name: name(&folder).ok()?, mounts: vec![mount.clone()] })
    })
}

/// The holders of the mounts that are `wanted`.
pub(super) fn find(wanted: impl Fn(&MountEntry) -> bool) -> Vec<Holder> {
    search(wanted).unwrap_or_else(|error| {
        log::warn!("cannot look for the mount in other namespaces: {error}");
        Vec::new()
    })
}

fn search(wanted: impl Fn(&MountEntry) -> bool) -> io::Result<Vec<Holder>> {
    // No two mounts have one id, even in different namespaces.
    let mut known: HashSet<u64> = mount_table()?.iter().map(|entry| entry.id).collect();
    let mut views: HashSet<_> = view(Path::new("/proc/self")).into_iter().collect();
    let mut holders = Vec::new();
    for process in processes()? {
        let folder = folder(process);
        let view = view(&folder);
        if view.as_ref().is_some_and(|view| views.contains(view)) {
            continue;
        }
        match name(&folder).and_then(|name| Ok((name, mount_table_of(&folder)?))) {
            Ok((name, mut mounts)) => {
                views.extend(view);
                mounts.retain(|entry| wanted(entry) && known.insert(entry.id));
                if !mounts.is_empty() {
                    holders.push(Holder { process, name, mounts });
                }
            }
            Err(error) => log::debug!("process {process} has ended, or is hidden: {error}"),
        }
    }
    Ok(holders)
}

/// The ids of all processes, in ascending order.
fn processes() -> io::Result<Vec<u32>> {
    let mut processes = Vec::new();
    for entry in fs::read_dir("/proc")? {
        processes.extend(entry?.file_name().to_str().and_then(|name| name.parse::<u32>().ok()));
    }
    processes.sort_unstable();
    Ok(processes)
}

fn folder(process: u32) -> PathBuf {
    format!("/proc/{process}").into()
}

/// What decides the mounts that a process sees.
#[derive(PartialEq, Eq, Hash)]
struct View {
    namespace: PathBuf,
    root: PathBuf,
}

/// `None` for another user's process, whose mounts anybody may read all the same.
fn view(folder: &Path) -> Option<View> {
    let link = |name| fs::read_link(folder.join(name)).ok();
    Some(View { namespace: link("ns/mnt")?, root: link("root")? })
}

fn name(folder: &Path) -> io::Result<String> {
    let line = fs::read(folder.join("comm"))?;
    Ok(printable(OsStr::from_bytes(line.trim_ascii_end()).as_ref()))
}
