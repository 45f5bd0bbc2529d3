//! What `add`, `remove`, `replace` and `convert` all promise, tested for each of them.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, TryRecvError};

use serde_json::Value;

use crate::common::*;

const DISK_MIB: usize = 48;
const STORED_BYTES: usize = 48 * MIB;
/// Each change takes more than a minute at this pace, so it is still under way when a test acts.
const SLOWLY: &str = "rate_limit=128K";

/// A change to a pool of geometry (6,4,2).
struct Change {
    command: &'static str,
    /// Its name in the status.
    task: &'static str,
    before: &'static [usize],
    after: &'static [usize],
    width: usize,
    parity: usize,
    /// The most that the pool can hold both before and after, in percent of what it can before.
    fits: u64,
}

const ADD: Change = Change {
    command: "add d6",
    task: "rebalance",
    before: &[0, 1, 2, 3, 4, 5],
    after: &[0, 1, 2, 3, 4, 5, 6],
    width: 6,
    parity: 2,
    fits: 100,
};
const REMOVE: Change = Change {
    command: "remove d6",
    task: "drain",
    before: ADD.after,
    after: ADD.before,
    fits: 85,
    ..ADD
};
const REPLACE: Change =
    Change { command: "replace d5 d6", task: "drain", after: &[0, 1, 2, 3, 4, 6], ..ADD };
const CONVERT: Change = Change {
    command: "convert --width 7 --parity 3",
    task: "convert",
    before: ADD.after,
    width: 7,
    parity: 3,
    fits: 85,
    ..ADD
};

impl Change {
    fn pool(&self, options: &str) -> Pool {
        Pool::new(&[DISK_MIB; 7], self.before.len(), &["--width=6"], options)
    }

    /// A pool in the middle of the change, with some shards moved and most still to move.
    fn under_way(&self) -> Pool {
        let mut pool = self.pool(SLOWLY);
        pool.store(STORED_BYTES);
        pool.change(&format!("{} --no-wait", self.command));
        let status = pool.wait_status("the change shows progress", |status| {
            status["progress"]["task"] == self.task && status["progress"]["bytes_done"] != 0
        });
        let figure = |key: &str| status["progress"][key].as_u64().unwrap();
        assert!(figure("bytes_done") < figure("bytes_total"), "{status:#}");
        assert_eq!(status["tolerance"], 2, "{status:#}");
        pool
    }

    fn is_done(&self, pool: &Pool, status: &Value) -> bool {
        let online = |disk: &usize| disk_state(status, &pool.disk(*disk)) == Some("online");
        let loads = || self.after.iter().map(|disk| pool.shard_bytes(*disk));
        status["state"] == "healthy"
            && status["progress"].is_null()
            && status["tolerance"] == self.parity
            && status["disks"].as_array().unwrap().len() == self.after.len()
            && self.after.iter().all(online)
            && pool.is_spread(self.after, self.width)
            && loads().max().unwrap() - loads().min().unwrap() < MIB as u64
    }

    /// Waits for the daemon to end the change unaided, and tests the redundancy that it claims.
    fn finish(&self, pool: &Pool) {
        pool.wait_status("the change is done", |status| self.is_done(pool, status));
        let left = self.before.iter().filter(|disk| !self.after.contains(disk));
        left.for_each(|disk| pool.wait_erased(*disk));
        pool.assert_files();
        pool.unmount();
        pool.assert_survives(self.after, self.parity);
    }

