//! A pool written by a release opens whole, for good. If a change breaks this, the change is wrong.

mod buckets;
#[path = "../common/mod.rs"]
mod common;
mod format_2;
mod frozen;
mod migration;
mod spec;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;

use common::{Rig, command, sh, succeed};
use spec::Reading;

const FROZEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1");

fn content(seed: usize, length: usize) -> Vec<u8> {
    (0..length).map(|at| (at * 31 + at / 251 + seed) as u8).collect()
}

fn thaw() -> Rig {
    let rig = Rig::blank(6);
    succeed(command("cp").arg("-rT").arg(FROZEN).arg(&rig.top));
    rig
}

fn assert_whole(rig: &Rig) {
    let names = |directory| fs::read_dir(rig.path(directory)).unwrap().count();
    assert_eq!((names(""), names("many")), (10, 99));
    for number in (0..100).filter(|number| *number != 98) {
        assert_eq!(fs::read(rig.path(format!("many/{number}"))).unwrap(), content(number, number));
    }
    assert_eq!(fs::read(rig.path("paged")).unwrap(), content(1, 20 * 4096));
    assert_eq!(fs::read(rig.path("journalled")).unwrap(), content(2, 6000));

    let mut tail = vec![1; 5010];
    fs::File::open(rig.path("sparse")).unwrap().read_exact_at(&mut tail, (1 << 33) - 10).unwrap();
    assert_eq!(tail, [&[0; 10], &content(1, 5100)[100..]].concat());

    let stat = |name: &str| fs::symlink_metadata(rig.path(name)).unwrap();
    assert_eq!((stat("link").ino(), stat("link").nlink()), (stat("many/99").ino(), 2));
    assert_eq!(fs::read_link(rig.path("symlink")).unwrap(), Path::new("many/1"));
    assert!(stat("fifo").file_type().is_fifo() && stat("socket").file_type().is_socket());
    assert!(
        stat("device").file_type().is_char_device()
            && stat("device").rdev() == rustix::fs::makedev(1, 3)
    );
    assert!(sh(&rig.mnt, "getfacl -n many").contains("default:user:12:r-x"));

    let odd = rig.path(OsStr::from_bytes(b"odd \xff\n"));
    let (stat, mut value) = (fs::metadata(&odd).unwrap(), vec![0; 5000]);
    assert_eq!(
        (stat.uid(), stat.gid(), stat.mode(), stat.mtime(), stat.mtime_nsec()),
        (12, 34, 0o104750, -2, 500_000_000)
    );
    assert_eq!(rustix::fs::getxattr(&odd, "user.long", &mut value[..]), Ok(5000));
    assert_eq!(value, content(7, 5000));
}

#[test]
fn the_frozen_pool_is_as_specified_and_holds_every_kind_of_record() {
    let readings: Vec<Reading> =
        (0..6).map(|disk| Reading::of(&Path::new(FROZEN).join(format!("d{disk}")))).collect();
    let fullest = readings.iter().max_by_key(|reading| reading.journal_cases.len()).unwrap();
    assert_eq!(fullest.version, 1);
    assert_eq!(fullest.tables, (1..=14).collect());
    assert_eq!(fullest.journal_cases, BTreeSet::from([0, 1, 2]));
    assert!(fullest.height > 0);
    assert!(fullest.shards.contains(&4096) && fullest.shards.iter().any(|size| *size < 4096));
}

#[test]
fn it_opens_healthy_and_what_is_written_today_is_as_specified() {
    let rig = thaw();
    rig.mount("");
    assert_whole(&rig);
    let status = rig.wait_state("healthy");
    assert!(status["last_scrub"].is_object());
    assert_eq!(status["disks"][3]["errors"]["checksum"], 1);
    let (code, scrub) = rig.json("scrub");
    assert_eq!((code, &scrub["blocks_healed"]), (0, &0.into()));
    fs::write(rig.path("new"), content(3, 300_000)).unwrap();
    rig.unmount();
    for reading in rig.disks.iter().map(|disk| Reading::of(disk)) {
        assert!(reading.version == 2 && reading.shards.len() >= 3);
        assert_eq!(reading.features, 1, "a pool that uses no other feature has no other flag");
    }
}

#[test]
fn only_a_mount_for_writing_migrates_it_and_a_disk_that_was_away_follows_later() {
    let rig = thaw();
    let versions = || rig.disks.iter().map(|disk| Reading::of(disk).version).collect::<Vec<_>>();
    rig.mount("ro");
    assert_whole(&rig);
    rig.unmount();
    sh(&rig.top, &format!("for disk in d?; do diff -r $disk {FROZEN}/$disk; done"));

    rig.try_mount(&rig.disks[1..], &[], "").unwrap();
    rig.unmount();
    assert_eq!(versions(), [1, 2, 2, 2, 2, 2]);
    rig.mount("");
    rig.wait_state("healthy");
    assert_whole(&rig);
    rig.unmount();
    assert_eq!(versions(), [2; 6]);
}

#[test]
fn it_opens_with_any_two_disks_gone_and_heals() {
    for (one, other) in (0..6).flat_map(|one| (0..one).map(move |other| (one, other))) {
        let rig = thaw();
        rig.delete_disk(one);
        rig.delete_disk(other);
        rig.mount("grace=1h");
        assert_whole(&rig);
        assert_eq!(rig.json("repair").0, 0);
        rig.unmount();
    }
}

