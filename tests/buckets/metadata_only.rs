//! Metadata-only disks beside buckets.

use std::fs;

use crate::common::*;
use crate::fixtures::*;

#[test]
fn they_spare_the_buckets_and_can_all_be_lost() {
    let stores = stores::<3>();
    let mut rig = with_data(Rig::on_stores(&stores, 0), &["--parity", "1"], "");
    for name in ["ssd0", "ssd1"] {
        let ssd = rig.top.join(name);
        fs::create_dir(&ssd).unwrap();
        mount_tmpfs(&ssd, 1024);
        let (code, said) = rig.change(&["add", "--metadata-only"], &[&ssd]);
        assert_eq!(code, 0, "{said}");
        rig.disks.push(ssd);
    }
    rig.wait_status("fsync is quick", |status| status["quick_fsync"] == true);
    // The timed commit, which does go to the buckets, may fall into any one round.
    wait_until("an fsync makes no request", || {
        let write = || drop(sh(&rig.mnt, "echo small >small; sync small"));
        requests_during(&stores, write).concat().is_empty()
    });
    sh(&rig.mnt, "mkdir names; cd names; seq -f %0200g 300 | xargs touch");
    rig.unmount();
    assert!(rig.disks[3..].iter().all(|ssd| shards_of(ssd).is_empty()));

    let count_names = |rig: &Rig| assert_eq!(sh(&rig.mnt, "find names -empty | wc -l"), "300\n");
    let mut other = rig.on_another_machine();
    other.mount("ro");
    let requests = requests_during(&stores, || count_names(&other)).concat();
    assert!(requests.iter().all(Exchange::is_listing), "{requests:#?}");
    other.unmount();

    other.disks.truncate(3);
    rig.disks[3..].iter().for_each(|ssd| detach(ssd));
    stores[0].empty();
    other.mount("ro");
    count_names(&other);
    assert_data(&other);
    assert_eq!(sh(&other.mnt, "cat small"), "small\n");
    other.unmount();
}
