//! What is particular to each of `add`, `remove`, `replace` and `convert`, refusals included.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::common::*;

const SIX: [usize; 6] = [0, 1, 2, 3, 4, 5];
const WIDTH_SIX: &[&str] = &["--width=6"];

/// The sizes that a message gives, in MiB.
fn sizes_in(message: &str) -> Vec<f64> {
    let words: Vec<&str> = message.split(' ').collect();
    let units = [("B", -20), ("KiB", -10), ("MiB", 0), ("GiB", 10)];
    let size = |pair: &[&str]| {
        let (_, power) = units.iter().find(|(unit, _)| pair[1].starts_with(unit))?;
        Some(pair[0].parse::<f64>().unwrap() * 2_f64.powi(*power))
    };
    words.windows(2).filter_map(size).collect()
}

fn assert_near(got: f64, wanted: f64, what: &str) {
    let error = (got / wanted - 1.0).abs();
    assert!(error < 0.05, "{what}: {got}, where {wanted} was due");
}

#[test]
fn add_gives_a_full_pool_the_room_of_the_new_disk() {
    let mut pool = Pool::new(&[48; 7], 6, &[], "");
    let before = pool.fill();
    pool.change("add d6");
    assert_eq!(rebuilt(&pool.status()), 0, "shards are copied, not rebuilt");
    let after = before + pool.fill();
    assert!(after as f64 > 0.99 * 7.0 / 6.0 * before as f64, "{after}");
    pool.assert_files();
}

#[test]
fn add_shares_out_by_room_and_not_by_size() {
    let mut pool = Pool::new(&[48, 48, 48, 48, 48, 48, 96], 6, &[], "");
    let (disk, squatter) = (pool.disk(0), pool.disk(6).join("somebody's"));
    fs::write(squatter, vec![1; 72 * MIB]).unwrap();
    pool.store(48 * MIB);
    pool.change("add d6/tank");
    let share = shards_of(&pool.disk(6).join("tank")).len() as f64 / shards_of(&disk).len() as f64;
    assert!((0.35..0.6).contains(&share), "{share}");
}

#[test]
fn add_refuses_what_is_not_a_blank_directory_of_its_own() {
    let pool = Pool::new(&[16; 7], 6, &[], "");
    fs::write(pool.disk(6).join("letter"), "dear").unwrap();
    for (line, reason) in [
        ("add d6", "holds other files"),
        ("add d6/letter", "Not a directory"),
        ("add d2", "already"),
        ("add d2/inner", "is inside"),
        ("add mnt/inner", "mountpoint"),
        ("replace d2 d6", "holds other files"),
        ("replace d2 d3", "already"),
        ("replace d2 mnt/inner", "mountpoint"),
        ("replace d6 d7", "not a disk of this pool"),
        ("remove d6", "not a disk of this pool"),
    ] {
        let said = pool.refuse(line);
        assert!(said.contains(reason), "{line}: {said}");
    }
    assert_eq!(files_under(&pool.disk(6)), [pool.disk(6).join("letter")]);
}

#[test]
fn remove_rebuilds_what_a_dead_disk_held() {
    let mut pool = Pool::new(&[48; 7], 7, WIDTH_SIX, "");
    pool.store(24 * MIB);
    let held = pool.shard_bytes(6);
    pool.unplug(&[6]);
    pool.change("remove d6");
    assert_near(rebuilt(&pool.status()) as f64, held as f64, "bytes rebuilt");
    assert!(pool.is_spread(&SIX, 6));

    // It comes back while the list still names it, and is not taken for a member.
    pool.plug(&[6]);
    pool.remount("");
    let status = pool.wait_state("healthy");
    assert_eq!(disk_state(&status, &pool.disk(6)), None);
    assert!(pool.log().contains("no longer in this pool"));
    assert_eq!(pool.shard_bytes(6), held);
    pool.unmount();
    pool.assert_survives(&SIX, 2);
}

#[test]
fn remove_refuses_to_leave_too_few_disks_or_too_little_room() {
    let mut pool = Pool::new(&[24; 7], 6, &[], "");
    let said = pool.refuse("remove d0");
    assert!(said.contains("5 working disks") && said.contains("6 wide"));

    pool.change("add d6");
    pool.fill();
    let held: u64 = (0..7).map(|disk| pool.shard_bytes(disk)).sum();
    let sizes = sizes_in(&pool.refuse("remove d0"));
    assert_near(sizes[0], held as f64 / MIB as f64, "the shards' size");
    assert_near(sizes[1], sizes[0] * 6.0 / 7.0, "the room");
}

