//! The schedule in a daemon. Its decisions over time have unit tests.

use std::fs;

use crate::commands::names;
use crate::common::*;
use crate::shell::*;

#[test]
fn a_mount_takes_what_the_schedule_has_missed() {
    let rig = Rig::blank(3).with_mounted_pool("");
    detfs(&rig, "snapshot create mnt auto-by-hand", 0);
    let mut taken = Vec::new();
    for round in ["0", "1", "2", "3"] {
        fs::write(rig.path("file"), round).unwrap();
        rig.remount("snapshots_monthly=1");
        let is_new = |name: &String| name != "auto-by-hand" && !taken.contains(name);
        wait_until("a snapshot is taken", || names(&rig).iter().any(is_new));
        let newest = names(&rig).pop().unwrap();
        assert_eq!(
            fs::read_to_string(rig.path(format!(".snapshots/{newest}/file"))).unwrap(),
            round
        );
        taken.push(newest);
        rig.remount("");
    }
    // Whether one of the first two stays, and which, depends on whether a month has ended meanwhile.
    let left = names(&rig);
    assert!(
        left.len() <= 4 && left[0] == "auto-by-hand" && left.ends_with(&taken[2..]),
        "{left:?}"
    );
    assert_eq!(json(&rig, "snapshot list --json mnt")[2]["scheduled"], true);

    // Unmounting waits for the schedule's first round.
    rig.remount("snapshots_monthly=1");
    rig.unmount();
    assert_eq!(names(&rig), left);
}
