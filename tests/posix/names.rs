//! Names, inodes and their attributes.

use std::collections::BTreeSet;
use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt, OpenOptionsExt, symlink};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, RenameFlags, Timespec, Timestamps, XattrFlags, getxattr, renameat_with, setxattr,
    statfs, utimensat,
};

use crate::common::*;

fn listing(directory: &Path) -> Vec<Vec<u8>> {
    let entries = fs::read_dir(directory).unwrap();
    entries.map(|entry| entry.unwrap().file_name().as_bytes().to_vec()).collect()
}

fn inodes_in_use(rig: &Rig) -> u64 {
    let counts = statfs(&rig.mnt).unwrap();
    counts.f_files - counts.f_ffree
}

#[test]
fn a_name_is_any_bytes_up_to_255() {
    let rig = mounted_with("");
    let bytes = (1..=255).filter(|byte| *byte != b'/');
    let mut names: Vec<Vec<u8>> = bytes.clone().map(|byte| vec![byte; 255]).collect();
    names.extend([bytes.collect(), "é".into(), "e\u{301}".into(), "É".into()]);
    for name in &names {
        fs::write(rig.path(OsStr::from_bytes(name)), name).unwrap();
    }
    let too_long = rig.path("x".repeat(256));
    assert_eq!(errno(File::create(too_long)), Some(libc::ENAMETOOLONG));
    rig.remount("");
    assert_eq!(listing(&rig.mnt), names);
    for name in &names {
        assert_eq!(&fs::read(rig.path(OsStr::from_bytes(name))).unwrap(), name);
    }
}

#[test]
fn every_kind_of_file_works_and_keeps_its_inode_number() {
    let rig = mounted_with("dev");
    sh(
        &rig.mnt,
        "mkdir dir; echo text > file; ln file dir/link; mkfifo fifo; mknod zero c 1 5; mknod block b 4000 70000",
    );
    let target = "t".repeat(4095);
    symlink(&target, rig.path("symlink")).unwrap();
    let listener = UnixListener::bind(rig.path("socket")).unwrap();
    UnixStream::connect(rig.path("socket")).unwrap().write_all(b"hello").unwrap();
    assert_eq!(io::read_to_string(listener.accept().unwrap().0).unwrap(), "hello");
    drop(listener);

    let describe = || sh(&rig.mnt, "stat -c '%n %F %h %t:%T %i %y %z' . * dir/*");
    let before = describe();
    rig.remount("dev");
    assert_eq!(describe(), before);
    assert_eq!(
        sh(&rig.mnt, "LC_ALL=C stat -c '%F %h %t:%T' . block dir fifo file socket symlink zero"),
        "directory 3 0:0\nblock special file 1 fa0:11170\ndirectory 2 0:0\nfifo 1 0:0\nregular file 2 0:0\n\
         socket 1 0:0\nsymbolic link 1 0:0\ncharacter special file 1 1:5\n"
    );
    for entry in fs::read_dir(&rig.mnt).unwrap().map(Result::unwrap) {
        let found = entry.metadata().unwrap();
        assert_eq!((entry.ino(), entry.file_type().unwrap()), (found.ino(), found.file_type()));
    }
    assert_eq!(fs::read_link(rig.path("symlink")).unwrap(), Path::new(&target));
    assert_eq!(
        sh(
            &rig.mnt,
            "echo piped > fifo & cat fifo; head -c 2 zero; echo more >> file; rm file; cat dir/link"
        ),
        "piped\n\0\0text\nmore\n"
    );
}

#[test]
fn a_file_has_at_most_65000_links() {
    let rig = mounted_with("");
    fs::write(rig.path("0"), "").unwrap();
    let link = |number: u32| fs::hard_link(rig.path("0"), rig.path(number.to_string()));
    (1..65_000).for_each(|number| link(number).unwrap());
    assert_eq!(errno(link(65_000)), Some(libc::EMLINK));
    assert_eq!(fs::metadata(rig.path("0")).unwrap().nlink(), 65_000);
}

