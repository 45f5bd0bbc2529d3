//! Files in the backing directories are deleted, cut short, zeroed or bit-flipped.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::*;

const INDEX_PAGE: usize = 2 * BLOCK;
const LABELS: [&str; 2] = ["detfs.label.0", "detfs.label.1"];
const JOURNALS: [&str; 2] = ["detfs.journal.0", "detfs.journal.1"];

#[derive(Clone, Copy, Debug)]
enum Harm {
    Deleted,
    Halved,
    OneByteShort,
    Zeroed,
    FlippedNearStart,
    FlippedAtEnd,
}

fn size(file: &Path) -> usize {
    file.metadata().unwrap().len() as usize
}

impl Harm {
    fn befall(self, file: &Path) {
        let content = fs::read(file).unwrap();
        match self {
            Self::Deleted => fs::remove_file(file).unwrap(),
            Self::Halved => fs::write(file, &content[..content.len() / 2]).unwrap(),
            Self::OneByteShort => fs::write(file, &content[..content.len() - 1]).unwrap(),
            Self::Zeroed => fs::write(file, vec![0; content.len()]).unwrap(),
            Self::FlippedNearStart => flip(file, 20),
            Self::FlippedAtEnd => flip(file, content.len() - 1),
        }
    }
}

/// Does each harm to the chosen files of a disk, under a mount and between mounts.
fn every_harm_is_healed_and_counted(choose: fn(&Path) -> Vec<PathBuf>) {
    use Harm::*;
    let rig = stocked(2);
    let shards = shard_prints(&rig);
    rig.unmount();
    let harms = [Deleted, Halved, OneByteShort, Zeroed, FlippedNearStart, FlippedAtEnd];
    let cases = harms.into_iter().flat_map(|harm| [(harm, false), (harm, true)]);
    for (case, (harm, live)) in cases.enumerate() {
        let (victim, case) = (case % 6, format!("{harm:?}, mounted: {live}"));
        let before = errors(&rig);
        if live {
            rig.mount(UNCACHED);
            rig.wait_state("healthy");
        }
        choose(&rig.disks[victim]).iter().for_each(|file| harm.befall(file));
        if !live {
            rig.mount(UNCACHED);
        }
        assert_names(&rig);
        assert_files(&rig, 0..2);
        let (code, report) = rig.json("scrub");
        assert_eq!(code, 0, "{case}: {report:#}");
        let after = errors(&rig);
        let blamed: Vec<usize> = (0..6).filter(|disk| after[*disk] > before[*disk]).collect();
        assert_eq!(blamed, [victim], "{case}");

        assert_eq!(rig.json("scrub").1["blocks_healed"], 0, "{case}");
        assert_eq!(shard_prints(&rig), shards, "{case}");
        assert_disk_carries(&rig, victim, 0..2);
        assert_eq!(errors(&rig), after, "{case}");
    }
}

#[test]
fn a_shard() {
    every_harm_is_healed_and_counted(|disk| shards_of(disk)[1..].to_vec());
}

#[test]
fn a_label() {
    every_harm_is_healed_and_counted(|disk| vec![disk.join(LABELS[0])]);
}

#[test]
fn both_labels() {
    every_harm_is_healed_and_counted(|disk| LABELS.map(|name| disk.join(name)).to_vec());
}

#[test]
fn the_journal() {
    // Of the two files, the one not in use may be empty or left over.
    every_harm_is_healed_and_counted(|disk| {
        let journals = JOURNALS.into_iter().map(|name| disk.join(name));
        journals.filter(|journal| size(journal) > 0).collect()
    });
}

#[test]
fn the_index() {
    every_harm_is_healed_and_counted(|disk| vec![disk.join("detfs.index")]);
}

