//! Gives a disk its own labels, journals and index, where it shares them with a copy.
//!
//! `cp -al` and `rsync --link-dest` make copies whose files are hard links. Metadata is written in
//! place, so a write through one name would destroy the other copy. Shards may stay shared: a
//! shard is only ever written again with the bytes that it should have.

use std::io;
use std::sync::Arc;

use super::slot::DiskSlot;
use crate::backend::{Directory, Executor, File, Open, PAGE_BYTES, is_shortage, printable};
use crate::disk::format::names;

/// How much one job copies. A whole index might take longer than the disk timeout.
const STEP_BYTES: u64 = 8 << 20;

/// Replaces each file of metadata that has a second name by a copy of it. Whether or not that is
/// cut off, every file keeps all of its content that can be read. The caller holds the disk's lock.
pub(super) fn unshare(slot: &DiskSlot, directory: &Arc<dyn Directory>) -> io::Result<()> {
    let disk = Jobs { executor: &slot.executor, directory };
    for name in disk.run(shared_files)? {
        copy_over(&disk, name).inspect_err(|error| {
            log::warn!(
                "{} shares {name} with a copy by a hard link, and cannot get its own ({error}): make room, or delete that copy",
                printable(&slot.path)
            );
            if let Err(error) = disk.run(|directory| directory.remove_file(names::UNSHARED)) {
                log::warn!("cannot delete {}: {error}", names::UNSHARED);
            }
        })?;
    }
    Ok(())
}

/// Runs jobs on a directory that is not a `Disk` yet.
struct Jobs<'a> {
    executor: &'a Executor,
    directory: &'a Arc<dyn Directory>,
}

impl Jobs<'_> {
    fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let directory = Arc::clone(self.directory);
        self.executor.start(move || job(&*directory)).wait()
    }
}

fn shared_files(directory: &dyn Directory) -> io::Result<Vec<&'static str>> {
    let mut shared = Vec::new();
    for name in names::FILES.into_iter().filter(|name| names::is_vital(name)) {
        if directory.is_hard_linked(name)? {
            shared.push(name);
        }
    }
    Ok(shared)
}

fn copy_over(disk: &Jobs<'_>, name: &'static str) -> io::Result<()> {
    let size = disk.run(move |directory| {
        directory.remove_file(names::UNSHARED)?;
        directory.open(name, Open::Read)?.size()
    })?;
    // An empty file takes one step too, which makes its copy.
    for offset in (0..size.max(1)).step_by(STEP_BYTES as usize) {
        disk.run(move |directory| {
            let mut bytes = vec![0; (size - offset).min(STEP_BYTES) as usize];
            let file = directory.open(name, Open::Read)?;
            let length = match file.read_at(&mut bytes, offset) {
                Err(error) if name == names::INDEX && !is_shortage(&error) => {
                    read_sound_pages(&*file, &mut bytes, offset)?
                }
                other => other?,
            };
            let copy = directory.open(names::UNSHARED, Open::Write)?;
            copy.write_at(&[&bytes[..length]], offset)?;
            copy.sync()
        })?;
    }
    disk.run(move |directory| {
        directory.replace_file(name, names::UNSHARED)?;
        directory.sync_folder("")
    })
}

/// Reads part of the index a page at a time, and leaves zeros for those that cannot be read. They
/// fail their checksums, and are healed. A journal cannot be read so: zeros would pass for its end.
fn read_sound_pages(index: &dyn File, bytes: &mut [u8], offset: u64) -> io::Result<usize> {
    for (page, at) in bytes.chunks_mut(PAGE_BYTES).zip((offset..).step_by(PAGE_BYTES)) {
        match index.read_at(page, at) {
            // The first two pages are the roots, and an unreadable one may be the newer.
            Err(error) if is_shortage(&error) || at < 2 * PAGE_BYTES as u64 => return Err(error),
            Err(error) => {
                log::warn!("a page of the index is left out of its new copy: {error}");
                page.fill(0);
            }
            Ok(_) => {}
        }
    }
    Ok(bytes.len())
}