#[test]
fn times_keep_their_nanoseconds_before_1970_too() {
    let rig = mounted_with("");
    let times = [
        (0, 1),
        (-1, 999_999_999),
        (-2_000_000_000, 5),
        (1 << 40, 123_456_789),
        (i64::MIN + 1, 1),
        (i64::MAX - 1, 1),
    ];
    for (tv_sec, tv_nsec) in times {
        let path = rig.path(tv_sec.to_string());
        fs::write(&path, "").unwrap();
        let time = Timespec { tv_sec, tv_nsec };
        let both = Timestamps { last_access: time, last_modification: time };
        utimensat(CWD, &path, &both, AtFlags::empty()).unwrap();
    }
    rig.remount("");
    for time in times {
        let found = fs::metadata(rig.path(time.0.to_string())).unwrap();
        assert_eq!(
            [(found.atime(), found.atime_nsec()), (found.mtime(), found.mtime_nsec())],
            [time; 2]
        );
    }
}

#[test]
fn a_read_updates_an_old_access_time_unless_told_not_to() {
    let rig = mounted_with("");
    sh(&rig.mnt, "echo text > file; touch -d @1000 file");
    let after_a_read = |options| {
        rig.remount(options);
        fs::read(rig.path("file")).unwrap();
        fs::metadata(rig.path("file")).unwrap().atime()
    };
    assert_eq!(after_a_read("noatime"), 1000);
    assert!(after_a_read("") > 1000);
}

#[test]
fn extended_attributes_hold_up_to_their_limits() {
    let rig = mounted_with("");
    let file = rig.path("file");
    fs::write(&file, "").unwrap();
    let name = |index: u64| format!("user.{index:0250}");
    let set = |index| setxattr(&file, name(index), &noise(index, 64 * KIB), XattrFlags::empty());
    (0..15).for_each(|index| set(index).unwrap());
    assert_eq!(errno(set(15)), Some(libc::ENOSPC));
    rig.remount("");
    let mut value = vec![0; 64 * KIB];
    for index in 0..15 {
        assert_eq!(getxattr(&file, name(index), &mut value[..]), Ok(64 * KIB));
        assert!(value == noise(index, 64 * KIB));
    }
    assert_eq!(errno(getxattr(&file, name(0), &mut value[..100])), Some(libc::ERANGE));
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let rig = mounted_with("");
    sh(&rig.mnt, "mkdir -p a/dir b; echo inner > a/dir/inner; echo file > b/file");
    let rename =
        |from, to, flags| errno(renameat_with(CWD, rig.path(from), CWD, rig.path(to), flags));
    assert_eq!(rename("b/file", "a/dir/inner", RenameFlags::NOREPLACE), Some(libc::EEXIST));
    assert_eq!(rename("b/file", "b/none", RenameFlags::EXCHANGE), Some(libc::ENOENT));
    let both = RenameFlags::WHITEOUT | RenameFlags::EXCHANGE;
    assert_eq!(rename("b/file", "a/dir/inner", both), Some(libc::EINVAL));
    assert_eq!(rename("b/file", "b/other", RenameFlags::NOREPLACE), None);
    assert_eq!(rename("a/dir", "b/other", RenameFlags::EXCHANGE), None);
    rig.remount("");
    assert_eq!(
        sh(&rig.mnt, "cat a/dir b/other/inner; stat -c %h a b; ls b"),
        "file\ninner\n2\n3\nother\n"
    );
}

#[test]
fn open_files_outlive_their_names_and_are_reclaimed_after_close_or_a_crash() {
    let rig = mounted_with("");
    for crash in [false, true] {
        write_noise(&rig.path("unlinked"), 0, MIB);
        write_noise(&rig.path("replaced"), 0, MIB);
        let mut options = File::options();
        let nameless = options.read(true).write(true).custom_flags(libc::O_TMPFILE).open(&rig.mnt);
        let files = [open(rig.path("unlinked")), open(rig.path("replaced")), nameless.unwrap()];
        files[2].write_all_at(&noise(0, MIB), 0).unwrap();
        sh(&rig.mnt, "rm unlinked; touch new; mv new replaced; rm replaced");
        assert!(listing(&rig.mnt).is_empty());
        for mut file in &files {
            file.write_all_at(&noise(1, 4 * MIB), MIB as u64).unwrap();
            file.sync_all().unwrap();
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).unwrap();
            assert!(bytes == [noise(0, MIB), noise(1, 4 * MIB)].concat());
            assert_eq!(file.metadata().unwrap().nlink(), 0);
        }
        assert!(shard_bytes(&rig) > 15 * MIB as u64);
        if crash {
            rig.kill();
            drop(files);
            detach(&rig.mnt);
            rig.mount("");
        } else {
            drop(files);
        }
        wait_until("the files are reclaimed", || {
            shard_bytes(&rig) == 0 && inodes_in_use(&rig) == 1
        });
    }
}

