//! Space is not wasted in silence.

use crate::common::*;
use crate::shell::*;

const MIXED: [usize; 7] = [40, 40, 80, 80, 80, 120, 120];

fn total(rig: &Rig) -> f64 {
    number(&json(rig, "status --json mnt")["bytes_total"]) as f64
}

/// Runs the command that a warning gives.
fn follow(rig: &Rig, warning: &str) -> Ran {
    let (_, command) = warning.split_once("`detfs ").unwrap_or_else(|| panic!("{warning}"));
    detfs(rig, command.split('`').next().unwrap(), 0)
}

#[test]
fn plan_ranks_the_widths_and_gives_the_command_for_the_best() {
    let rig = Rig::on_tmpfs(&MIXED);
    let plan = detfs(&rig, "plan --sizes 4TB,4TB,8TB,8TB,8TB,12TB,12TB", 0).out;
    let (_, ranking) = plan.split_once("WIDTH").unwrap();
    let rows: Vec<String> =
        ranking.lines().map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!([&rows[1], &rows[5]], ["5 2 1.88 25.9 TiB best", "7 3 1.56 16.4 TiB default"]);
    assert!(plan.ends_with("\n  detfs init --width 5 DIR...\n"), "{plan}");

    std::fs::write(rig.top.join("p.toml"), format!("disks = {:?}", rig.disks)).unwrap();
    for (given, operands) in [
        ("d?", "d0 d1 d2 d3 d4 d5 d6"),
        ("-c p.toml", "--config p.toml"),
        ("p.toml", "--config p.toml"),
    ] {
        let plan = detfs(&rig, &format!("plan {given}"), 0).out;
        assert_has(
            &plan,
            &["of the disks' 560.0 MiB", &format!("  detfs init --width 5 {operands}\n")],
        );
    }
    assert_has(&detfs(&rig, "plan --parity 1 d?", 0).out, &["--parity 1 d0"]);
    assert_eq!(detfs(&rig, "init --width 5 d?", 0).err, "");
    assert_has(
        &detfs(&rig, "plan d?", 0).out,
        &["detfs convert --parity 2 --width 5 --mode 2 MOUNTPOINT"],
    );
}

#[test]
fn a_new_pool_says_what_it_is_and_what_would_hold_more() {
    let rig = Rig::on_tmpfs(&MIXED);
    let init = detfs(&rig, "init d{0..6}/other", 0);
    assert_has(&init.out, &["width 7, parity 2, mode 3", "holds about 180.0 MiB"]);
    assert_has(&init.err, &["warning: with --width 5", "284.4 MiB instead of 180.0 MiB"]);

    let said = detfs(&rig, "mount --create d{0..6}/tank mnt", 0).err;
    assert_has(&said, &["Made a pool of 7 disks", "`detfs convert --width 5 --mode 2 mnt`"]);
    let before = total(&rig);
    assert_eq!(follow(&rig, &said).err, "");
    assert!(total(&rig) > 1.5 * before);
    detfs(&rig, "unmount mnt", 0);
}

#[test]
fn a_mirror_that_grows_is_led_to_the_geometry_that_holds_the_most() {
    let pool = Pool::new(&[48; 4], 2, &[], "");
    let added = detfs(&pool, "add mnt d2", 0);
    assert_has(&added.out, &["3 disks: width 2, parity 1, mode 1", " before, "]);
    assert_has(&added.err, &["`detfs convert --width 3 --mode 2 mnt`"]);

    let before = total(&pool);
    let converted = detfs(&pool, "convert --width 3 mnt", 0);
    let (_, space) = converted.out.split_once("Usable space:").unwrap();
    let said: Vec<f64> = space.split(' ').filter_map(|word| word.parse().ok()).collect();
    let is_near = |said: f64, bytes: f64| (said - bytes / MIB as f64).abs() < 1.0;
    assert!(is_near(said[0], before) && is_near(said[1], total(&pool)), "{space}");
    assert_has(&converted.err, &["`detfs convert --width 3 --mode 2 mnt`"]);
    assert_eq!(follow(&pool, &converted.err).err, "");
    assert!(total(&pool) > 1.25 * before);
}
