//! What somebody learns who reads the disks, and achieves who writes to them.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;

use crate::common::*;

const PLANTED: [&str; 7] = [
    "planted-name",
    "planted-content",
    "planted-attribute",
    "planted-value",
    "planted-target",
    "planted-snapshot",
    "planted-only-in-a-snapshot",
];

/// The planted words that any file on the disks holds, or has in its name.
fn found(rig: &Rig) -> BTreeSet<String> {
    let script = format!(
        "{{ find d?; find d? -type f -exec cat {{}} + || true; }} | {{ grep -aoF -e {} || true; }} | sort -u",
        PLANTED.join(" -e ")
    );
    sh(&rig.top, &script).lines().map(Into::into).collect()
}

/// Plants the words, and searches the disks at each stage of the pool's life.
fn search(is_encrypted: bool, compression: &str) {
    let rig = Rig::blank(4);
    let (key, secret) = (key_file(&rig, "key"), format!("{SECRET} key"));
    let mut options = format!("compression={compression}");
    let pool = if is_encrypted {
        options += &format!(",key_file={key}");
        rig.init(&["--encrypt", "--key-file", &key]);
        detfs::Pool::open_encrypted(&rig.disks, secret.as_bytes())
    } else {
        rig.init(&[]);
        detfs::Pool::open(&rig.disks)
    };
    let (pool, old) = (pool.unwrap(), "planted-only-in-a-snapshot ".repeat(9000));
    pool.write_at("old", old.as_bytes(), 0).unwrap();
    pool.create_snapshot("planted-snapshot").unwrap();
    pool.remove("old").unwrap();
    pool.close().unwrap();

    let expected: BTreeSet<String> =
        PLANTED.into_iter().filter(|_| !is_encrypted).map(Into::into).collect();
    let check = |stage| assert_eq!(found(&rig), expected, "{stage}");
    rig.mount(&options);
    let script = "printf 'planted-content %.0s' {1..3000} >planted-name; ln -s planted-target link
        setfattr -n user.planted-attribute -v planted-value planted-name; sync planted-name";
    sh(&rig.mnt, script);
    check("in the journal");
    rig.kill();
    check("after a crash");
    rig.mount(&options);
    check("after recovery");
    rig.remount(&options);
    check("at rest");
    rig.delete_disk(0);
    shards_of(&rig.disks[1])
        .iter()
        .for_each(|shard| flip(shard, fs::metadata(shard).unwrap().len() as usize / 2));
    assert_eq!(rig.json("scrub").0, 0);
    check("after a repair and a scrub");
    assert_eq!(rig.change(&["convert", "--parity", "1"], &[]).0, 0);
    check("after a convert");
    assert_eq!(
        fs::read_to_string(rig.path("planted-name")).unwrap(),
        "planted-content ".repeat(3000)
    );
    assert_eq!(fs::read_to_string(rig.path(".snapshots/planted-snapshot/old")).unwrap(), old);
    assert_eq!(rig.status()["encrypted"], is_encrypted);
}

#[test]
fn the_search_finds_every_word_in_a_pool_that_is_not_encrypted() {
    search(false, "none");
}

#[test]
fn no_file_on_the_disks_shows_a_planted_word() {
    search(true, "none");
    search(true, "lz4");
}

#[test]
fn a_block_with_its_own_tag_in_another_place_is_healed_or_gives_eio() {
    let rig = Rig::blank(3);
    let key = key_file(&rig, "key");
    rig.init(&["--encrypt", "--key-file", &key, "--mode", "2"]);
    let options = format!("key_file={key}");
    rig.mount(&options);
    // That makes symbols of 16 blocks.
    write_noise(&rig.path("file"), 1, 32 * BLOCK);
    let swap_first_blocks = |disk: usize| {
        let shard = shards_of(&rig.disks[disk]).remove(0);
        let mut bytes = fs::read(&shard).unwrap();
        bytes[BLOCK..3 * BLOCK].rotate_left(BLOCK);
        [0, bytes.len() - BLOCK]
            .into_iter()
            .for_each(|table| bytes[table + 64..][..32].rotate_left(16));
        fs::write(shard, bytes).unwrap();
    };
    for disk in 0..3 {
        rig.unmount();
        let before = shard_prints(&rig);
        swap_first_blocks(disk);
        rig.mount(&options);
        assert_noise(&rig.path("file"), 1, 32 * BLOCK);
        assert_eq!(rig.json("scrub").0, 0);
        assert_eq!(shard_prints(&rig), before);
    }
    rig.unmount();
    (0..3).for_each(swap_first_blocks);
    rig.mount(&options);
    assert_eq!(fs::read(rig.path("file")).unwrap_err().raw_os_error(), Some(libc::EIO));
}

#[test]
fn the_library_needs_the_secret_and_refuses_a_pool_that_has_none() {
    let (rig, geometry) = (Rig::blank(4), detfs::code::Geometry::new(2, 1, 1).unwrap());
    let (encrypted, plain) = rig.disks.split_at(2);
    detfs::Pool::create_encrypted(encrypted, geometry, b"right").unwrap().close().unwrap();
    detfs::Pool::create(plain, geometry).unwrap().close().unwrap();
    for refused in [
        detfs::Pool::open(encrypted),
        detfs::Pool::open_encrypted(encrypted, b"wrong"),
        detfs::Pool::open_encrypted(plain, b"right"),
    ] {
        assert_eq!(refused.err().unwrap().kind(), ErrorKind::PermissionDenied);
    }
    assert!(detfs::Pool::open_encrypted(encrypted, b"right").unwrap().status().encrypted);
}
