//! Snapshots, as programs find them on a mount. They are taken through the library.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;

use rustix::fs::{Mode, OFlags, XattrFlags, removexattr, setxattr};

use crate::common::*;

/// Unmounts, opens the pool as a library for a while, and mounts it again.
fn unmounted<T>(rig: &Rig, options: &str, work: impl FnOnce(&mut detfs::Pool) -> T) -> T {
    rig.unmount();
    let mut pool = detfs::Pool::open(&rig.disks).unwrap();
    let result = work(&mut pool);
    pool.close().unwrap();
    rig.mount(options);
    result
}

fn snapshot(rig: &Rig, name: &str) {
    unmounted(rig, "allow_other", |pool| pool.create_snapshot(name).unwrap());
}

/// One of everything in `tree`, on the pool and beside it.
fn with_tree() -> Rig {
    require("rsync", "apt install rsync");
    require("setfacl", "apt install acl");
    require("setfattr", "apt install attr");
    let rig = mounted_with("");
    sh(
        &rig.top,
        "mkdir -p tree/shared; cd tree; setfacl -m u:1003:rwx,d:g:500:rx shared
         head -c 6M /dev/urandom > large; echo text > shared/file; chown 1001:500 shared/file
         setfattr -n user.note -v 0x00ff shared/file; ln shared/file hard; ln -s shared/file soft
         mkfifo fifo; echo start > sparse; truncate -s 50M sparse; echo end >> sparse
         find . -exec touch -h -d '2001-02-03 04:05:06.7' {} +; rsync -aHAXS . ../mnt/tree",
    );
    rig
}

const SPOIL: &str = "cd tree; dd if=/dev/urandom of=large bs=5000 seek=100 count=300 conv=notrunc
    echo more >> hard; setfattr -x user.note hard; setfacl -b shared; truncate -s 3 sparse
    rm soft fifo; mv shared other; echo new > fifo";

/// What rsync would have to change to make a directory of the mount the same as `tree`.
fn differences(rig: &Rig, copy: &str) -> String {
    sh(
        &rig.top,
        &format!("rsync -aHAXSni --checksum --delete --modify-window=-1 tree/ mnt/{copy}/"),
    )
}

#[test]
fn a_snapshot_has_everything_and_a_copy_out_of_it_stores_no_data() {
    let rig = with_tree();
    snapshot(&rig, "s");
    sh(&rig.mnt, SPOIL);
    assert_eq!(differences(&rig, ".snapshots/s/tree"), "");
    sh(&rig.mnt, "rm -r tree");
    rig.remount("");
    assert_eq!(differences(&rig, ".snapshots/s/tree"), "");
    assert_eq!(
        sh(&rig.mnt, "ls -A; find; ls -A .snapshots .snapshots/s"),
        ".\n.snapshots:\ns\n\n.snapshots/s:\ntree\n"
    );

    sh(&rig.mnt, "cp -a .snapshots/s/tree tree; test $(stat -c %b tree/sparse) -le 16");
    let unique = unmounted(&rig, "", |pool| pool.snapshots().unwrap()[0].unique_bytes);
    assert!(unique < 64 * KIB as u64, "{unique} bytes are not shared");
    unmounted(&rig, "", |pool| pool.delete_snapshot("s").unwrap());
    assert_eq!(differences(&rig, "tree"), "");
}

#[test]
fn a_rollback_restores_everything_and_keeps_the_state_before() {
    let rig = with_tree();
    snapshot(&rig, "s");
    sh(&rig.mnt, SPOIL);
    let spoiled = differences(&rig, "tree");
    let kept = unmounted(&rig, "", |pool| pool.roll_back("s").unwrap());
    assert!(kept.starts_with("before-rollback-20") && !spoiled.is_empty());
    assert_eq!(differences(&rig, "tree"), "");
    assert_eq!(differences(&rig, ".snapshots/s/tree"), "");
    assert_eq!(differences(&rig, &format!(".snapshots/{kept}/tree")), spoiled);
}

