//! What reading through a real mount costs the disks, and whom a slow disk holds up.

mod common;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::thread;

use common::*;

/// A number in a file of /proc, after its key.
fn figure(path: String, key: &str) -> usize {
    let text = fs::read_to_string(path).unwrap();
    text.lines().find_map(|line| line.strip_prefix(key)).unwrap().trim().parse().unwrap()
}

#[test]
fn touching_a_little_of_a_mapping_reads_little() {
    let rig = Rig::on_tmpfs(&[DISK_MIB; 6]).with_mounted_pool("");
    let expected = noise(1, 32 * MIB);
    fs::write(rig.path("file"), &expected).unwrap();
    rig.remount("");
    rig.wait_state("healthy");
    let read_so_far = || figure(format!("/proc/{}/io", rig.pid()), "rchar:");
    let file = File::options().read(true).write(true).open(rig.path("file")).unwrap();
    let mut mapping = Mapping::new(&file, 32 * MIB);
    let before = read_so_far();
    for start in [0, 20 * MIB] {
        let touched = start..start + 16 * KIB;
        assert!(mapping.bytes()[touched.clone()] == expected[touched]);
    }
    let read = read_so_far() - before;
    assert!((32 * KIB..=MIB).contains(&read), "{read}");
}

#[test]
fn many_readers_that_wait_for_a_disk_hold_up_neither_ls_nor_df() {
    const READERS: usize = 40;
    let mut rig = Rig::on_tmpfs(&[DISK_MIB; 6]);
    let front = rig.top.join("faulty");
    fs::create_dir(&front).unwrap();
    let faulty = FaultyDisk::mount(&rig.disks[0], &front);
    rig.disks[0] = front.join("pool");
    rig.init(&[]);
    stock(&rig, 6);
    rig.remount("cache_size=0,disk_timeout=10min");
    rig.wait_state("healthy");
    let list = || fs::read_dir(&rig.mnt).unwrap().count();
    let names = list();
    let direct = |number| {
        File::options().read(true).custom_flags(libc::O_DIRECT).open(file(&rig, number)).unwrap()
    };
    let read_all = || {
        for number in 0..6 {
            direct(number).read_exact_at(&mut vec![0; FILE_BYTES], 0).unwrap();
        }
    };
    // This brings the index into the cache. Being direct, it leaves the files out of the kernel's.
    read_all();
    let device = rustix::fs::minor(rig.mnt.metadata().unwrap().dev());
    let connections = rig.top.join("connections");
    fs::create_dir(&connections).unwrap();
    sh(&rig.top, "mount -t fusectl none connections");
    let waiting = || figure(format!("{}/{device}/waiting", connections.display()), "");

    faulty.set(Fault::Hung);
    thread::scope(|scope| {
        // Dropping it ends the hang, also if the test fails.
        let _faulty = faulty;
        let readers: Vec<_> = (0..READERS).map(|_| scope.spawn(read_all)).collect();
        wait_until("all readers wait", || waiting() >= READERS);
        let other = scope.spawn(|| (list(), rustix::fs::statvfs(&rig.mnt).unwrap().f_blocks > 0));
        wait_until("ls and df are answered", || other.is_finished());
        assert_eq!(other.join().unwrap(), (names, true));
        assert!(readers.iter().all(|reader| !reader.is_finished()));
    });
}
