//! `detfs::Pool` and the code's helpers, as a program uses them.

mod common;

use std::borrow::Cow;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;

use common::{DETFS, MIB, Rig, command, noise, sh, shards_of, succeed, wait_until};
use detfs::Pool;
use detfs::code::{Code, Error, Geometry};
use detfs::status::{DiskState, PoolState, Status};
use serde_json::Value;

fn create(rig: &Rig) -> Pool {
    Pool::create(&rig.disks, Geometry::from_width_and_parity(rig.disks.len(), 2).unwrap()).unwrap()
}

fn reopen(rig: &Rig, pool: Pool) -> Pool {
    pool.close().unwrap();
    Pool::open(&rig.disks).unwrap()
}

fn read(pool: &Pool, path: &str) -> Vec<u8> {
    let mut bytes = vec![0; pool.metadata(path).unwrap().size as usize + 1];
    let length = pool.read_at(path, &mut bytes, 0).unwrap();
    bytes.truncate(length);
    bytes
}

#[track_caller]
fn failure<T: std::fmt::Debug>(result: io::Result<T>) -> ErrorKind {
    result.unwrap_err().kind()
}

/// The status once no work is under way.
fn settled(pool: &Pool) -> Status {
    let mut status = pool.status();
    wait_until("the pool has settled", || {
        status = pool.status();
        status.state != PoolState::Repairing && status.progress.is_none()
    });
    status
}