#[test]
fn rot_in_every_shard_heals_while_no_position_has_lost_too_much() {
    let rig = stocked(3);
    let shards = shard_prints(&rig);
    let per_symbol = SYMBOL_BYTES / BLOCK;
    // Every position of every stripe loses all its symbols on two disks.
    for (disk, path) in rig.disks.iter().enumerate() {
        let is_hit = |block: &usize| [0, 1].contains(&((block % per_symbol + disk) % 6));
        for shard in shards_of(path) {
            (0..6 * per_symbol).filter(is_hit).for_each(|block| rot(&shard, block));
        }
    }
    rig.remount("ro");
    assert_files(&rig, 0..3);
    rig.unmount();
    let (code, report) = rig.json("scrub");
    assert_eq!(code, 0, "{report:#}");
    assert_eq!(report["blocks_healed"], 3 * 2 * 6 * per_symbol);
    assert_eq!(shard_prints(&rig), shards);
}

#[test]
fn a_lost_disk_is_rebuilt_from_helpers_that_are_all_rotten() {
    let rig = stocked(2);
    let shards = shard_prints(&rig);
    for (position, disk) in rig.disks.iter().enumerate() {
        for shard in shards_of(disk) {
            (0..6).for_each(|symbol| rot(&shard, symbol * SYMBOL_BYTES / BLOCK + position));
        }
    }
    empty(&rig.disks[0]);
    rig.wait_state("healthy");
    assert_eq!(shard_prints(&rig), shards);
}

#[test]
fn rot_in_every_index_and_label_heals_while_one_copy_of_each_part_is_good() {
    let rig = stocked(1);
    rig.unmount();
    for (disk, path) in rig.disks.iter().enumerate() {
        let index = path.join("detfs.index");
        let pages = size(&index) / INDEX_PAGE;
        assert!(pages > 6);
        for page in (1..pages).filter(|page| page % 6 != disk) {
            flip(&index, page * INDEX_PAGE + 30);
        }
        // The first page holds two copies of the root.
        for copy in (0..2).filter(|copy| (disk, *copy) != (3, 1)) {
            flip(&index, copy * BLOCK + 30);
            flip(&path.join(LABELS[copy]), 30);
        }
    }
    rig.mount("");
    assert_names(&rig);
    assert_eq!(rig.json("scrub").0, 0);
    assert!(errors(&rig).iter().all(|count| *count > 0));
    for disk in 0..6 {
        assert_disk_carries(&rig, disk, [0]);
        rig.mount("");
    }
}

#[test]
fn rot_in_every_journal_loses_nothing_while_one_copy_of_each_page_is_good() {
    const SMALL_BYTES: usize = 10_000;
    let rig = stocked(1);
    let journals = |name| rig.disks.iter().map(move |disk| disk.join(name));
    let is_journalled = || {
        shards_of(&rig.disks[0])
            .iter()
            .skip(1)
            .all(|shard| fs::read(shard).unwrap().iter().all(|byte| *byte == 0))
    };
    (0..8).for_each(|seed| write_noise(&rig.path(format!("small-{seed}")), seed, SMALL_BYTES));
    rig.kill();
    assert!(is_journalled(), "the small files are in no shard yet");
    for name in JOURNALS {
        let copies: Vec<_> = journals(name).map(|file| (fs::read(&file).unwrap(), file)).collect();
        for page in 0..copies.iter().map(|(bytes, _)| bytes.len() / BLOCK).max().unwrap() {
            let is_written = |bytes: &[u8]| {
                (bytes.chunks(BLOCK).nth(page)).is_some_and(|page| page != [0; BLOCK])
            };
            let holders: Vec<_> = copies.iter().filter(|(bytes, _)| is_written(bytes)).collect();
            for (at, (_, file)) in holders.iter().enumerate() {
                if at != page % holders.len() {
                    flip(file, page * BLOCK + 30);
                }
            }
        }
    }
    rig.mount("");
    (0..8).for_each(|seed| assert_noise(&rig.path(format!("small-{seed}")), seed, SMALL_BYTES));
    rig.wait_state("healthy");
    assert!(errors(&rig).iter().filter(|count| **count > 0).count() >= 3);
}