/// The shards of disk 0 share their stripes with disk 1, so they can go only to disks 2 and 3.
/// Those are full, and have to pass shards on to disk 1 first.
#[test]
fn remove_makes_room_where_the_shards_have_to_go() {
    let mut pool = Pool::new(&[24; 4], 4, &["--width=2"], "");
    // Somebody else fills some disks, leaving only the room that the pool needs for its metadata.
    let crowd = |disks: [PathBuf; 2]| {
        disks.map(|disk| {
            let space = rustix::fs::statvfs(&disk).unwrap();
            let bytes = (space.f_bavail * space.f_frsize) as usize - MIB / 2;
            let mut file = tempfile::tempfile_in(disk).unwrap();
            file.write_all(&vec![1; bytes]).unwrap();
            file
        })
    };
    for (full, length) in [([2, 3], 4 * MIB), ([0, 1], 12 * MIB)] {
        let _files = crowd(full.map(|disk| pool.disk(disk)));
        pool.store(length);
        pool.remount("");
    }
    let _files = crowd([2, 3].map(|disk| pool.disk(disk)));
    pool.change("remove d0");
    assert!(pool.is_spread(&[1, 2, 3], 2));
    pool.unmount();
    pool.assert_survives(&[1, 2, 3], 1);
}

#[test]
fn remove_waits_for_room_that_was_taken_meanwhile_and_says_so() {
    let mut pool = Pool::new(&[48; 7], 7, WIDTH_SIX, "rate_limit=16K");
    pool.store(48 * MIB);
    pool.change("remove d6 --no-wait");
    let mut filler = fs::File::create(pool.path("filler")).unwrap();
    while filler.write_all(&noise(1, MIB)).and_then(|()| filler.sync_all()).is_ok() {}
    drop(filler);
    pool.remount("");
    pool.wait_status("the drain waits", |status| {
        status["advice"].to_string().contains("unfinished")
    });
    assert_eq!(pool.wait_disk(6, "draining")["tolerance"], 2);
    pool.assert_files();

    fs::remove_file(pool.path("filler")).unwrap();
    pool.wait_erased(6);
    pool.unmount();
    pool.assert_survives(&SIX, 2);
}

#[test]
fn replace_copies_what_the_old_disk_can_give_and_repairs_the_rest() {
    let mut pool = Pool::new(&[48; 7], 6, &[], "");
    pool.store(24 * MIB);
    // The deletion below has the disk checked, which would heal the other two shards in place. This
    // puts that off for as long as it can be, so that `replace` comes first.
    pool.remount("grace=1h");
    pool.wait_state("healthy");
    let shards = shards_of(&pool.disk(5));
    let spoilt: u64 = shards[..3].iter().map(|shard| shard.metadata().unwrap().len()).sum();
    let open = |shard| fs::File::options().write(true).open(shard).unwrap();
    fs::remove_file(&shards[0]).unwrap();
    open(&shards[1]).set_len(10_000).unwrap();
    open(&shards[2]).write_all_at(b"rot", 100_000).unwrap();

    pool.change("replace d5 d6");
    assert_near(rebuilt(&pool.status()) as f64, spoilt as f64, "bytes rebuilt");
    pool.wait_erased(5);
    pool.unmount();
    pool.assert_survives(&[0, 1, 2, 3, 4, 6], 2);
}

#[test]
fn replace_mends_a_pool_with_two_dead_disks() {
    let mut pool = Pool::new(&[48; 8], 6, &[], "");
    pool.store(12 * MIB);
    pool.unplug(&[4, 5]);
    let (code, said) = pool.run("replace d4 d6");
    assert_eq!(code, 3, "one disk is still away: {said}");
    assert_eq!(pool.status()["tolerance"], 1);
    pool.change("replace d5 d7");
    pool.unmount();
    pool.assert_survives(&[0, 1, 2, 3, 6, 7], 2);
}

