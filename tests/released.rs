//! What the first release offered to programs. These lists are only ever added to.

mod common;

use std::collections::BTreeSet;
use std::fs;

use common::*;
use serde_json::Value;

const SHAPE: &str = "--parity --mode --width";
const OPEN: &str = "-o --options --accept-minority";
/// The flags of each command, apart from those that all take.
const FLAGS: [(&str, &[&str]); 13] = [
    ("", &["-V --version"]),
    ("plan", &[SHAPE, "--disks --sizes"]),
    ("init", &[SHAPE]),
    ("mount", &[SHAPE, OPEN, "-f --foreground --create"]),
    ("unmount", &[]),
    ("umount", &[]),
    ("status", &[OPEN, "--json --prometheus"]),
    ("repair", &[OPEN, "--json"]),
    ("scrub", &[OPEN, "--json"]),
    ("add", &["--no-wait"]),
    ("remove", &["--no-wait"]),
    ("replace", &["--no-wait"]),
    ("convert", &[SHAPE, "--no-wait"]),
];

const MOUNT_OPTIONS: &str = "ro rw salvage accept_minority allow_other atime relatime noatime suid
    nosuid dev nodev exec noexec sync async fsname=tank defaults auto noauto nofail _netdev user nouser
    users owner group comment=a nodiratime lazytime nolazytime default_permissions acl x-a X-b=c
    cache_size=1G grace=200ms spare_after=60 disk_timeout=30s scrub_every=weekly rate_limit=50MB/s
    alert_command=true";

/// JSON pointers, each with its type: `n` a count, `f` any number, `s` a string, `b` a boolean, `a`
/// an array. With `?` it may be null.
const STATUS: &str = "pool:s mountpoint:s state:s tolerance:n read_only:b width:n parity:n mode:n
    bytes_total:n bytes_free:n bytes_stored:n bytes_dead:n disks/0/id:n disks/0/path:s disks/0/state:s
    disks/0/detail:s? disks/0/bytes_total:n disks/0/bytes_free:n disks/0/errors/read:n
    disks/0/errors/write:n disks/0/errors/checksum:n progress/task:s progress/bytes_done:n
    progress/bytes_total:n progress/bytes_per_second:f progress/seconds_left:f? last_scrub/finished_at:n
    last_scrub/bytes_checked:n last_scrub/blocks_healed:n damaged_file_count:n damaged_files:a advice:a";
const TRAFFIC: &str =
    "bytes_rebuilt:n bytes_collected:n bytes_read:n read_runs:n bytes_read_reed_solomon:n";
const REPAIR: &str = "state:s unrecoverable_files:a";
const SCRUB: &str = "bytes_checked:n blocks_healed:n";

/// Each without `detfs_`, and with its labels after `pool`.
const METRICS: &str = "info,mountpoint,width,parity,mode state,state mounted read_only
    tolerance_disks size_bytes free_bytes stored_bytes dead_bytes damaged_files
    repair_rebuilt_bytes_total repair_collected_bytes_total repair_read_bytes_total
    last_scrub_timestamp_seconds last_scrub_healed_blocks task_done_bytes,task task_size_bytes,task
    disk_online,disk,path disk_state,disk,path,state disk_size_bytes,disk,path disk_free_bytes,disk,path
    disk_errors_total,disk,path,kind";

#[track_caller]
fn assert_keys(json: &Value, keys: &str) {
    for (key, kind) in keys.split_whitespace().map(|key| key.split_once(':').unwrap()) {
        let value = json.pointer(&format!("/{key}")).unwrap_or_else(|| panic!("no {key}: {json}"));
        let fits = match &kind[..1] {
            "n" => value.is_u64(),
            "f" => value.is_number(),
            "s" => value.is_string(),
            "b" => value.is_boolean(),
            _ => value.is_array(),
        };
        assert!(fits || (kind.ends_with('?') && value.is_null()), "{key} is {value}");
    }
}