#[test]
fn every_change_is_refused_and_permissions_apply_as_they_did() {
    let rig = mounted_with("");
    sh(&rig.mnt, "mkdir dir; echo text > file; echo secret > secret; chmod 600 secret");
    snapshot(&rig, "s");
    sh(&rig.mnt, "chmod 600 file; chmod 644 secret");
    let (at, live) = (|name| rig.path(".snapshots/s").join(name), rig.path("file"));
    let open = |name, flags| errno(rustix::fs::open(at(name), flags, Mode::RUSR));
    let refusals = [
        open("file", OFlags::WRONLY),
        open("file", OFlags::RDWR),
        open("file", OFlags::TRUNC),
        open("new", OFlags::CREATE),
        open("dir", OFlags::TMPFILE | OFlags::RDWR),
        errno(fs::create_dir(at("new"))),
        errno(fs::create_dir(at("../new"))),
        errno(symlink("file", at("new"))),
        errno(fs::hard_link(at("file"), rig.path("new"))),
        errno(fs::hard_link(&live, at("new"))),
        errno(fs::remove_file(at("file"))),
        errno(fs::remove_dir(at("dir"))),
        errno(fs::remove_dir(at("../s"))),
        errno(fs::remove_dir(rig.path(".snapshots"))),
        errno(fs::rename(at("file"), rig.path("new"))),
        errno(fs::rename(&live, at("new"))),
        errno(fs::rename(at("../s"), at("../t"))),
        errno(fs::rename(rig.path(".snapshots"), rig.path("new"))),
        errno(fs::rename(rig.path("dir"), rig.path(".snapshots"))),
        errno(rustix::fs::chmod(at("file"), Mode::RUSR)),
        errno(rustix::fs::chmod(at(".."), Mode::RUSR)),
        errno(std::os::unix::fs::chown(at("file"), Some(1), None)),
        errno(File::open(at("file")).unwrap().set_modified(std::time::UNIX_EPOCH)),
        errno(setxattr(at("file"), "user.a", b"", XattrFlags::empty())),
        errno(removexattr(at("file"), "user.a")),
    ];
    assert_eq!(refusals, [Some(libc::EROFS); 25]);
    assert_eq!(errno(fs::create_dir(rig.path(".snapshots"))), Some(libc::EEXIST));
    let read = |name| errno(fs::read(at(name)));
    let read = User { uid: 1001, gid: 1001, groups: &[] }.run(|| ["file", "secret"].map(read));
    assert_eq!(read, [None, Some(libc::EACCES)]);
}

#[test]
fn numbers_and_handles_differ_between_snapshots_and_hold_over_a_remount() {
    let rig = mounted_with("");
    sh(&rig.mnt, "mkdir -p a/b; echo text > a/file");
    ["one", "two"].into_iter().for_each(|name| snapshot(&rig, name));
    let numbers = || sh(&rig.mnt, "find . .snapshots -printf '%i\\n'");
    let before = numbers();
    assert_eq!(before.lines().collect::<BTreeSet<_>>().len(), 3 * 4 + 1);
    let paths =
        ["one/a/b", "one/a/file", "two/a/file"].map(|name| rig.path(".snapshots").join(name));
    let [directory, file, gone] = paths.each_ref().map(|path| Handle::of(path));
    rig.remount("");
    assert_eq!(numbers(), before);

    unmounted(&rig, "", |pool| {
        pool.delete_snapshot("two").and_then(|()| pool.create_snapshot("two")).unwrap()
    });
    // The kernel must find its way up through a directory that the root does not list.
    let opened = directory.open(&rig).unwrap();
    assert_eq!(
        fs::read_link(format!("/proc/thread-self/fd/{}", opened.as_raw_fd())).unwrap(),
        paths[0]
    );
    assert_eq!(io::read_to_string(file.open(&rig).unwrap()).unwrap(), "text\n");
    assert_eq!(errno(gone.open(&rig)), Some(libc::ESTALE));
    assert_eq!(
        fs::read_dir(&rig.mnt).unwrap().map(|it| it.unwrap().file_name()).collect::<Vec<_>>(),
        ["a"]
    );
}

#[test]
fn snapshots_that_come_and_go_beside_a_writer_each_have_whole_writes_and_never_change() {
    const BLOCK: usize = 300 * KIB;
    let rig = Rig::blank(3);
    let pool =
        detfs::Pool::create(&rig.disks, detfs::code::Geometry::new(3, 2, 2).unwrap()).unwrap();
    pool.write_at("file", &vec![0; 4 * BLOCK], 0).unwrap();
    let read = |name: u32| {
        let mut bytes = vec![0; 4 * BLOCK];
        let path = format!(".snapshots/{name}/file");
        assert_eq!(pool.read_at(path, &mut bytes, 0).unwrap(), bytes.len());
        bytes
    };
    std::thread::scope(|scope| {
        let taker = scope.spawn(|| {
            let mut kept = Vec::new();
            for name in 0..30 {
                pool.create_snapshot(&name.to_string()).unwrap();
                let bytes = read(name);
                assert!(bytes.chunks(BLOCK).all(|block| *block == vec![block[0]; BLOCK]));
                kept.push((name, bytes));
                if kept.len() > 3 {
                    pool.delete_snapshot(&kept.remove(name as usize % 4).0.to_string()).unwrap();
                }
                assert!(kept.iter().all(|(name, bytes)| read(*name) == *bytes));
            }
        });
        for round in (0..600).take_while(|_| !taker.is_finished()) {
            pool.write_at("file", &vec![round as u8; BLOCK], (round % 4 * BLOCK) as u64).unwrap();
        }
    });
    pool.close().unwrap();
}
