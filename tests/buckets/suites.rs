//! The outside suites on a pool of buckets.

use crate::common::*;
use crate::fixtures::*;

#[test]
fn pjdfstest_finds_no_fault() {
    let stores = stores::<3>();
    pjdfstest(&Rig::on_stores(&stores, 0).with_mounted_pool("allow_other,suid,dev"));
}

#[test]
fn fsx_passes() {
    let stores = stores::<3>();
    let rig = Rig::on_stores(&stores, 0).with_mounted_pool("cache_size=1M");
    let requests = requests_during(&stores, || fsx_for(&rig, 500, 1000)).concat();
    assert!(shard_bytes_up(&requests) > 0 && shard_bytes_down(&requests) > 0);
    assert_eq!(errors(&rig), [0; 3]);
    rig.unmount();
}
