//! Slips in a command or a config file are pointed out.

use crate::common::*;
use crate::shell::*;

#[test]
fn a_mountpoint_that_is_forgotten_or_not_empty_gets_a_warning() {
    let rig = Rig::on_tmpfs(&[16; 4]);
    let said = detfs(&rig, "mount --create d{0..3}/tank", 0).err;
    assert_has(
        &said,
        &["Made a pool of 3 disks", "d3/tank, is taken for the mountpoint", "forgot"],
    );
    detfs(&rig, "unmount d3/tank", 0);

    let mount = || {
        let said = detfs(&rig, "mount --create d{0..3}/other mnt", 0).err;
        detfs(&rig, "unmount mnt", 0);
        said
    };
    assert!(!mount().contains("warning"));
    sh(&rig.top, "touch mnt/letter");
    assert_has(&mount(), &["warning: the mountpoint mnt is not empty"]);
    assert_has(&detfs(&rig, "init mnt d3/new", 1).err, &["subdirectory mnt/detfs"]);
}

#[test]
fn slips_in_the_config_file_and_the_options_are_explained() {
    let rig = Rig::blank(0);
    for (text, code, said) in [
        ("disks = ['a', 'b']\nscrub_every = '1m'", 0, "m stands for minutes"),
        ("disks = ['a', 'b']\nscrub_every = '1min'", 0, ""),
        ("disks = ['disk{1..6}/tank']", 2, "braces are not expanded"),
        (
            "disks = ['a', 'b']\nparity = 2",
            2,
            "line 2: unknown key `parity`: the parity is stored in the pool, and is no setting: give --parity",
        ),
        (
            "disks = ['a', 'b']\noptions = 'allow_other,use_ino'",
            2,
            "always has stable inode numbers",
        ),
        ("disks = ['a', 'b']\noptions = 'cache.files=off'", 2, "`cache_size` sets"),
        ("disks = ['a', 'b']\noptions = 'uid=1000'", 2, "each file's own owner"),
        ("disks = ['a', 'b']\nminfreespace = '4G'", 2, "mergerfs"),
    ] {
        std::fs::write(rig.top.join("pool.toml"), text).unwrap();
        let err = detfs(&rig, "plan --config pool.toml", code).err;
        assert!(
            err.contains(said)
                && err.is_empty() == said.is_empty()
                && !err.contains("did you mean"),
            "{text}: {err}"
        );
    }
    assert_has(
        &detfs(&rig, "mount -o category.create=mfs a b mnt", 2).err,
        &["no file lies on one disk"],
    );
}
