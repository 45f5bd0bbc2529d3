//! Pools that the first release left in each state migrate whole. The simulator cuts the power in
//! the middle of that, in src/sim/regressions/migration.rs.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::common::{all_shards, wait_until};
use crate::frozen::{Frozen, Thawed};
use crate::spec::Reading;

/// The size of each shard that the frozen `convert` has yet to rewrite.
const OLD_SHARD_BYTES: u64 = 6160;

fn read(pool: &Thawed) -> Vec<Reading> {
    pool.rig.disks.iter().map(|disk| Reading::of(disk)).collect()
}

fn versions(disks: &[Reading]) -> Vec<u64> {
    disks.iter().map(|disk| disk.version).collect()
}

fn migrate(frozen: &Frozen) {
    let mut pool = frozen.thaw();
    assert!(read(&pool).iter().all(|disk| disk.version == 1));
    pool.assert_lives_on(1);
    assert!(read(&pool).iter().all(|disk| (disk.version, disk.features) == (2, 1)));
}

#[test]
fn a_pool_that_was_closed() {
    let frozen = Frozen::named("format-1-clean");
    assert!(frozen.decode().iter().all(|disk| disk.journal_cases.is_empty()));
    migrate(&frozen);
}

#[test]
fn a_pool_that_crashed() {
    let frozen = Frozen::named("format-1-crashed");
    assert_eq!(Reading::newest(&frozen.decode()).journal_cases, BTreeSet::from([0, 1, 2]));
    migrate(&frozen);
}

#[test]
fn a_pool_in_the_middle_of_a_convert_finishes_it() {
    let frozen = Frozen::named("format-1-converting");
    assert_eq!(frozen.decode()[0].shapes, BTreeSet::from([(0, 3), (0, 4)]));
    let mut pool = frozen.thaw();
    let old = |file: &PathBuf| file.metadata().is_ok_and(|it| it.len() == OLD_SHARD_BYTES);
    assert_eq!(all_shards(&pool.rig).iter().filter(|file| old(file)).count(), 6);
    pool.mount("rw", &[]);
    wait_until("the old stripes are gone", || !all_shards(&pool.rig).iter().any(old));
    pool.rig.unmount();
    assert_eq!(read(&pool)[0].shapes, BTreeSet::from([(0, 4)]));
    assert_eq!(versions(&read(&pool)), [2; 4]);
    pool.assert_lives_on(1);
}

#[test]
fn a_degraded_pool_whose_absent_disk_returns_later_in_format_1() {
    let frozen = Frozen::named("format-1-degraded");
    assert_eq!(Reading::newest(&frozen.read()).lacking, BTreeSet::from([0]));
    let mut pool = frozen.thaw();
    pool.mount("rw", &[0]);
    pool.rig.wait_state("degraded");
    pool.write("written while degraded");
    pool.rig.unmount();
    assert_eq!(versions(&read(&pool)), [1, 2, 2, 2, 2]);

    pool.mount("rw", &[]);
    pool.rig.wait_state("healthy");
    pool.rig.unmount();
    assert_eq!(versions(&read(&pool)), [2; 5]);
    pool.mount("ro", &[3, 4]);
    pool.rig.unmount();
    pool.assert_lives_on(2);
}