/// The paths of all the keys in a JSON value.
fn keys(value: &Value) -> Vec<String> {
    let below = |(key, value): (&String, _)| -> Vec<String> {
        keys(value).iter().map(|rest| format!("{key}.{rest}")).chain([key.clone()]).collect()
    };
    match value {
        Value::Object(fields) => fields.iter().flat_map(below).collect(),
        Value::Array(items) => items.iter().flat_map(keys).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn metadata_is_what_a_mount_shows() {
    let rig = Rig::blank(4).with_mounted_pool("");
    sh(
        &rig.mnt,
        "mkdir folder; cd folder; echo text >file; ln file twin; ln -s file link; mkfifo pipe
        chown 12:34 file; chmod 640 file; touch -a -d @1.5 file; touch -m -d @-7.25 file",
    );
    let paths = ["", "folder", "folder/file", "folder/link", "folder/pipe"];
    let shown = paths.map(|path| fs::symlink_metadata(rig.path(path)).unwrap());
    rig.unmount();

    let pool = Pool::open(&rig.disks).unwrap();
    for (path, stat) in paths.iter().zip(shown) {
        let it = pool.metadata(path).unwrap();
        assert_eq!(
            (it.inode, it.mode, it.uid, it.gid, it.links),
            (stat.ino(), stat.mode(), stat.uid(), stat.gid(), stat.nlink())
        );
        assert_eq!(
            (it.is_file(), it.is_dir(), it.is_symlink()),
            (stat.is_file(), stat.is_dir(), stat.is_symlink())
        );
        assert_eq!(
            (it.accessed, it.modified),
            (stat.accessed().unwrap(), stat.modified().unwrap())
        );
        let changed = it.changed.duration_since(std::time::UNIX_EPOCH).unwrap();
        assert_eq!(
            changed,
            std::time::Duration::new(stat.ctime() as u64, stat.ctime_nsec() as u32)
        );
    }
    assert_eq!(paths.map(|path| pool.metadata(path).unwrap().size), [1, 4, 5, 4, 0]);
    assert_eq!(failure(pool.metadata("absent")), ErrorKind::NotFound);
    assert_eq!(failure(pool.metadata("folder/file/below")), ErrorKind::NotADirectory);
    assert_eq!(failure(pool.truncate("folder/link", 0)), ErrorKind::InvalidInput);
}

#[test]
fn truncate_cuts_a_file_and_grows_it_with_zeros() {
    let rig = Rig::blank(4);
    let (pool, mut data) = (create(&rig), noise(1, MIB));
    pool.write_at("file", &data, 0).unwrap();
    for length in [5000, 70_000] {
        pool.truncate("file", length as u64).unwrap();
        data.resize(length, 0);
        assert!(read(&pool, "file") == data);
    }
    assert_eq!(failure(pool.truncate("file", u64::MAX)), ErrorKind::FileTooLarge);
    assert_eq!(failure(pool.truncate("absent", 0)), ErrorKind::NotFound);
    assert_eq!(failure(pool.truncate("/", 0)), ErrorKind::IsADirectory);

    let pool = reopen(&rig, pool);
    assert!(read(&pool, "file") == data);
    assert_eq!(pool.list("/").unwrap(), ["file"]);
}

#[test]
fn rename_moves_and_replaces_as_the_system_call_does() {
    let rig = Rig::blank(4);
    let pool = create(&rig);
    for directory in ["a", "a/inner", "empty"] {
        pool.create_directory(directory).unwrap();
    }
    pool.write_at("a/file", b"old", 0).unwrap();
    pool.write_at("draft", b"newer", 0).unwrap();
    for (from, to, kind) in [
        ("absent", "draft", ErrorKind::NotFound),
        ("draft", "absent/file", ErrorKind::NotFound),
        ("draft", "a/file/below", ErrorKind::NotADirectory),
        ("draft", "empty", ErrorKind::IsADirectory),
        ("empty", "draft", ErrorKind::NotADirectory),
        ("empty", "a", ErrorKind::DirectoryNotEmpty),
        ("a", "a/inner/a", ErrorKind::InvalidInput),
        ("/", "b", ErrorKind::InvalidInput),
        ("draft", "a/..", ErrorKind::InvalidInput),
        ("draft", "nul\0", ErrorKind::InvalidInput),
        ("draft", &"x".repeat(256), ErrorKind::InvalidFilename),
    ] {
        assert_eq!(failure(pool.rename(from, to)), kind, "{from} to {to}");
    }
    assert_eq!(pool.list("/").unwrap(), ["a", "empty", "draft"]);

    let inode = pool.metadata("draft").unwrap().inode;
    pool.rename("draft", "/draft").unwrap();
    pool.rename("draft", "a/file").unwrap();
    pool.rename("a", "empty").unwrap();
    let pool = reopen(&rig, pool);
    assert_eq!(pool.list("/").unwrap(), ["empty"]);
    assert_eq!(read(&pool, "empty/file"), b"newer");
    assert_eq!(pool.metadata("empty/file").unwrap().inode, inode);
}

#[test]
fn status_and_repair_have_the_keys_and_facts_of_the_json() {
    let rig = Rig::on_tmpfs(&[64; 4]);
    let pool = create(&rig);
    pool.write_at("file", &noise(1, MIB), 0).unwrap();
    pool.close().unwrap();
    assert_eq!(rig.json("scrub").0, 0);
    let (mut printed, repaired) = (rig.status(), rig.json("repair").1);
    printed.as_object_mut().unwrap().remove("mountpoint").unwrap();

    let pool = Pool::open(&rig.disks).unwrap();
    let status = settled(&pool);
    assert_eq!((status.state, status.tolerance), (PoolState::Healthy, 2));
    assert_eq!((status.width, status.parity, status.mode), (4, 2, 2));
    assert_eq!(status.bytes_stored, MIB as u64);
    let mut status = serde_json::to_value(status).unwrap();
    assert_eq!(keys(&status), keys(&printed));
    // Opening a pool writes to its disks, and a command that only looks says that it is read-only.
    for json in [&mut status, &mut printed] {
        for key in ["read_only", "bytes_total", "bytes_free"] {
            json[key].take();
        }
        for disk in json["disks"].as_array_mut().unwrap() {
            disk["bytes_free"].take();
        }
    }
    assert_eq!(status, printed);
    assert_eq!(serde_json::to_value(pool.repair().unwrap()).unwrap(), repaired);
}

#[test]
fn repair_rebuilds_lost_disks_so_that_others_may_go() {
    let rig = Rig::blank(6);
    let (pool, data) = (create(&rig), noise(1, 2 * MIB));
    pool.write_at("file", &data, 0).unwrap();
    pool.close().unwrap();

    let pool = Pool::open(&rig.disks[1..]).unwrap();
    assert_eq!(pool.repair().unwrap().state, PoolState::Degraded);
    let status = settled(&pool);
    assert_eq!((status.state, status.tolerance), (PoolState::Degraded, 1));
    let away = status.disks.iter().filter(|disk| disk.state == DiskState::Missing);
    assert_eq!(away.map(|disk| &disk.path).collect::<Vec<_>>(), [rig.disks[0].to_str().unwrap()]);
    assert!(!status.advice.is_empty());
    pool.close().unwrap();

    rig.delete_disk(0);
    rig.delete_disk(1);
    let pool = Pool::open(&rig.disks).unwrap();
    let report = pool.repair().unwrap();
    assert_eq!((report.state, report.unrecoverable_files.len()), (PoolState::Healthy, 0));
    // The background may have done some of the work before the call.
    let total = pool.status().repaired;
    assert!(total.bytes_rebuilt > 0 && total.bytes_rebuilt >= report.traffic.bytes_rebuilt);
    assert!(total.bytes_collected < total.bytes_read_reed_solomon, "{total:?}");
    pool.close().unwrap();

    assert!(read(&Pool::open(&rig.disks[..4]).unwrap(), "file") == data);
}

#[test]
fn repair_names_the_files_that_are_past_saving() {
    let rig = Rig::blank(4);
    let pool = create(&rig);
    pool.write_at("two\nlines", &noise(1, MIB), 0).unwrap();
    pool.close().unwrap();
    for shard in rig.disks[..3].iter().flat_map(|disk| shards_of(disk)) {
        fs::remove_file(shard).unwrap();
    }
    let pool = Pool::open(&rig.disks).unwrap();
    let report = pool.repair().unwrap();
    assert_eq!(report.state, PoolState::Damaged);
    assert_eq!(report.unrecoverable_files, ["/two\\x0alines"]);
    assert_eq!(pool.status().damaged_files, report.unrecoverable_files);
}

#[test]
fn a_pool_without_a_majority_says_so_and_takes_no_change() {
    let rig = Rig::blank(3);
    let pool = create(&rig);
    pool.write_at("file", b"kept", 0).unwrap();
    pool.close().unwrap();

    let pool = Pool::open(&rig.disks[2..]).unwrap();
    assert!(pool.status().read_only);
    assert_eq!(failure(pool.truncate("file", 0)), ErrorKind::ReadOnlyFilesystem);
    assert_eq!(failure(pool.rename("file", "other")), ErrorKind::ReadOnlyFilesystem);
    assert!(pool.repair().unwrap_err().to_string().contains("no majority"));
    assert_eq!(read(&pool, "file"), b"kept");
}

#[test]
fn padded_data_of_any_length_comes_back() {
    let code = Code::new(Geometry::new(6, 4, 2).unwrap());
    for length in 0..=61 {
        let data = noise(length as u64, length);
        let padded = code.pad(&data);
        assert_eq!(padded.len(), length.div_ceil(20) * 20);
        assert_eq!(matches!(padded, Cow::Borrowed(_)), length % 20 == 0);
        let shards = code.encode(&padded).unwrap();
        let recovered = code.recover(&[2, 3, 4, 5].map(|node| (node, &shards[node]))).unwrap();
        assert_eq!(recovered[..length], data);
        assert!(recovered[length..].iter().all(|byte| *byte == 0));
    }
}

#[test]
fn a_width_and_a_parity_name_the_geometry_that_init_makes() {
    for (width, parity, mode) in [(2, 1, 1), (3, 1, 2), (6, 2, 2), (7, 2, 3), (17, 2, 2)] {
        let geometry = Geometry::from_width_and_parity(width, parity).unwrap();
        assert_eq!(Ok(geometry), Geometry::new(width, width - parity, mode));
        let rig = Rig::blank(width);
        let flags = [format!("--width={width}"), format!("--parity={parity}")];
        succeed(command(DETFS).arg("init").args(flags).args(&rig.disks));
        assert_eq!(rig.status()["mode"], mode);
    }
}

#[test]
fn every_width_and_parity_is_taken_or_refused_for_its_reason() {
    let numbers = || (0..=66).chain([usize::MAX]);
    for (width, parity) in numbers().flat_map(|width| numbers().map(move |other| (width, other))) {
        let expected = if parity == 0 || parity >= width {
            Err(Error::NoSuchParity { width, parity })
        } else if width > 64 {
            Err(Error::TooManyNodes { n: width })
        } else {
            Ok((width, parity))
        };
        let geometry = Geometry::from_width_and_parity(width, parity);
        assert_eq!(geometry.map(|geometry| (geometry.n(), geometry.parity())), expected);
    }
    let six = Geometry::from_width_and_parity(6, 2).unwrap();
    assert_eq!(six.with_mode(4), Geometry::new(6, 4, 4));
    assert_eq!(six.with_mode(5), Err(Error::NoSuchMode { d: 4, m: 5 }));
}

#[test]
fn an_encrypted_pool_takes_metadata_only_disks() {
    let rig = Rig::blank(4);
    let geometry = Geometry::from_width_and_parity(2, 1).unwrap();
    let pool = Pool::create_encrypted(&rig.disks[..2], geometry, b"a long secret").unwrap();
    rig.disks[2..].iter().for_each(|disk| pool.add_metadata_only(disk).unwrap());
    pool.write_at("file", b"content", 0).unwrap();
    pool.sync().unwrap();
    pool.close().unwrap();

    let pool = Pool::open_encrypted(&rig.disks, b"a long secret").unwrap();
    assert_eq!(read(&pool, "file"), b"content");
    let status = settled(&pool);
    let kinds: Vec<bool> = status.disks.iter().map(|disk| disk.metadata_only).collect();
    assert_eq!(kinds, [false, false, true, true]);
    assert!(status.quick_fsync && status.state == PoolState::Healthy);
}
