//! The frozen pools of format 2.

use std::collections::BTreeSet;
use std::fs;

use twox_hash::XxHash3_64;

use crate::common::{Rig, key_file};
use crate::frozen::Frozen;
use crate::spec::{Bucket, Reading};

const CORE: u64 = 0;
const RING: u64 = 1;

/// Decodes from the parity as it was frozen, before anything can have rewritten it.
fn assert_opens_and_lives_on(frozen: &Frozen, parity: usize) {
    let mut pool = frozen.thaw();
    pool.mount("ro", &Vec::from_iter(0..parity));
    pool.rig.unmount();
    pool.assert_lives_on(parity);
}

fn has_snapshots(reading: &Reading) -> bool {
    reading.tables.is_superset(&(20..=29).collect())
}

#[test]
fn the_core_layout_with_lz4_and_snapshots() {
    let frozen = Frozen::named("format-2-core");
    for disk in frozen.decode() {
        assert_eq!((disk.version, disk.features), (2, 0b11));
        assert!(has_snapshots(&disk) && disk.tables.contains(&30));
        assert_eq!(disk.shapes, BTreeSet::from([(CORE, 5)]));
    }
    assert_opens_and_lives_on(&frozen, 2);
}

#[test]
fn the_ring_layout_with_zstd_and_snapshots_encrypted_and_crashed() {
    let frozen = Frozen::named("format-2-ring");
    let disks = frozen.decode();
    let newest = Reading::newest(&disks);
    assert_eq!((newest.version, newest.features), (2, 0b1111));
    assert!(has_snapshots(newest) && newest.tables.contains(&30));
    assert_eq!(newest.shapes, BTreeSet::from([(RING, 5)]));
    assert_eq!(newest.journal_cases, BTreeSet::from([0, 1, 2]));
    assert_opens_and_lives_on(&frozen, 2);
}

#[test]
fn metadata_only_disks_that_alone_have_the_last_commit() {
    let frozen = Frozen::named("format-2-metadata-only");
    let disks = frozen.decode();
    let newest = Reading::newest(&disks);
    assert_eq!((newest.version, newest.features), (2, 0b10001));
    assert_eq!([&newest.metadata_only, &newest.quick], [&[3, 4]; 2]);
    let is_ahead = disks.iter().map(|disk| disk.progress == newest.progress);
    assert_eq!(Vec::from_iter(is_ahead), [false, false, false, true, true]);
    assert_opens_and_lives_on(&frozen, 1);
}

#[test]
fn buckets_at_another_address_with_snapshots() {
    let frozen = Frozen::named("format-2-buckets");
    for (disk, objects) in frozen.decode().iter().zip(&frozen.disks) {
        assert_eq!((disk.version, disk.features), (2, 0b1001));
        assert!(has_snapshots(disk) && disk.tables.contains(&19));
        assert_eq!(disk.shapes, BTreeSet::from([(RING, 4)]));
        assert!(Bucket::at(objects).unwrap().is_released);
    }
    assert_opens_and_lives_on(&frozen, 1);
}

/// That release refuses a disk as "newer" only if it finds this envelope, with a version other than
/// 1. It would take any other label for a damaged one, and write over it.
#[test]
fn every_label_has_the_envelope_by_which_the_first_release_refuses_it() {
    for flags in ["", "--layout ring", "--encrypt --key-file"] {
        let rig = Rig::blank(3);
        let key = flags.contains("key").then(|| key_file(&rig, "key"));
        rig.init(&Vec::from_iter(flags.split_whitespace().chain(key.as_deref())));
        let unlock = key.map_or(String::new(), |key| format!(",key_file={key}"));
        rig.mount(&format!("compression=lz4{unlock}"));
        let added = rig.top.join("added");
        assert_eq!(rig.change(&["add", "--metadata-only"], &[&added]).0, 0);
        rig.unmount();
        for disk in rig.disks.iter().chain([&added]) {
            for name in ["detfs.label.0", "detfs.label.1"] {
                let label = fs::read(disk.join(name)).unwrap();
                let (checksum, rest) = label.strip_prefix(b"detfs\0\r\n").unwrap().split_at(8);
                assert_eq!(checksum, XxHash3_64::oneshot(rest).to_le_bytes());
                assert!(rest.starts_with(&[2, 0, 0, 0]) && label.len() <= 1 << 20);
            }
        }
    }
}