#[test]
fn replace_refuses_a_disk_that_is_too_small() {
    let mut pool = Pool::new(&[48, 48, 48, 48, 48, 48, 8], 6, &[], "");
    pool.store(40 * MIB);
    let sizes = sizes_in(&pool.refuse("replace d5 d6"));
    assert_near(sizes[0], 40.0 * 1.8 / 6.0, "the old disk's shards");
    assert!((6.0..8.0).contains(&sizes[1]), "{sizes:?}");
    assert_eq!(fs::read_dir(pool.disk(6)).unwrap().count(), 0);
}

#[test]
fn replace_with_a_larger_disk_makes_its_room_usable() {
    let mut pool = Pool::new(&[24, 24, 24, 24, 48], 4, &["--width=3"], "");
    let before = pool.fill();
    pool.change("replace d3 d4");
    // Three disks of one unit beside a larger one fill to 4.5 units, where four filled to 4.
    let after = before + pool.fill();
    assert_near(after as f64 / before as f64, 4.5 / 4.0, "growth");
    pool.assert_files();
}

#[test]
fn convert_acts_on_new_data_at_once_and_shows_the_weakest_stripe() {
    let mut pool = Pool::new(&[48; 6], 6, &[], "rate_limit=128K");
    pool.store(24 * MIB);
    pool.change("convert --parity 3 --no-wait");
    pool.store(4 * MIB);
    let status = pool.wait_state("healthy");
    assert_eq!((&status["parity"], &status["tolerance"]), (&3.into(), &2.into()));
    pool.unmount();

    pool.unplug(&[0, 1, 2]);
    pool.mount("ro");
    assert_noise(&pool.path("1"), 1, 4 * MIB);
    assert!(fs::read(pool.path("0")).is_err());
    pool.unmount();
    pool.plug(&[0, 1, 2]);
    pool.mount("");
    pool.wait_status("all is converted", |status| status["tolerance"] == 3);
    pool.unmount();
    pool.assert_survives(&SIX, 3);
}

#[test]
fn convert_changes_mode_parity_and_width_of_a_full_pool() {
    let mut pool = Pool::new(&[32; 6], 6, &[], "");
    let stored = pool.fill() as f64;
    for (flags, space_factor, width, tolerance) in [
        ("--mode 4", 1.5, 6, 2),
        ("--parity 1 --mode 5", 1.2, 6, 1),
        ("--width 4 --mode 3", 4.0 / 3.0, 4, 1),
    ] {
        pool.change(&format!("convert {flags}"));
        let raw: u64 = SIX.iter().map(|disk| pool.shard_bytes(*disk)).sum();
        assert_near(raw as f64 / stored, space_factor, flags);
        assert_eq!(pool.status()["tolerance"], tolerance);
        // While it is mounted, compaction makes and deletes shards under the listing.
        pool.unmount();
        assert!(pool.is_spread(&SIX, width));
        pool.mount("");
    }
    pool.change("remove d5");
    pool.unmount();
    pool.assert_survives(&SIX[..5], 1);
}

/// The oldest stripes have no shard on the small disks, which are full, and which every stripe of
/// the new width needs.
#[test]
fn convert_to_the_full_width_starts_with_the_fullest_disks() {
    let mut pool = Pool::new(&[40, 40, 32, 32], 4, &["--width=2"], "");
    pool.fill();
    pool.change("convert --width 4 --mode 3");
    pool.unmount();
    assert!(pool.is_spread(&SIX[..4], 4));
    pool.assert_survives(&SIX[..4], 1);
}

#[test]
fn convert_refuses_what_cannot_fit_or_cannot_be() {
    let mut pool = Pool::new(&[24; 6], 6, &[], "");
    let room = pool.free() as f64 / MIB as f64;
    pool.store(64 * MIB);
    let sizes = sizes_in(&pool.refuse("convert --parity 3"));
    assert_near(sizes[0], 64.0, "the data");
    assert_near(sizes[1], room * 1.8 / 2.25, "the room");
    for (flags, reason) in [
        ("--width 7", "there are 6"),
        ("--parity 6", "parity 6 is impossible"),
        ("--parity 0", "parity 0 is impossible"),
        ("--mode 5", "mode"),
    ] {
        let said = pool.refuse(&format!("convert {flags}"));
        assert!(said.contains(reason), "{flags}: {said}");
    }
    pool.unplug(&[3]);
    pool.wait_disk(3, "unplugged");
    assert!(pool.refuse("convert --mode 4").contains("away"));
}
