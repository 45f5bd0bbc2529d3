//! The bytes of files, by every way there is to reach them.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use rustix::fs::{FallocateFlags, SeekFrom, copy_file_range, fallocate, seek};

use crate::common::*;

const PAGE: u64 = 4096;
const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// Where each run of data starts and ends.
fn data_runs(file: &File) -> Vec<(u64, u64)> {
    let (mut runs, mut end) = (Vec::new(), 0);
    loop {
        let start = match seek(file, SeekFrom::Data(end)) {
            Err(rustix::io::Errno::NXIO) => return runs,
            found => found.unwrap(),
        };
        end = seek(file, SeekFrom::Hole(start)).unwrap();
        runs.push((start, end));
    }
}

fn stored(file: &File) -> u64 {
    file.metadata().unwrap().blocks() * 512
}

#[test]
fn appends_from_many_writers_never_overlap() {
    let rig = mounted_with("");
    let log = rig.path("log");
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let mut file = File::options().append(true).create(true).open(&log).unwrap();
            scope.spawn(move || (0..300).for_each(|_| file.write_all(&[writer; 1000]).unwrap()));
        }
    });
    rig.remount("");
    let mut counts = [0; 4];
    for record in fs::read(&log).unwrap().chunks(1000) {
        assert!(record == [record[0]; 1000]);
        counts[usize::from(record[0])] += 1;
    }
    assert_eq!(counts, [300; 4]);
}

#[test]
fn synchronous_writes_survive_a_kill_that_follows_at_once() {
    let rig = mounted_with("");
    let data = noise(1, 100_000);
    for flags in [libc::O_SYNC, libc::O_DSYNC, libc::O_SYNC | libc::O_DIRECT] {
        let path = rig.path(flags.to_string());
        let mut options = File::options();
        options.write(true).create_new(true).custom_flags(flags);
        options.open(&path).unwrap().write_all(&data).unwrap();
        rig.kill();
        detach(&rig.mnt);
        rig.mount("");
        assert!(fs::read(&path).unwrap() == data, "flags {flags:o}");
    }
}

#[test]
fn direct_and_cached_access_see_each_other() {
    let rig = mounted_with("");
    let cached = open(rig.path("file"));
    let mut options = File::options();
    options.read(true).write(true).custom_flags(libc::O_DIRECT);
    let direct = options.open(rig.path("file")).unwrap();
    let mut seen = vec![0; 3 * MIB + 5];
    for (seed, (writer, reader)) in (0..).zip([(&cached, &direct), (&direct, &cached)].repeat(2)) {
        let data = noise(seed, seen.len());
        writer.write_all_at(&data, 7).unwrap();
        reader.read_exact_at(&mut seen, 7).unwrap();
        assert!(seen == data, "round {seed}");
    }
}

#[test]
fn shared_mappings_agree_with_reads_and_writes_and_reach_the_disks() {
    let rig = mounted_with("");
    let (file, mut expected) = (open(rig.path("file")), noise(1, 3 * MIB + 100));
    file.set_len(expected.len() as u64).unwrap();
    let mut mapping = Mapping::new(&file, expected.len());
    mapping.bytes().copy_from_slice(&expected);
    file.write_all_at(b"written", 5000).unwrap();
    expected[5000..5007].copy_from_slice(b"written");
    assert!(mapping.bytes() == expected && fs::read(rig.path("file")).unwrap() == expected);
    mapping.sync().unwrap();
    rig.kill();
    drop((mapping, file));
    detach(&rig.mnt);
    rig.mount("");
    assert!(fs::read(rig.path("file")).unwrap() == expected);

    // A mapping outlives its descriptor, and needs no msync.
    let mut mapping = Mapping::new(&open(rig.path("file")), expected.len());
    expected.reverse();
    mapping.bytes().copy_from_slice(&expected);
    drop(mapping);
    rig.remount("");
    assert!(fs::read(rig.path("file")).unwrap() == expected);
}

#[test]
fn locks_exclude_each_other_until_their_file_is_closed() {
    let rig = mounted_with("");
    let (first, second) = (open(rig.path("file")), open(rig.path("file")));
    let lock = |file: &File, command, l_start| {
        let range = libc::flock {
            l_type: libc::F_WRLCK as _,
            l_whence: libc::SEEK_SET as _,
            l_start,
            l_len: 10,
            l_pid: 0,
        };
        // SAFETY: the descriptor is open, and the kernel only reads `range`.
        unsafe { libc::fcntl(file.as_raw_fd(), command, &raw const range) == 0 }
    };
    first.lock().unwrap();
    assert!(matches!(second.try_lock_shared(), Err(TryLockError::WouldBlock)));
    assert!(lock(&first, libc::F_SETLK, 0) && lock(&first, libc::F_OFD_SETLK, 20));
    assert_eq!(
        [5, 10, 25].map(|start| lock(&second, libc::F_OFD_SETLK, start)),
        [false, true, false]
    );
    drop(first);
    second.lock().unwrap();
    assert!(lock(&second, libc::F_OFD_SETLKW, 5) && lock(&second, libc::F_OFD_SETLKW, 25));
}

