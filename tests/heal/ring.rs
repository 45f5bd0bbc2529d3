//! A pool in the ring layout on a real mount: degraded, rotten, and converted.

use std::fs;

use crate::common::*;

/// The layout that each shard's header names.
fn layouts(rig: &Rig) -> Vec<u8> {
    let mut layouts: Vec<_> =
        all_shards(rig).iter().map(|shard| fs::read(shard).unwrap()[44]).collect();
    layouts.dedup();
    layouts
}

#[test]
fn it_outlives_two_disks_and_rot_on_all_whether_compressed_and_encrypted_or_not() {
    let written = [noise(1, MIB), text(1, MIB)].concat();
    for is_packed in [false, true] {
        let rig = Rig::blank(6);
        let key = key_file(&rig, "key");
        let mut options = format!("{UNCACHED},grace=1h");
        if is_packed {
            rig.init(&["--layout=ring", "--encrypt", "--key-file", &key]);
            options += &format!(",compression=zstd,key_file={key}");
        } else {
            rig.init(&["--layout=ring"]);
        }
        rig.mount(&options);
        fs::write(rig.path("file"), &written).unwrap();
        rig.unmount();
        let shards = shard_prints(&rig);
        assert_eq!(layouts(&rig), [1]);

        for (damage, command) in
            [(Some([1, 2]), "repair"), (Some([0, 3]), "repair"), (None, "scrub")]
        {
            match damage {
                Some(lost) => lost.iter().for_each(|&disk| empty(&rig.disks[disk])),
                None => (0..6).for_each(|disk| rot(&largest_shard(&rig, disk), 1 + disk)),
            }
            rig.mount(&options);
            assert!(fs::read(rig.path("file")).unwrap() == written, "{damage:?}");
            let (code, report) = rig.json(command);
            assert_eq!(code, 0, "{report:#}");
            rig.unmount();
            assert_eq!(shard_prints(&rig), shards, "{damage:?}");
        }
    }
}

fn largest_shard(rig: &Rig, disk: usize) -> std::path::PathBuf {
    let shards = shards_of(&rig.disks[disk]).into_iter();
    shards.max_by_key(|shard| shard.metadata().unwrap().len()).unwrap()
}

#[test]
fn convert_changes_the_layout_only_when_asked_to() {
    let rig = Rig::mounted();
    write_noise(&rig.path("file"), 1, MIB);
    assert_eq!(rig.status()["layout"], "core");
    for (flag, name, number) in
        [("--layout=ring", "ring", 1), ("--mode=3", "ring", 1), ("--layout=core", "core", 0)]
    {
        let said = succeed(command(DETFS).args(["convert", flag]).arg(&rig.mnt));
        assert!(said.contains(&format!("layout {name}")), "{said}");
        rig.unmount();
        assert_eq!(layouts(&rig), [number]);
        rig.mount("");
        assert_eq!(rig.status()["layout"], name);
        let shown = run(command(DETFS).arg("status").arg(&rig.mnt)).out;
        assert!(shown.contains(&format!(", layout {name}\n")), "{shown}");
        assert_noise(&rig.path("file"), 1, MIB);
    }
}

#[test]
fn plan_shows_the_reads_of_the_layout_and_names_the_other() {
    let plan = |flags: &[&str]| run(command(DETFS).args(["plan", "--disks=6"]).args(flags));
    let words = |ran: Ran| ran.out.split_whitespace().collect::<Vec<_>>().join(" ");
    let (core, ring) = (words(plan(&[])), words(plan(&["--layout=ring"])));
    assert!(
        core.contains("2.33 0.70") && core.contains("ring, REBUILD in mode 2 is 0.60"),
        "{core}"
    );
    assert!(ring.contains("2.00 0.60") && ring.contains("--layout ring DIR..."), "{ring}");
    assert!(plan(&["--layout=round"]).err.contains("core, ring"));
}
