//! `kill -9`, and a second loss in the middle of a rebuild.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::process::Signal;

use crate::common::*;

const ROUNDS: usize = 12;
/// How many names each writer cycles through, so that old data dies and is reclaimed.
const SLOTS: usize = 5;
/// File sizes, from small enough for the journal to large enough to be sealed at once.
const LARGEST_BYTES: [usize; 3] = [300, 100_000, 5 * MIB];

/// Replaces files the way editors do, and remembers what was acknowledged.
struct Writer {
    number: usize,
    next: u64,
    acknowledged: BTreeMap<String, u64>,
}

impl Writer {
    fn name(&self, version: u64) -> String {
        format!("{}-{}", self.number, version as usize % SLOTS)
    }

    fn content(&self, version: u64) -> Vec<u8> {
        let seed = version << 8 | self.number as u64;
        let length = fastrand::Rng::with_seed(seed).usize(16..LARGEST_BYTES[self.number]);
        noise(seed, length)
    }

    fn replace_next(&mut self, top: &Path) -> io::Result<()> {
        let (name, draft) = (self.name(self.next), top.join(format!("draft-{}", self.number)));
        let mut file = File::create(&draft)?;
        file.write_all(&self.content(self.next))?;
        file.sync_all()?;
        fs::rename(draft, top.join(&name))?;
        File::open(top)?.sync_all()?;
        self.acknowledged.insert(name, self.next);
        self.next += 1;
        Ok(())
    }

    /// The one replacement that was under way may have happened, but only wholly.
    fn check(&mut self, top: &Path) {
        let name = self.name(self.next);
        if fs::read(top.join(&name)).is_ok_and(|found| found == self.content(self.next)) {
            self.acknowledged.insert(name, self.next);
        }
        for (name, version) in &self.acknowledged {
            let found = fs::read(top.join(name)).unwrap();
            assert!(found == self.content(*version), "{name} is not version {version}");
        }
    }
}

/// Appends the next record of a log that must hold at least the acknowledged ones.
fn append(top: &Path, records: &mut u64) -> io::Result<()> {
    let log = File::options().write(true).create(true).truncate(false).open(top.join("log"))?;
    std::os::unix::fs::FileExt::write_all_at(&log, &noise(*records, 1000), *records * 1000)?;
    log.sync_data()?;
    *records += 1;
    Ok(())
}

#[test]
fn nothing_synced_is_lost_to_kills_under_load_with_disks_deleted_between() {
    let rig = Rig::mounted();
    let mut writers =
        [0, 1, 2].map(|number| Writer { number, next: 0, acknowledged: BTreeMap::new() });
    let (mut records, mut dice) = (0, fastrand::Rng::with_seed(9));
    for round in 0..ROUNDS {
        let done = [const { AtomicUsize::new(0) }; 4];
        let (top, wanted) = (&rig.mnt, dice.usize(1..6));
        std::thread::scope(|scope| {
            for (writer, done) in writers.iter_mut().zip(&done) {
                scope.spawn(move || {
                    while writer.replace_next(top).is_ok() {
                        done.fetch_add(1, SeqCst);
                    }
                });
            }
            scope.spawn(|| {
                while append(top, &mut records).is_ok() {
                    done[3].fetch_add(1, SeqCst);
                }
            });
            // Every other kill comes in the middle of a rebuild, and is followed by one more loss.
            if round % 2 == 0 {
                rig.wait_state("healthy");
            }
            let before = done.each_ref().map(|done| done.load(SeqCst));
            wait_until("every writer is still at work", || {
                (done.iter().zip(before)).all(|(done, before)| done.load(SeqCst) >= before + wanted)
            });
            rig.kill();
        });
        let dead = rustix::fs::statfs(&rig.mnt).unwrap_err();
        assert_eq!(dead, rustix::io::Errno::NOTCONN);
        let lost: &[usize] = [&[0][..], &[1], &[2, 3], &[]][round % 4];
        lost.iter().for_each(|disk| rig.delete_disk((disk + round / 4 * 2) % 6));

        rig.mount("grace=100ms");
        assert_eq!(mounts_under(&rig.mnt).len(), 1);
        writers.iter_mut().for_each(|writer| writer.check(&rig.mnt));
        let log: Vec<u8> = (0..records).flat_map(|record| noise(record, 1000)).collect();
        assert!(fs::read(rig.path("log")).unwrap().starts_with(&log));
    }
    rig.wait_state("healthy");
    let (code, report) = rig.json("scrub");
    assert_eq!((code, number(&report["blocks_healed"])), (0, 0));
}

#[test]
fn the_daemon_is_killed_during_a_rebuild() {
    let rig = stocked(4);
    let shards = shard_prints(&rig);
    rig.unmount();
    empty(&rig.disks[0]);
    empty(&rig.disks[3]);
    for _ in 0..2 {
        rig.mount(&format!("grace=0,{ONE_STRIPE_ONLY}"));
        let status = rig.wait_status("the rebuild has begun", |status| rebuilt(status) > 0);
        assert_eq!(status["state"], "repairing");
        rig.kill();
    }
    // As if the kill had come in the middle of a write.
    let (last, _) = shards.iter().rfind(|(shard, _)| shard.starts_with(&rig.disks[0])).unwrap();
    fs::write(last, noise(0, 10_000)).unwrap();

    rig.mount("");
    rig.wait_state("healthy");
    assert_eq!(shard_prints(&rig), shards);
    assert_disk_carries(&rig, 0, 0..4);
}

#[test]
fn another_disk_dies_during_a_rebuild() {
    const FILES: usize = 12;
    let rig = stocked(FILES);
    let shards = shard_prints(&rig);
    rig.remount("cache_size=0,rate_limit=5MiB");
    empty(&rig.disks[0]);
    wait_until("the rebuild has begun", || !shards_of(&rig.disks[0]).is_empty());
    rig.signal(Signal::STOP);
    assert!(shards_of(&rig.disks[0]).len() < FILES);
    empty(&rig.disks[1]);
    rig.signal(Signal::CONT);

    assert_files(&rig, 0..FILES);
    rig.wait_state("healthy");
    assert_eq!(shard_prints(&rig), shards);
    assert_disk_carries(&rig, 0, 0..FILES);
}

#[test]
fn an_asynchronous_direct_write_that_asks_to_be_durable_is() {
    let rig = Rig::mounted();
    let fio = "fio --name=job --filename=file --size=64k --bs=4k --rw=write --fallocate=none";
    sh(&rig.mnt, &format!("{fio} --buffer_pattern=0x41 --end_fsync=1"));
    sh(&rig.mnt, &format!("{fio} --buffer_pattern=0x42 --ioengine=libaio --direct=1 --sync=dsync"));
    rig.kill();
    rig.mount("");
    assert!(fs::read(rig.path("file")).unwrap() == [0x42; 64 << 10]);
}

#[test]
fn a_crash_that_costs_more_journals_than_parity_is_not_passed_over() {
    let rig = Rig::mounted();
    write_noise(&rig.path("file"), 1, 1000);
    rig.kill();
    for disk in &rig.disks[..3] {
        sh(disk, "truncate -s 0 detfs.journal.*");
    }
    let refusal = rig.try_mount(&rig.disks, &[], "").unwrap_err();
    assert!(refusal.contains("too few disks have kept their journal"), "{refusal}");
    rig.try_mount(&rig.disks, &["--accept-minority"], "").unwrap();
    rig.wait_state("healthy");
}