#[test]
fn a_pool_of_format_1_takes_snapshots_and_their_records_are_as_specified() {
    let rig = thaw();
    let pool = detfs::Pool::open(&rig.disks).unwrap();
    pool.create_snapshot("old").unwrap();
    pool.write_at("paged", b"new", 5000).unwrap();
    pool.remove("symlink").unwrap();
    pool.close().unwrap();
    rig.mount("");
    assert_eq!(fs::read(rig.path(".snapshots/old/paged")).unwrap(), content(1, 20 * 4096));
    assert_eq!(fs::read_link(rig.path(".snapshots/old/symlink")).unwrap(), Path::new("many/1"));
    rig.unmount();
    assert!(Reading::of(&rig.disks[0]).tables.is_superset(&(20..=29).collect()));
}

#[test]
fn the_second_reader_decodes_compressed_files() {
    let written =
        [common::noise(1, 200_000), common::text(1, 300_000), common::noise(2, 70_000)].concat();
    for compression in ["none", "lz4", "zstd"] {
        let rig = Rig::blank(6).with_mounted_pool(&format!("compression={compression}"));
        fs::write(rig.path("file"), &written).unwrap();
        rig.unmount();
        let disks: Vec<Reading> = rig.disks.iter().map(|disk| Reading::of(disk)).collect();
        assert!(Reading::file(&disks, "file") == written, "{compression}");
        let is_on = compression != "none";
        assert_eq!(disks[0].features, if is_on { 3 } else { 1 });
        assert_eq!([30, 31].map(|table| disks[0].tables.contains(&table)), [is_on; 2]);
    }
}

#[test]
fn the_second_reader_decodes_an_encrypted_pool() {
    let written = [common::noise(1, 200_000), common::text(1, 300_000)].concat();
    for compression in ["none", "zstd"] {
        let rig = Rig::blank(3);
        let key = common::key_file(&rig, "key");
        rig.init(&["--encrypt", "--key-file", &key]);
        rig.mount(&format!("compression={compression},key_file={key}"));
        fs::write(rig.path("file"), &written).unwrap();
        (0..200).for_each(|number| fs::create_dir(rig.path(number.to_string())).unwrap());
        rig.unmount();
        let secret = fs::read_to_string(&key).unwrap();
        let read = |disk: &Path| Reading::with_secret(disk, Some(secret.trim_end().as_bytes()));
        let disks: Vec<Reading> = rig.disks.iter().map(|disk| read(disk)).collect();
        assert!(Reading::file(&disks, "file") == written && disks[0].height > 0, "{compression}");
        assert_eq!(disks[0].features, if compression == "none" { 5 } else { 7 });

        rig.mount(&format!("key_file={key}"));
        fs::write(rig.path("journalled"), &written[..9000]).unwrap();
        fs::File::open(rig.path("journalled")).unwrap().sync_all().unwrap();
        rig.kill();
        let fullest =
            rig.disks.iter().map(|disk| read(disk)).find(|it| it.journal_cases.contains(&2));
        assert!(fullest.is_some(), "no journal holds the data");
    }
}

#[test]
fn the_second_reader_decodes_the_ring_layout() {
    let written = [common::noise(1, 200_000), common::text(1, 300_000)].concat();
    for (count, parity, compression, is_encrypted) in [
        (6, "2", "none", false),
        (9, "3", "lz4", false),
        (5, "2", "zstd", true),
        (4, "1", "none", true),
    ] {
        let rig = Rig::blank(count);
        let key = common::key_file(&rig, "key");
        let encrypt = ["--encrypt", "--key-file", &key];
        let encrypt = if is_encrypted { &encrypt[..] } else { &[] };
        rig.init(&[&["--layout", "ring", "--parity", parity], encrypt].concat());
        let unlock = if is_encrypted { format!(",key_file={key}") } else { String::new() };
        rig.mount(&format!("compression={compression}{unlock}"));
        fs::write(rig.path("file"), &written).unwrap();
        rig.unmount();
        let secret = fs::read_to_string(&key).unwrap();
        let secret = is_encrypted.then_some(secret.trim_end().as_bytes());
        let disks: Vec<_> =
            rig.disks.iter().map(|disk| Reading::with_secret(disk, secret)).collect();
        assert!(Reading::file(&disks, "file") == written, "{count} disks");
        assert_eq!(disks[0].features & 8, 8);
    }
}

#[test]
fn metadata_only_disks_are_as_specified() {
    let rig = Rig::blank(2).with_mounted_pool("");
    let added = ["m0", "m1"].map(|name| rig.top.join(name));
    for disk in &added {
        assert_eq!(rig.change(&["add", "--metadata-only"], &[disk]).0, 0);
    }
    fs::write(rig.path("new"), content(3, 300_000)).unwrap();
    rig.unmount();
    for disk in rig.disks.iter().chain(&added) {
        let reading = Reading::of(disk);
        assert_eq!(reading.features, 17);
        assert_eq!([reading.metadata_only, reading.quick], [[2, 3], [2, 3]]);
        assert_eq!(reading.shards.is_empty(), added.contains(disk));
    }
}
