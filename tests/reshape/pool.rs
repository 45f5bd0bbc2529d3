//! A mounted pool on tmpfs disks that can be unplugged, and the files that it must hold.

use std::collections::BTreeMap;
use std::fs;
use std::io::{ErrorKind, Write};
use std::ops::Deref;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::common::{
    DETFS, MIB, Rig, assert_noise, command, detach, files_under, mount_tmpfs, noise, shards_of,
    succeed, wait_until, write_noise,
};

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
        let mut pool = Self { rig: Rig::blank(sizes.len()), files: Vec::new() };
        for (disk, size) in sizes.iter().enumerate() {
            fs::create_dir(pool.device(disk)).unwrap();
            mount_tmpfs(&pool.device(disk), *size);
            pool.plug(&[disk]);
        }
        pool.rig.disks.truncate(members);
        pool.init(flags);
        pool.mount(options);
        pool
    }

    pub(crate) fn disk(&self, disk: usize) -> PathBuf {
        self.top.join(format!("d{disk}"))
    }

    /// Where a disk's filesystem stays while it is unplugged.
    pub(crate) fn device(&self, disk: usize) -> PathBuf {
        self.top.join(format!("device{disk}"))
    }

    /// Sets the directories that later mounts are given.
    pub(crate) fn list(&mut self, disks: &[usize]) {
        self.rig.disks = disks.iter().map(|disk| self.disk(*disk)).collect();
    }

    pub(crate) fn plug(&self, disks: &[usize]) {
        for &disk in disks {
            let paths = [self.device(disk), self.disk(disk)];
            succeed(command("mount").arg("--bind").args(paths));
        }
    }

    pub(crate) fn unplug(&self, disks: &[usize]) {
        disks.iter().for_each(|disk| detach(&self.disk(*disk)));
    }

    /// Puts a blank filesystem in the place of a disk of a pool that is not mounted.
    pub(crate) fn wipe(&self, disk: usize) {
        for entry in fs::read_dir(self.disk(disk)).unwrap() {
            let path = entry.unwrap().path();
            fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)).unwrap();
        }
    }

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
            let written = fs::File::create(&path).and_then(|mut file| {
                for start in (0..length).step_by(MIB) {
                    let seed = (seed << 40 | start) as u64;
                    file.write_all(&noise(seed, MIB.min(length - start)))?;
                }
                file.sync_all()
            });
            if let Err(error) = written {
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

    /// With no daemon running, reads every file without each run of `parity` of these disks.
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
        let output = detfs.args(rest.split(' ')).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.code().unwrap(), text)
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
            let geometry = ["width", "parity", "mode"].map(|key| &status[key]);
            disks.chain(geometry).cloned().collect::<Vec<_>>()
        };
        let (before, (code, text)) = (outline(), self.run(line));
        assert!(matches!(code, 1 | 2), "{line}: exit code {code}: {text}");
        assert_eq!(text.lines().count(), 1, "{text}");
        assert_eq!(outline(), before);
        text
    }

    pub(crate) fn shard_bytes(&self, disk: usize) -> u64 {
        let shards = shards_of(&self.device(disk));
        let sizes = shards.iter().filter_map(|shard| shard.metadata().ok());
        sizes.map(|metadata| metadata.len()).sum()
    }

    /// Whether every stripe on these disks has `width` shards there, each on a disk of its own.
    pub(crate) fn is_spread(&self, disks: &[usize], width: usize) -> bool {
        let mut stripes: BTreeMap<String, Vec<usize>> = BTreeMap::new();
        for &disk in disks {
            for shard in shards_of(&self.device(disk)) {
                let stripe = shard.file_stem().unwrap().to_str().unwrap();
                stripes.entry(stripe.into()).or_default().push(disk);
            }
        }
        let is_right = |on: &Vec<usize>| on.len() == width && on.is_sorted_by(|a, b| a < b);
        !stripes.is_empty() && stripes.values().all(is_right)
    }

    pub(crate) fn wait_erased(&self, disk: usize) {
        wait_until("the disk that left is empty", || files_under(&self.device(disk)).is_empty());
    }
}

/// `None` if the pool has no disk at that path.
pub(crate) fn disk_state<'a>(status: &'a Value, path: &Path) -> Option<&'a str> {
    let mut disks = status["disks"].as_array().unwrap().iter();
    disks.find(|disk| disk["path"] == path.to_str().unwrap())?["state"].as_str()
}

/// The sizes that a message gives, in MiB.
pub(crate) fn sizes_in(message: &str) -> Vec<f64> {
    let words: Vec<&str> = message.split(' ').collect();
    let units = [("B", -20), ("KiB", -10), ("MiB", 0), ("GiB", 10)];
    let size = |pair: &[&str]| {
        let (_, power) = units.iter().find(|(unit, _)| pair[1].starts_with(unit))?;
        Some(pair[0].parse::<f64>().unwrap() * 2_f64.powi(*power))
    };
    words.windows(2).filter_map(size).collect()
}
