//! Compression on real mounts: the setting, what it saves, and what reading and moving data cost.

mod common;

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;

use common::*;

fn set(rig: &Rig, setting: &str) -> Ran {
    run(command(DETFS).arg("set").arg(&rig.mnt).arg(setting))
}

fn saved(rig: &Rig) -> u64 {
    number(&rig.status()["bytes_saved"])
}

fn bytes_read(rig: &Rig) -> u64 {
    let counts = rig.json("iostat").1;
    counts["disks"].as_array().unwrap().iter().map(|disk| number(&disk["bytes_read"])).sum()
}

#[test]
fn text_shrinks_and_noise_does_not_and_both_outlive_two_disks() {
    for compression in ["lz4", "zstd"] {
        let option = format!("compression={compression}");
        let rig = Rig::blank(6).with_mounted_pool(&option);
        write_noise(&rig.path("noise"), 1, 4 * MIB);
        rig.remount(&option);
        assert_eq!(saved(&rig), 0);
        let (before, words) = (shard_bytes(&rig), text(1, 8 * MIB));
        fs::write(rig.path("text"), &words).unwrap();
        rig.remount(&option);
        assert!(shard_bytes(&rig) - before < 8 * MIB as u64 * 18 / 10 / 2);
        let status = rig.status();
        assert_eq!(status["compression"], compression);
        assert!(status["compression_ratio"].as_f64().unwrap() > 1.5, "{status:#}");
        let shown = run(command(DETFS).arg("status").arg(&rig.mnt)).out;
        assert!(shown.contains(&format!("compression {compression}, ratio ")), "{shown}");

        rig.unmount();
        rig.delete_disk(0);
        rig.delete_disk(3);
        rig.mount("grace=1h");
        assert!(fs::read(rig.path("text")).unwrap() == words);
        assert_noise(&rig.path("noise"), 1, 4 * MIB);
        assert_eq!(rig.json("repair").0, 0);
        fs::remove_file(rig.path("text")).unwrap();
        rig.wait_status("the savings are gone", |status| status["bytes_saved"] == 0);
    }
}

#[test]
fn a_small_read_stays_small() {
    let rig = Rig::blank(6).with_mounted_pool("compression=zstd");
    let content = [text(1, 4 * MIB), noise(1, 4 * MIB)].concat();
    fs::write(rig.path("file"), &content).unwrap();
    rig.remount("ro,cache_size=0");
    rig.wait_state("healthy");
    let file = fs::File::open(rig.path("file")).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let cost = |start: usize| {
        let before = bytes_read(&rig);
        for offset in (0..16).map(|number| start + number * 37 % 16 * 248 * KIB) {
            let mut block = [0; BLOCK];
            file.read_exact_at(&mut block, offset as u64).unwrap();
            assert!(block == content[offset..][..BLOCK]);
        }
        (bytes_read(&rig) - before) as usize / 16
    };
    // That includes a share of the shards' tables of checksums.
    let (in_text, in_noise) = (cost(0), cost(4 * MIB));
    assert!(
        (1..24 * KIB).contains(&in_text) && (1..12 * KIB).contains(&in_noise),
        "{in_text} {in_noise}"
    );
}

#[test]
fn set_holds_for_new_data_and_convert_applies_it_to_old_data_and_snapshots() {
    // With little room, moved data would be compressed whatever the setting.
    let rig = Rig::on_tmpfs(&[DISK_MIB; 6]);
    rig.init(&[]);
    let (pool, old) = (detfs::Pool::open(&rig.disks).unwrap(), text(1, 3 * MIB));
    pool.write_at("old", &old, 0).unwrap();
    pool.create_snapshot("then").unwrap();
    pool.remove("old").unwrap();
    pool.close().unwrap();
    rig.mount("");
    assert_eq!(rig.change(&["convert"], &[]).0, 2, "there is nothing to apply");
    assert_eq!(set(&rig, "compression=gzip").code, 2);

    assert_eq!(set(&rig, "compression=zstd").code, 0);
    fs::write(rig.path("new"), text(2, MIB)).unwrap();
    assert_eq!(set(&rig, "compression=lz4").code, 0);
    assert!((MIB as u64 / 2..MIB as u64).contains(&saved(&rig)));
    assert_eq!(rig.change(&["convert"], &[]).0, 0);
    assert!(saved(&rig) > 2 * MIB as u64);
    assert!(fs::read(rig.path(".snapshots/then/old")).unwrap() == old);

    rig.remount("");
    assert_eq!(rig.status()["compression"], "none");
    assert_eq!(rig.change(&["convert"], &[]).0, 0);
    assert_eq!(saved(&rig), 0);
    assert!(fs::read(rig.path(".snapshots/then/old")).unwrap() == old);
    assert!(fs::read(rig.path("new")).unwrap() == text(2, MIB));
}

#[test]
fn a_full_pool_holds_more_than_df_promised_and_is_compacted_without_the_setting() {
    let pool = Pool::new(&[8; 3], 3, &["--parity", "1"], "compression=zstd");
    let (promised, words) =
        (pool.free() as usize, [noise(1, 16 * KIB), vec![7; 48 * KIB]].concat().repeat(2));
    let mut count = 0;
    let refusal = loop {
        let file = fs::File::create(pool.path(count.to_string()));
        match file.and_then(|mut file| file.write_all(&words)) {
            Ok(()) => count += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(refusal.kind(), ErrorKind::StorageFull);
    assert!(count * words.len() > 3 * promised, "{count} files, {promised} promised");

    pool.remount("");
    assert!(pool.refuse("convert --no-wait").contains("with compression=none"));
    (0..count).step_by(2).for_each(|file| fs::remove_file(pool.path(file.to_string())).unwrap());
    // Compaction would need more than the whole pool if it wrote what is left as it is.
    write_noise(&pool.path("noise"), 1, promised / 20);
    for file in (1..count).step_by(2) {
        assert!(fs::read(pool.path(file.to_string())).unwrap() == words);
    }
}