#[test]
fn holes_are_found_and_not_counted_flushed_or_not() {
    let rig = mounted_with("");
    let (file, far) = (open(rig.path("file")), 1 << 50);
    file.set_len(2 * far).unwrap();
    assert_eq!((data_runs(&file), stored(&file)), (vec![], 0));
    file.write_all_at(&[1; 64 * KIB], PAGE).unwrap();
    file.write_all_at(&[2; 4 * KIB], far).unwrap();
    assert_eq!(data_runs(&file), [(PAGE, 17 * PAGE), (far, far + PAGE)]);
    fallocate(&file, PUNCH, 2 * PAGE, 3 * PAGE).unwrap();
    let check = |file: File| {
        assert_eq!(data_runs(&file), [(PAGE, 2 * PAGE), (5 * PAGE, 17 * PAGE), (far, far + PAGE)]);
        assert_eq!(stored(&file), 14 * PAGE);
        assert_eq!(seek(&file, SeekFrom::Hole(2 * far - 1)), Ok(2 * far - 1));
        assert_eq!(errno(seek(&file, SeekFrom::Hole(2 * far))), Some(libc::ENXIO));
        let mut edge = [9; 2];
        file.read_exact_at(&mut edge, 5 * PAGE - 1).unwrap();
        assert_eq!(edge, [0, 1]);
    };
    check(file);
    rig.remount("");
    check(open(rig.path("file")));
}

#[test]
fn data_written_through_a_mapping_is_no_hole() {
    let rig = mounted_with("");
    let file = open(rig.path("file"));
    file.set_len(100 * PAGE).unwrap();
    let mut mapping = Mapping::new(&file, 100 * PAGE as usize);
    drop(file);
    let reader = File::open(rig.path("file")).unwrap();
    let mut touch = |page: u64| mapping.bytes()[(page * PAGE) as usize] = 1;
    touch(10);
    assert_eq!(seek(&reader, SeekFrom::Data(0)), Ok(10 * PAGE));
    touch(13);
    assert_eq!(seek(&reader, SeekFrom::Hole(13 * PAGE)), Ok(14 * PAGE));
    [11, 12, 14, 99].into_iter().for_each(&mut touch);
    assert_eq!(seek(&reader, SeekFrom::Hole(10 * PAGE)), Ok(15 * PAGE));
    touch(3);
    assert_eq!(
        data_runs(&reader),
        [(3 * PAGE, 4 * PAGE), (10 * PAGE, 15 * PAGE), (99 * PAGE, 100 * PAGE)]
    );
    assert_eq!(stored(&reader), 7 * PAGE);
}

#[test]
fn fallocate_sets_the_size_zeroes_ranges_and_refuses_what_cannot_fit() {
    let rig = mounted_with("");
    let file = open(rig.path("file"));
    file.write_all_at(b"0123456789", 0).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 1000).unwrap();
    fallocate(&file, FallocateFlags::empty(), 5, 7).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 9, 5).unwrap();
    fallocate(&file, PUNCH, 1, 2).unwrap();
    assert_eq!(errno(fallocate(&file, FallocateFlags::empty(), 0, 1 << 60)), Some(libc::ENOSPC));
    assert_eq!(
        errno(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, PAGE)),
        Some(libc::EOPNOTSUPP)
    );
    drop(file);
    rig.remount("");
    assert_eq!(fs::read(rig.path("file")).unwrap(), b"0\x00\x00345678\0\0\0\0\0");
}

#[test]
fn copy_file_range_shares_extents_and_the_copies_then_go_their_own_ways() {
    let (rig, size) = (mounted_with(""), 48 * MIB);
    write_noise(&rig.path("original"), 1, size);
    rig.remount("");
    let before = shard_bytes(&rig);
    for name in ["copy", "changed"] {
        let (from, to) = (open(rig.path("original")), open(rig.path(name)));
        while copy_file_range(&from, None, &to, None, size).unwrap() > 0 {}
        assert_eq!(stored(&to), size as u64);
    }
    rig.remount("");
    assert_eq!(shard_bytes(&rig), before);

    open(rig.path("changed")).write_all_at(&noise(2, 3 * MIB), 12345).unwrap();
    fs::remove_file(rig.path("original")).unwrap();
    rig.remount("");
    assert_noise(&rig.path("copy"), 1, size);
    let mut expected = fs::read(rig.path("copy")).unwrap();
    expected[12345..][..3 * MIB].copy_from_slice(&noise(2, 3 * MIB));
    fs::remove_file(rig.path("copy")).unwrap();
    rig.remount("");
    assert!(fs::read(rig.path("changed")).unwrap() == expected);
    fs::remove_file(rig.path("changed")).unwrap();
    wait_until("the last copy frees the stripes", || shard_bytes(&rig) == 0);
}
