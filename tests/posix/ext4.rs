//! The same calls, by the same users, on ext4 and on a pool: every answer must be the same, and
//! so must the trees that are left, before and after a remount.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{
    DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, chown, symlink,
};
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, RenameFlags, Timespec, Timestamps, XattrFlags,
    fallocate, lgetxattr, llistxattr, lremovexattr, lsetxattr, mknodat, renameat_with, utimensat,
};

use crate::common::*;

const GROUP: u32 = 500;
const fn user(uid: u32, gid: u32, groups: &'static [u32]) -> User {
    User { uid, gid, groups }
}
const OWNER: User = user(1001, GROUP, &[]);
/// Root, the owner in and out of the file's group, another member of the group, and a stranger.
const USERS: [User; 5] = [
    user(0, 0, &[]),
    OWNER,
    user(1001, 600, &[601]),
    user(1002, 600, &[601, GROUP]),
    user(1003, 600, &[601]),
];
const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";
/// Version 2, with CAP_NET_RAW permitted.
const CAPABILITY: [u8; 20] = [0, 0, 0, 2, 0, 32, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

type Action = (&'static str, fn(&Path) -> io::Result<()>);

/// An ACL with these permissions for the owner, the stranger, the group, the mask and others.
fn acl(permissions: [u16; 5]) -> Vec<u8> {
    let tags = [(1u16, !0u32), (2, 1003), (4, !0), (16, !0), (32, !0)];
    let entries = tags.into_iter().zip(permissions).flat_map(|((tag, id), bits)| {
        [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    2u32.to_le_bytes().into_iter().chain(entries).collect()
}

fn set(path: &Path, name: &str, value: &[u8]) -> io::Result<()> {
    Ok(lsetxattr(path, name, value, XattrFlags::empty())?)
}

fn get(path: &Path, name: &str) -> Result<Vec<u8>, rustix::io::Errno> {
    let mut value = [0; 256];
    lgetxattr(path, name, &mut value).map(|length| value[..length].to_vec())
}

fn names(path: &Path) -> Vec<String> {
    let mut list = [0; 1024];
    let length = llistxattr(path, &mut list).unwrap();
    let list = std::str::from_utf8(&list[..length]).unwrap();
    let mut names: Vec<_> = list.split_terminator('\0').map(String::from).collect();
    names.sort();
    names
}

fn chmod(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

fn writer(path: &Path) -> io::Result<File> {
    File::options().write(true).open(path)
}

fn set_times(path: &Path, tv_nsec: i64) -> io::Result<()> {
    let time = Timespec { tv_sec: 0, tv_nsec };
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Gives a new file or directory to the owner, and dates it 1970.
fn hand_over(path: &Path, mode: u32) {
    chown(path, Some(OWNER.uid), Some(GROUP)).unwrap();
    chmod(path, mode).unwrap();
    set_times(path, 0).unwrap();
}

/// One line for a path and each under it, with all that should not depend on the filesystem.
fn describe(top: &Path, path: &Path, lines: &mut Vec<String>) {
    let found = fs::symlink_metadata(path).unwrap();
    let values: Vec<_> = names(path).into_iter().map(|name| (get(path, &name), name)).collect();
    lines.push(format!(
        "{:?} mode {:o} owner {}:{} links {} size {:?} device {} modified {} {values:?}",
        path.strip_prefix(top).unwrap(),
        found.mode(),
        found.uid(),
        found.gid(),
        found.nlink(),
        (!found.is_dir()).then_some(found.len()),
        found.rdev(),
        found.modified().unwrap() != SystemTime::UNIX_EPOCH,
    ));
    if found.is_dir() {
        let mut entries: Vec<_> =
            fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()).collect();
        entries.sort();
        entries.iter().for_each(|entry| describe(top, entry, lines));
    }
}

fn assert_same(ext4: &[String], pool: &[String]) {
    let different = ext4.iter().zip(pool).filter(|(ext4, pool)| ext4 != pool);
    let different: Vec<_> =
        different.map(|(ext4, pool)| format!("ext4:  {ext4}\ndetfs: {pool}")).collect();
    assert!(different.is_empty(), "{}", different.join("\n"));
    assert_eq!(ext4.len(), pool.len());
}

/// For every user and action: makes a directory, has `prepare` fill it, and acts on its entry `x`.
fn compare<Case: std::fmt::Debug>(
    cases: &[Case],
    prepare: impl Fn(&Path, &Case),
    actions: &[Action],
) {
    require("mkfs.ext4", "apt install e2fsprogs");
    let rig = mounted_with("allow_other,suid,dev");
    sh(
        &rig.top,
        "mkdir ext4; mkfs.ext4 -q -b 4096 -I 256 -N 16384 image 128M; mount -o loop image ext4; mkdir {ext4,mnt}/top",
    );
    let tops = [rig.top.join("ext4/top"), rig.path("top")];
    let answers = tops.each_ref().map(|top| {
        let mut lines = Vec::new();
        for case in cases {
            for (user, (name, action)) in
                USERS.iter().flat_map(|user| actions.iter().map(move |action| (user, action)))
            {
                let directory = top.join(format!("{case:?} {name} by {}:{}", user.uid, user.gid));
                fs::create_dir(&directory).unwrap();
                chmod(&directory, 0o777).unwrap();
                prepare(&directory.join("x"), case);
                let answer = user.run(|| action(&directory.join("x")));
                lines.push(format!("{:?}: {answer:?}", directory.file_name().unwrap()));
            }
        }
        lines
    });
    let trees = || {
        tops.each_ref().map(|top| {
            let mut lines = Vec::new();
            describe(top, top, &mut lines);
            lines
        })
    };
    let ([ext4, pool], [ext4_tree, pool_tree]) = (answers, trees());
    assert_same(&[ext4, ext4_tree.clone()].concat(), &[pool, pool_tree].concat());
    rig.remount("allow_other,suid,dev");
    assert_same(&ext4_tree, &trees()[1]);
}

const CHANGES: [Action; 17] = [
    ("write", |x| writer(x)?.write_all(b"new")),
    ("append", |x| File::options().append(true).open(x)?.write_all(b"new")),
    ("open", |x| writer(x).map(drop)),
    ("read", |x| fs::read(x).map(drop)),
    ("open to truncate", |x| File::create(x).map(drop)),
    ("ftruncate", |x| writer(x)?.set_len(100)),
    ("truncate to the same size", |x| {
        let path = std::ffi::CString::new(x.as_os_str().as_bytes())?;
        // SAFETY: the path is a C string that outlives the call.
        match unsafe { libc::truncate(path.as_ptr(), 7) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }),
    ("fallocate", |x| Ok(fallocate(writer(x)?, FallocateFlags::empty(), 0, 9000)?)),
    ("punch", |x| {
        Ok(fallocate(writer(x)?, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 0, 3)?)
    }),
    ("copy into", |x| {
        fs::write(x.with_file_name("y"), "source")?;
        let source = File::open(x.with_file_name("y"))?;
        Ok(rustix::fs::copy_file_range(source, None, writer(x)?, None, 6).map(drop)?)
    }),
    ("chown to nothing", |x| chown(x, None, None)),
    ("chown", |x| chown(x, Some(OWNER.uid), None)),
    ("chgrp", |x| chown(x, None, Some(601))),
    ("chmod", |x| chmod(x, 0o6751)),
    ("set an ACL", |x| set(x, ACCESS, &acl([7, 5, 4, 6, 0]))),
    ("touch", |x| set_times(x, libc::UTIME_NOW)),
    ("link", |x| fs::hard_link(x, x.with_file_name("y"))),
];

fn octal(mode: &str) -> u32 {
    u32::from_str_radix(mode, 8).unwrap()
}

#[test]
fn set_id_bits_are_cleared_alike() {
    let prepare = |x: &Path, mode: &&str| {
        fs::write(x, "content").unwrap();
        hand_over(x, octal(mode));
    };
    compare(&["6777", "6767", "4755", "2664", "640"], prepare, &CHANGES);
}

#[test]
fn file_capabilities_are_cleared_alike() {
    let prepare = |x: &Path, mode: &&str| {
        fs::write(x, "content").unwrap();
        hand_over(x, octal(mode));
        set(x, "security.capability", &CAPABILITY).unwrap();
    };
    compare(&["777", "755"], prepare, &CHANGES);
}

#[test]
fn access_acls_are_enforced_alike() {
    let prepare = |x: &Path, permissions: &[u16; 5]| {
        fs::write(x, "content").unwrap();
        hand_over(x, 0o2600);
        set(x, ACCESS, &acl(*permissions)).unwrap();
    };
    compare(&[[6, 6, 0, 6, 0], [6, 6, 6, 4, 0], [4, 0, 4, 7, 6]], prepare, &CHANGES);
}

#[test]
fn directories_hand_down_groups_and_acls_alike() {
    let prepare = |x: &Path, (mode, default): &(&str, Option<[u16; 5]>)| {
        fs::create_dir_all(x.join("directory")).unwrap();
        fs::write(x.join("theirs"), "").unwrap();
        chown(x.join("theirs"), Some(1002), None).unwrap();
        hand_over(x, octal(mode));
        default.inspect(|default| set(x, DEFAULT, &acl(*default)).unwrap());
    };
    let cases = [
        ("777", None),
        ("2777", None),
        ("1777", None),
        ("750", None),
        ("2777", Some([7, 7, 5, 7, 5])),
        ("3773", Some([5, 6, 0, 4, 0])),
    ];
    fn create(x: &Path, mode: u32) -> io::Result<()> {
        let mut options = File::options();
        options.write(true).create_new(true).mode(mode);
        options.open(x.join("new")).map(drop)
    }
    fn rename(x: &Path, to: &str, flags: RenameFlags) -> io::Result<()> {
        Ok(renameat_with(CWD, x.join("theirs"), CWD, x.join(to), flags)?)
    }
    let actions: [Action; 18] = [
        ("create", |x| create(x, 0o666)),
        ("create set-id", |x| create(x, 0o6775)),
        ("mkdir", |x| fs::DirBuilder::new().mode(0o7777).recursive(true).create(x.join("a/b"))),
        ("mkfifo", |x| Ok(mknodat(CWD, x.join("new"), FileType::Fifo, 0o2676.into(), 0)?)),
        ("mknod", |x| {
            Ok(mknodat(
                CWD,
                x.join("new"),
                FileType::BlockDevice,
                0o660.into(),
                rustix::fs::makedev(4000, 1_000_000),
            )?)
        }),
        ("symlink", |x| symlink("anywhere", x.join("new"))),
        ("tmpfile", |x| {
            let mut options = File::options();
            let file = options.write(true).custom_flags(libc::O_TMPFILE).mode(0o2676).open(x)?;
            let path = format!("/proc/thread-self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&file));
            Ok(rustix::fs::linkat(CWD, path, CWD, x.join("new"), AtFlags::SYMLINK_FOLLOW)?)
        }),
        ("list", |x| fs::read_dir(x).map(drop)),
        ("unlink", |x| fs::remove_file(x.join("theirs"))),
        ("rmdir", |x| fs::remove_dir(x.join("directory"))),
        ("rename", |x| rename(x, "../moved", RenameFlags::empty())),
        ("rename over", |x| rename(x, "directory", RenameFlags::NOREPLACE)),
        ("exchange", |x| rename(x, "directory", RenameFlags::EXCHANGE)),
        ("chown to nothing", |x| chown(x, None, None)),
        ("chgrp", |x| chown(x, None, Some(601))),
        ("chmod", |x| chmod(x, 0o2750)),
        ("set an ACL", |x| set(x, ACCESS, &acl([7, 5, 4, 6, 0]))),
        ("drop the default", |x| Ok(lremovexattr(x, DEFAULT)?)),
    ];
    compare(&cases, prepare, &actions);
}

#[test]
fn extended_attributes_answer_alike() {
    const NAMES: [&str; 11] = [
        "user.old",
        "user.new",
        "trusted.old",
        "security.old",
        "system.other",
        "other.name",
        "user.",
        "trusted.",
        "user",
        ACCESS,
        DEFAULT,
    ];
    /// Makes a call for each name, and hands all the answers back as the text of an error.
    fn each<T: std::fmt::Debug>(call: impl Fn(&str) -> T) -> io::Result<()> {
        Err(io::Error::other(format!("{:?}", NAMES.map(call))))
    }
    fn set_each(x: &Path, flags: XattrFlags) -> io::Result<()> {
        each(|name| errno(lsetxattr(x, name, &acl([7, 5, 4, 6, 0]), flags)))
    }
    let prepare = |x: &Path, kind: &&str| {
        match *kind {
            "file" => fs::write(x, "").unwrap(),
            "sticky" => fs::create_dir(x).unwrap(),
            "fifo" => mknodat(CWD, x, FileType::Fifo, 0.into(), 0).unwrap(),
            _ => symlink("anywhere", x).unwrap(),
        }
        if *kind != "symlink" {
            hand_over(x, 0o1774);
        }
        if matches!(*kind, "file" | "sticky") {
            set(x, "user.old", b"u").unwrap();
        }
        set(x, "trusted.old", b"t").unwrap();
        set(x, "security.old", b"s").unwrap();
    };
    let actions: [Action; 9] = [
        ("get", |x| each(|name| get(x, name))),
        ("get the size", |x| each(|name| lgetxattr(x, name, &mut [0; 0]))),
        ("list", |x| Err(io::Error::other(names(x).join(" ")))),
        ("set", |x| set_each(x, XattrFlags::empty())),
        ("create", |x| set_each(x, XattrFlags::CREATE)),
        ("replace", |x| set_each(x, XattrFlags::REPLACE)),
        ("create and replace", |x| set_each(x, XattrFlags::CREATE | XattrFlags::REPLACE)),
        ("set to nothing", |x| each(|name| errno(set(x, name, b"")))),
        ("remove", |x| each(|name| errno(lremovexattr(x, name)))),
    ];
    compare(&["file", "sticky", "fifo", "symlink"], prepare, &actions);
}