    fn works_while_the_pool_is_in_use(&self) {
        let mut pool = self.pool("");
        pool.store(STORED_BYTES / 2);
        let mut patched = noise(7, 8 * MIB);
        fs::write(pool.path("patched"), &patched).unwrap();
        let file = fs::File::options().write(true).open(pool.path("patched"));
        let (file, (running, ended)) = (file.unwrap(), mpsc::channel::<()>());
        let mut rounds = 0;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let _running = running;
                pool.change(self.command);
            });
            while rounds < 4 || ended.try_recv() == Err(TryRecvError::Empty) {
                rounds += 1;
                let (at, bytes) = (rounds as usize * 700_001 % (7 * MIB), noise(rounds, 50_000));
                file.write_all_at(&bytes, at as u64).unwrap();
                patched[at..at + bytes.len()].copy_from_slice(&bytes);
                write_noise(&pool.path("draft"), rounds, 300_000);
                fs::rename(pool.path("draft"), pool.path("latest")).unwrap();
                pool.assert_files();
            }
        });
        drop(file);
        pool.list(self.after);
        pool.remount("");
        assert!(fs::read(pool.path("patched")).unwrap() == patched);
        assert_noise(&pool.path("latest"), rounds, 300_000);
        pool.wait_status("every stripe is in place", |status| {
            status["state"] == "healthy" && pool.is_spread(self.after, self.width)
        });
        pool.unmount();
        pool.assert_survives(self.after, self.parity);
    }

    fn resumes_after_a_crash_from_the_old_list(&self) {
        let pool = self.under_way();
        pool.kill();
        pool.assert_survives(ADD.after, 2);
        pool.mount("");
        self.finish(&pool);
    }

    fn outlasts_two_disks_unplugged_midway(&self) {
        let mut pool = self.under_way();
        pool.unplug(&[0, 6]);
        pool.wait_disk(0, "unplugged");
        pool.wait_disk(6, "unplugged");
        pool.assert_files();
        pool.store(2 * MIB);
        pool.plug(&[0, 6]);
        pool.remount("");
        self.finish(&pool);
    }

    fn outlasts_a_crash_and_two_disks_lost_midway(&self) {
        let pool = self.under_way();
        pool.kill();
        empty(&pool.disk(1));
        empty(&pool.disk(5));
        pool.mount("");
        self.finish(&pool);
    }

    fn works_on_a_pool_that_is_as_full_as_it_may_be(&self) {
        let mut pool = self.pool("");
        if self.fits == 100 {
            pool.fill();
        } else {
            pool.store((pool.free() * (self.fits - 1) / 100) as usize);
        }
        pool.change(self.command);
        self.finish(&pool);
    }

    fn leaves_a_pool_that_mounts_from_either_list(&self) {
        let mut pool = self.pool("");
        pool.store(4 * MIB);
        let said = pool.change(self.command);
        assert_eq!(said.contains("config file"), self.before != self.after);
        let config = pool.top.join("pool.toml");
        for disks in [self.before, self.after] {
            pool.list(disks);
            let text = format!("disks = {:?}\nmountpoint = {:?}\n", pool.disks, pool.mnt);
            fs::write(&config, text).unwrap();
            let by_file = ["--config", config.to_str().unwrap()];
            for (listed, flags) in [(&[][..], &by_file[..]), (&pool.disks, &[])] {
                pool.unmount();
                pool.try_mount(listed, flags, "").unwrap();
                pool.wait_status("all is as it was left", |status| self.is_done(&pool, status));
                pool.assert_files();
                let log = pool.log();
                let advice = log.lines().find(|line| line.contains("drop it"));
                match disks.iter().find(|disk| !self.after.contains(disk)) {
                    Some(stale) => {
                        let stale = pool.disk(*stale);
                        assert!(advice.unwrap().contains(stale.to_str().unwrap()), "{log}");
                        assert_eq!(fs::read_dir(stale).unwrap().count(), 0);
                    }
                    None => assert_eq!(advice, None),
                }
            }
        }
    }
}

macro_rules! tests {
    ($($module:ident: $change:ident),*) => {$(
        mod $module {
            tests!(@each $change:
                works_while_the_pool_is_in_use,
                resumes_after_a_crash_from_the_old_list,
                outlasts_two_disks_unplugged_midway,
                outlasts_a_crash_and_two_disks_lost_midway,
                works_on_a_pool_that_is_as_full_as_it_may_be,
                leaves_a_pool_that_mounts_from_either_list);
        }
    )*};
    (@each $change:ident: $($test:ident),*) => {$(
        #[test]
        fn $test() {
            super::$change.$test();
        }
    )*};
}

tests!(add: ADD, remove: REMOVE, replace: REPLACE, convert: CONVERT);