#[test]
fn a_listing_neither_skips_nor_repeats_while_entries_come_and_go() {
    let rig = mounted_with("");
    let name = |kind: &str, index: usize| rig.path(format!("{kind}{index:060}"));
    for index in 0..1500 {
        fs::write(name("stays", index), "").unwrap();
        fs::write(name("goes", index), "").unwrap();
    }
    let mut seen = BTreeSet::new();
    for (step, entry) in fs::read_dir(&rig.mnt).unwrap().enumerate() {
        assert!(seen.insert(entry.unwrap().path()), "a name came twice");
        if step < 1500 {
            let index = step * 7 % 1500;
            fs::write(name("comes", step), "").unwrap();
            if step % 2 == 0 {
                fs::remove_file(name("goes", index)).unwrap();
            } else {
                fs::rename(name("goes", index), name("stays", index)).unwrap();
            }
        }
    }
    assert!((0..1500).all(|index| seen.contains(&name("stays", index))));
    assert_eq!(listing(&rig.mnt).len(), 3000);
}

#[test]
fn a_place_in_a_listing_holds_over_a_remount() {
    let rig = mounted_with("");
    sh(&rig.mnt, "touch a b c d");
    let list = || rustix::fs::Dir::new(File::open(&rig.mnt).unwrap()).unwrap();
    let after_b =
        list().map(Result::unwrap).find(|entry| entry.file_name() == c"b").unwrap().offset();
    sh(&rig.mnt, "rm a b");
    rig.remount("");
    let mut resumed = list();
    resumed.seek(after_b).unwrap();
    let rest: Vec<CString> = resumed.map(|entry| entry.unwrap().file_name().into()).collect();
    assert_eq!(rest, [c"c", c"d"]);
}

#[test]
fn file_handles_hold_over_a_remount_and_go_stale_with_their_file() {
    let rig = mounted_with("");
    sh(&rig.mnt, "mkdir -p a/b/c; echo kept > a/kept; echo gone > gone");
    let [root, directory, kept, gone] =
        ["", "a/b/c", "a/kept", "gone"].map(|name| Handle::of(&rig.path(name)));
    sh(&rig.mnt, "mv a/kept a/b/moved; mv a z; rm gone; echo other > gone");
    rig.remount("");
    assert_eq!(io::read_to_string(kept.open(&rig).unwrap()).unwrap(), "kept\n");
    assert_eq!(errno(gone.open(&rig)), Some(libc::ESTALE));
    // The kernel must find its way up from a directory that it knows only by handle.
    for (handle, path) in [(directory, rig.path("z/b/c")), (root, rig.mnt.clone())] {
        let opened = handle.open(&rig).unwrap();
        assert_eq!(
            fs::read_link(format!("/proc/thread-self/fd/{}", opened.as_raw_fd())).unwrap(),
            path
        );
    }

    // A crash may undo a file, whose number the next file then gets.
    fs::write(rig.path("undone"), "").unwrap();
    let undone = Handle::of(&rig.path("undone"));
    rig.kill();
    detach(&rig.mnt);
    rig.mount("");
    sh(&rig.mnt, "touch next; rm -f undone");
    assert_eq!(errno(undone.open(&rig)), Some(libc::ESTALE));
}

#[test]
fn a_directory_shows_each_change_although_others_look_at_it_meanwhile() {
    let rig = mounted_with("");
    let directory = File::open(&rig.mnt).unwrap();
    let fresh = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
    let look =
        || rustix::fs::statx(&directory, "", fresh, rustix::fs::StatxFlags::BASIC_STATS).unwrap();
    for made in 1..=3000 {
        std::thread::scope(|scope| {
            scope.spawn(look);
            scope.spawn(|| fs::create_dir(rig.path(made.to_string())).unwrap());
            scope.spawn(look);
        });
        assert_eq!(directory.metadata().unwrap().nlink(), 2 + made);
    }
}
