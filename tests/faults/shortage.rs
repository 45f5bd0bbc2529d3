//! The daemon runs out of descriptors, which is no disk's fault.

use std::fs;
use std::io::Write;

use crate::common::*;

#[test]
fn a_lack_of_descriptors_sets_no_disk_aside() {
    let rig = stocked(2);
    rig.wait_state("healthy");
    let limit = |count: &str| {
        let pid = rig.pid().to_string();
        succeed(command("prlimit").args(["--pid", &pid, &format!("--nofile={count}:")]));
    };
    let mut open = fs::File::create(rig.path("open")).unwrap();
    open.write_all(&noise(1, FILE_BYTES)).unwrap();
    limit("3");
    assert!(open.sync_all().is_err());
    assert!(fs::write(rig.path("refused"), noise(2, 8 * FILE_BYTES)).is_err());
    fs::remove_file(file(&rig, 1)).unwrap();
    wait_until("it is logged", || rig.log().contains("short of descriptors"));
    limit("1024");

    open.sync_all().unwrap();
    drop(open);
    write_file(&rig, 2);
    rig.wait_state("healthy");
    assert!(!rig.log().contains("set aside") && !rig.log().contains("is lost"), "{}", rig.log());
    assert_eq!(errors(&rig), [0; 6]);
    rig.remount("");
    assert!(fs::read(rig.path("open")).unwrap() == noise(1, FILE_BYTES));
    assert_files(&rig, [0, 2]);
}
