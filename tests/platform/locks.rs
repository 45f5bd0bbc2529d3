//! The lock on a disk keeps other processes out, and never its holder.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::common::*;

/// Two machines that reach the same six disks on a file server. The first has the pool mounted.
fn clients(locks: &Arc<ServerLocks>) -> [Rig; 2] {
    let mut rigs = [Rig::blank(0), Rig::blank(0)];
    let server = rigs[0].top.join("server");
    fs::create_dir(&server).unwrap();
    mount_tmpfs(&server, 6 * DISK_MIB);
    for rig in &mut rigs {
        let share = rig.top.join("share");
        fs::create_dir(&share).unwrap();
        FaultyDisk::mount_client(&server, &share, locks);
        rig.disks = (0..6).map(|disk| share.join(format!("d{disk}"))).collect();
    }
    rigs[0].init(&[]);
    rigs[0].mount(UNCACHED);
    rigs
}

fn label(disk: &Path) -> PathBuf {
    disk.join("detfs.label.0")
}

/// Locks a directory or a label with `flock`, as version 0.1.0 does with both.
fn flock(path: &Path) -> Option<File> {
    let file = File::options().read(true).write(path.is_file()).open(path).unwrap();
    file.try_lock().is_ok().then_some(file)
}

fn assert_in_use(rig: &Rig) {
    let refusal = rig.try_mount(&rig.disks, &[], "").unwrap_err();
    assert!(refusal.contains("in use"), "{refusal}");
}

/// `second` reaches the disks that `first` has mounted. `shared` gives the one path of a disk whose
/// `flock` both of them see.
fn assert_one_user_at_a_time([first, second]: &[Rig; 2], shared: fn(&Path) -> PathBuf) {
    // The status says `repairing` until the mount's census is done.
    first.wait_state("healthy");
    write_file(first, 0);
    assert_eq!(first.status()["state"], "healthy", "{}", first.log());
    assert_eq!(errors(first), [0; 6]);
    assert_in_use(second);
    assert!(second.disks.iter().all(|disk| flock(&shared(disk)).is_none()));
    first.unmount();

    let old_version: Vec<File> =
        first.disks.iter().map(|disk| flock(&shared(disk)).unwrap()).collect();
    assert_in_use(second);
    old_version.iter().for_each(|file| file.unlock().unwrap());

    second.mount(UNCACHED);
    assert_files(second, [0]);
    assert_in_use(first);
    second.unmount();
}

#[test]
fn local_disks_have_one_user_at_a_time() {
    let mut rigs = [Rig::mounted(), Rig::blank(0)];
    rigs[1].disks = rigs[0].disks.clone();
    assert_one_user_at_a_time(&rigs, Path::to_owned);
}

#[test]
fn disks_with_locks_like_nfs_have_one_user_at_a_time() {
    assert_one_user_at_a_time(&clients(&ServerLocks::like_nfs()), label);
}

#[test]
fn disks_with_locks_like_cifs_work_and_have_one_user_at_a_time() {
    assert_one_user_at_a_time(&clients(&ServerLocks::like_cifs()), label);
}
