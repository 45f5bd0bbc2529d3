//! A mounted pool for tests that change its disks: it has disks to spare, and remembers the files
//! that it must hold.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::ops::Deref;
use std::path::PathBuf;

use serde_json::Value;

use super::backing::{files_under, shards_of};
use super::noise::{MIB, assert_noise, try_write_noise, write_noise};
use super::process::{DETFS, Ran, command, run};
use super::rig::Rig;
use super::status::disk_state;
use super::unplug::{current_place, plug, unplug};
use super::wait::wait_until;

pub(crate) struct Pool {
    pub(crate) rig: Rig,
    /// The length of each file. Its place in the list is its name and its seed.
    files: Vec<usize>,
}

impl Deref for Pool {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl Pool {
    /// Disks of so many MiB, of which the first `members` make the pool.
    pub(crate) fn new(sizes: &[usize], members: usize, flags: &[&str], options: &str) -> Self {
        let mut pool = Self { rig: Rig::on_tmpfs(sizes), files: Vec::new() };
        pool.rig.disks.truncate(members);
        pool.init(flags);
        pool.mount(options);
        pool
    }

    pub(crate) fn disk(&self, disk: usize) -> PathBuf {
        self.top.join(format!("d{disk}"))
    }

    /// Where a disk's files are, whether or not it is plugged in.
    fn place(&self, disk: usize) -> PathBuf {
        current_place(&self.disk(disk))
    }

    /// Sets the directories that later mounts are given.
    pub(crate) fn list(&mut self, disks: &[usize]) {
        self.rig.disks = disks.iter().map(|disk| self.disk(*disk)).collect();
    }

    pub(crate) fn plug(&self, disks: &[usize]) {
        disks.iter().for_each(|disk| plug(&self.disk(*disk)));
    }

    pub(crate) fn unplug(&self, disks: &[usize]) {
        disks.iter().for_each(|disk| unplug(&self.disk(*disk)));
    }

    /// Waits for a disk to be in a state. It need not be a member yet.
    pub(crate) fn wait_disk(&self, disk: usize, state: &str) -> Value {
        self.wait_status(&format!("disk {disk} is {state}"), |status| {
            disk_state(status, &self.disk(disk)) == Some(state)
        })
    }

    pub(crate) fn store(&mut self, length: usize) {
        let seed = self.files.len();
        write_noise(&self.path(seed.to_string()), seed as u64, length);
        self.files.push(length);
    }

    /// Writes files until the pool is full. Returns the bytes that it acknowledged.
    pub(crate) fn fill(&mut self) -> u64 {
        let mut stored = 0;
        loop {
            let (seed, free) = (self.files.len(), self.free() as usize);
            let (path, length) = (self.path(seed.to_string()), (free / 4).max(MIB / 8));
            if let Err(error) = try_write_noise(&path, seed as u64, length) {
                assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
                if path.exists() {
                    fs::remove_file(path).unwrap();
                }
                return stored;
            }
            self.files.push(length);
            stored += length as u64;
        }
    }

    /// What `df` shows as available.
    pub(crate) fn free(&self) -> u64 {
        let space = rustix::fs::statvfs(&self.mnt).unwrap();
        space.f_bavail * space.f_frsize
    }

    pub(crate) fn assert_files(&self) {
        for (seed, length) in self.files.iter().enumerate() {
            assert_noise(&self.path(seed.to_string()), seed as u64, *length);
        }
    }

    /// Unplugs these disks `parity` at a time, and each time mounts the rest and reads every file.
    /// The pool must not be mounted.
    pub(crate) fn assert_survives(&self, disks: &[usize], parity: usize) {
        for start in (0..disks.len()).step_by(parity) {
            let run = disks.iter().cycle().skip(start).take(parity);
            let away: Vec<usize> = run.copied().collect();
            self.unplug(&away);
            self.mount("ro");
            self.assert_files();
            self.unmount();
            self.plug(&away);
        }
    }

    /// Runs a command such as `replace d1 d6` on the mount. Returns its exit code and output.
    pub(crate) fn run(&self, line: &str) -> (i32, String) {
        let (name, rest) = line.split_once(' ').unwrap();
        let mut detfs = command(DETFS);
        detfs.current_dir(&self.top).arg(name).arg(&self.mnt);
        let Ran { code, out, err } = run(detfs.args(rest.split(' ')));
        (code, out + &err)
    }

    pub(crate) fn change(&self, line: &str) -> String {
        let (code, text) = self.run(line);
        assert_eq!(code, 0, "{line}: {text}\n{:#}", self.status());
        text
    }

    /// Runs a command that must be refused in one line and change nothing. Returns the line.
    pub(crate) fn refuse(&self, line: &str) -> String {
        let outline = || {
            let status = self.status();
            let disks = status["disks"].as_array().unwrap().iter();
            let disks = disks.flat_map(|disk| [&disk["path"], &disk["state"]]);
            let geometry = ["width", "parity", "mode", "layout"].map(|key| &status[key]);
            disks.chain(geometry).cloned().collect::<Vec<_>>()
        };
        let (before, (code, text)) = (outline(), self.run(line));
        assert!(matches!(code, 1 | 2), "{line}: exit code {code}: {text}");
        assert_eq!(text.lines().count(), 1, "{text}");
        assert_eq!(outline(), before);
        text
    }

    pub(crate) fn shard_bytes(&self, disk: usize) -> u64 {
        let shards = shards_of(&self.place(disk));
        let sizes = shards.iter().filter_map(|shard| shard.metadata().ok());
        sizes.map(|metadata| metadata.len()).sum()
    }

    /// Whether every stripe on these disks has `width` shards there, each on a disk of its own.
    pub(crate) fn is_spread(&self, disks: &[usize], width: usize) -> bool {
        let mut stripes: BTreeMap<String, Vec<usize>> = BTreeMap::new();
        for &disk in disks {
            for shard in shards_of(&self.place(disk)) {
                let stripe = shard.file_stem().unwrap().to_str().unwrap();
                stripes.entry(stripe.into()).or_default().push(disk);
            }
        }
        let is_right = |on: &Vec<usize>| on.len() == width && on.is_sorted_by(|a, b| a < b);
        !stripes.is_empty() && stripes.values().all(is_right)
    }

    pub(crate) fn wait_erased(&self, disk: usize) {
        wait_until("the disk that left is empty", || files_under(&self.place(disk)).is_empty());
    }
}