#[test]
fn every_command_has_its_flags() {
    for (name, flags) in FLAGS {
        let help = succeed(command(DETFS).args(name.split_whitespace()).arg("--help"));
        let lines = help.lines().map(str::trim_start).filter(|line| line.starts_with('-'));
        let offered: BTreeSet<_> = lines.flat_map(|line| line.split([' ', ',']).take(3)).collect();
        for flag in flags.iter().chain(&["-c --config -h --help"]).flat_map(|it| it.split(' ')) {
            assert!(offered.contains(flag), "{name} lacks {flag}");
        }
    }
}

#[test]
fn every_mount_option_is_taken_also_through_the_released_helper_of_mount() {
    let rig = Rig::blank(3);
    rig.init(&[]);
    let source = std::env::join_paths(&rig.disks).unwrap();
    let code = |options: &str| {
        let flags = ["-f", "-n", "-v", "-t", "fuse.detfs", "-o", options];
        run(rig.detfs().arg(&source).arg(&rig.mnt).args(flags)).code
    };
    assert_eq!(code(&Vec::from_iter(MOUNT_OPTIONS.split_whitespace()).join(",")), 0);
    assert_ne!(code("no_such_option"), 0);
}

#[test]
fn the_example_config_mounts_with_every_key_set_and_exit_codes_keep_their_meaning() {
    let rig = Rig::blank(6);
    let example = include_str!("data/example-0.1.toml").replace("/srv/tank", "mnt");
    let example =
        example.replace("/mnt/disk6", "d0").replace("/mnt/disk", "d").replace("/tank\"", "\"");
    let set = |line: &str| {
        let key = line.strip_prefix('#').filter(|rest| rest.starts_with(char::is_lowercase));
        format!("{}\n", key.unwrap_or(line))
    };
    fs::write(rig.top.join("tank.toml"), String::from_iter(example.lines().map(set))).unwrap();
    let code = |line: &str| run(rig.detfs().args(line.split(' ')).current_dir(&rig.top)).code;
    assert_eq!(code("init --config tank.toml"), 0);
    let config = rig.top.join("tank.toml");
    rig.try_mount(&rig.disks, &["--config", config.to_str().unwrap()], "").unwrap();
    write_noise(&rig.path("file"), 1, 100_000);
    rig.unmount();
    for (line, expected) in [
        ("status --config tank.toml", 0),
        ("init --config tank.toml", 1),
        ("plan --disks 6 --parity 6", 2),
        ("status -o no_such_option --config tank.toml", 2),
        ("status d0 d1 d2 d3 d4", 3),
        ("status d0 d1", 4),
    ] {
        assert_eq!(code(line), expected, "{line}");
    }
}

#[test]
fn json_keys_and_metrics_keep_their_names_and_types() {
    let rig = Rig::blank(3).with_mounted_pool("");
    for seed in 0..2 {
        write_noise(&rig.path(seed.to_string()), seed, MIB);
        rig.remount("");
    }
    let (repair, scrub) = (rig.json("repair").1, rig.json("scrub").1);
    [REPAIR, TRAFFIC].iter().for_each(|keys| assert_keys(&repair, keys));
    [REPAIR, TRAFFIC, SCRUB].iter().for_each(|keys| assert_keys(&scrub, keys));

    // A scrub that is held back has progress to show.
    succeed(rig.detfs().arg("set").arg(&rig.mnt).arg("rate_limit=1K"));
    assert_eq!(rig.change(&["scrub", "--no-wait"], &[]).0, 0);
    let status = rig.wait_status("it scrubs", |status| status["progress"]["task"] == "scrub");
    assert_keys(&status, STATUS);
    assert_keys(&status["repaired"], TRAFFIC);

    let text = succeed(rig.detfs().args(["status", "--prometheus"]).arg(&rig.mnt));
    for metric in METRICS.split_whitespace() {
        let mut words = metric.split(',');
        let name = format!("detfs_{}", words.next().unwrap());
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        assert!(text.contains(&format!("# TYPE {name} {kind}\n")), "no {kind} {name}");
        let sample = text.lines().find_map(|line| line.strip_prefix(&format!("{name}{{")));
        let labels = sample.expect(&name).split(',').map(|pair| pair.split('=').next().unwrap());
        assert_eq!(Vec::from_iter(labels), Vec::from_iter(["pool"].into_iter().chain(words)));
    }
    rig.unmount();
}
