//! The command line as a user meets it: output, exit codes, and refusals that change nothing.

mod common;

use std::fs;

use common::*;

/// Runs detfs in the rig's directory, with arguments that the shell expands.
fn detfs(rig: &Rig, arguments: &str) -> Ran {
    let script = format!("exec \"$0\" {arguments}");
    run(command("bash").args(["-c", &script, DETFS]).current_dir(&rig.top))
}

#[track_caller]
fn expect(rig: &Rig, arguments: &str, code: i32) -> String {
    let ran = detfs(rig, arguments);
    assert_eq!(ran.code, code, "detfs {arguments}\n{}{}", ran.out, ran.err);
    ran.out
}

#[track_caller]
fn refused(rig: &Rig, arguments: &str, code: i32, cause: &str) {
    let Ran { code: got, out, err } = detfs(rig, arguments);
    assert!(
        got == code && out.is_empty() && err.lines().count() == 1 && err.contains(cause),
        "detfs {arguments}: {got}\n{out}{err}"
    );
}

/// The words of the line whose first word is `first`.
fn row<'a>(text: &'a str, first: &str) -> Vec<&'a str> {
    let mut rows = text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.find(|row| row.first() == Some(&first)).unwrap_or_else(|| panic!("no {first} in\n{text}"))
}

#[test]
fn plan_shows_both_sides_of_each_mode() {
    let rig = Rig::blank(0);
    let six = expect(&rig, "plan --disks 6", 0);
    assert_eq!(row(&six, "2"), ["2", "1.80", "56%", "2.00", "2.33", "0.70", "default"]);
    assert_eq!(row(&six, "4"), ["4", "1.50", "67%", "4.00", "4.00", "1.00", "Reed-Solomon"]);
    assert!(six.contains("To rebuild one bucket"), "{six}");
    let json: serde_json::Value =
        serde_json::from_str(&expect(&rig, "plan --json --disks 6", 0)).unwrap();
    let percent_read = |code: &str| json[code]["bytes_read"].as_u64().unwrap() * 100 / (1 << 40);
    assert_eq!(["rebuild", "rebuild_reed_solomon"].map(percent_read), [70, 100]);
    let twenty = expect(&rig, "plan --disks 20", 0);
    assert_eq!(row(&twenty, "3"), ["3", "1.45", "69%", "3.00", "3.58", "0.43", "default"]);
    // The four small disks hold two shards of each stripe between them: 3 GiB a shard.
    let mixed = expect(&rig, "plan --sizes 1G,1G,2G,2G,4G,4G,4G,4G --width 6", 0);
    assert!(mixed.contains("can fill 18.0 GiB of the disks' 22.0 GiB"), "{mixed}");
    assert_eq!(row(&mixed, "2")[2..4], ["10.0", "GiB"]);
}

#[test]
fn plan_of_a_pools_disks_keeps_its_parity_and_layout() {
    let rig = Rig::blank(7);
    rig.init(&["--parity=3", "--layout=ring"]);
    let plan = |flags: &[&str]| succeed(rig.detfs().arg("plan").args(flags).args(&rig.disks));
    let kept = plan(&[]);
    assert!(kept.contains("parity 3") && kept.contains("for the ring layout"), "{kept}");
    assert!(kept.contains("detfs convert --parity 3 --width 7"), "{kept}");
    assert!(succeed(rig.detfs().arg("plan").args(&rig.disks[1..])).contains("parity 3"));
    assert!(plan(&["--parity=2"]).contains("detfs convert --parity 2 --width 7"));
}

#[test]
fn every_help_has_examples() {
    let rig = Rig::blank(0);
    for name in [
        "", "plan", "init", "mount", "unmount", "status", "repair", "scrub", "add", "remove",
        "replace", "convert", "move-in", "list", "history", "iostat", "clear", "set",
    ] {
        assert!(
            expect(&rig, &format!("{name} --help"), 0)
                .contains(&format!("Examples:\n  detfs {name}")),
            "{name}"
        );
    }
    expect(&rig, "", 2);
    expect(&rig, "status --json --prometheus mnt", 2);
}

#[test]
fn bad_input_gets_one_line_and_changes_nothing() {
    let rig = Rig::blank(6);
    rig.init(&[]);
    sh(
        &rig.top,
        "mkdir full; echo mine >full/letter; printf 'disks = [\"a\"]\\r\\n\\r\\ncachesize = 1\\r\\n' >typo.toml",
    );
    let listing = || sh(&rig.top, "find . -printf '%p %s %T@\\n' | sort");
    let before = listing();
    for (arguments, code, cause) in [
        ("plan", 2, "--disks"),
        ("plan --disks 65", 2, "64"),
        ("plan --disks 3 --sizes 1T,1T", 2, "2 sizes for 3 disks"),
        ("plan --sizes 1T,lots", 2, "`lots` is not a size"),
        ("init", 2, "directories"),
        ("init --parity 3 a b c", 2, "parity"),
        ("init --mode 9 a b c", 2, "mode"),
        ("init --width 4 a b c", 2, "width"),
        ("init a b ./a/", 2, "twice"),
        ("init a b a/c", 2, "inside"),
        ("init d? a", 1, "pool"),
        ("init a b full", 1, "full"),
        ("mount mnt", 2, "directories and then the mountpoint"),
        ("mount d?", 1, "give the mountpoint after the disks"),
        ("mount d? nowhere", 1, "does not exist"),
        ("mount d? full/letter", 1, "not a directory"),
        ("mount d0 d1 d2 mnt", 1, "d5"),
        ("mount a b c mnt", 1, "pool"),
        ("mount --parity 1 d? mnt", 2, "--create"),
        ("mount --create a b mnt/c mnt", 2, "inside the mountpoint"),
        ("mount --create a b c a/mnt", 2, "inside the disk"),
        ("mount --create a b mnt mnt", 2, "both a disk and the mountpoint"),
        ("mount --create --parity 3 a b c new", 2, "parity"),
        ("mount --create -o alow_other a b c new", 2, "did you mean `allow_other`?"),
        ("mount --create -o $'grace=\\e[2J\\nx' a b c new", 2, "`\\u{1b}[2J\\nx`"),
        (
            "mount --create --config typo.toml",
            2,
            "typo.toml, line 3: unknown key `cachesize`: did you mean `cache_size`?",
        ),
        ("status --config /dev/zero", 2, "over 1 MiB"),
        ("status --config absent.toml", 2, "absent.toml"),
        ("status mnt", 1, "no pool is mounted"),
        ("unmount mnt", 1, "no pool is mounted"),
        ("add mnt a", 1, "mount it first"),
        ("replace mnt a", 2, "MOUNTPOINT OLD NEW"),
        ("convert mnt", 2, "--parity"),
    ] {
        refused(&rig, arguments, code, cause);
        assert_eq!(listing(), before, "detfs {arguments}");
    }

    let script = "mount -t tmpfs tmpfs /dev && exec \"$0\" mount --create a b c new";
    let output = command("unshare")
        .args(["--mount", "sh", "-c", script, DETFS])
        .current_dir(&rig.top)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("cannot open /dev/fuse"),
        "{output:?}"
    );
    assert_eq!(listing(), before);
}

#[test]
fn mount_goes_into_the_background_and_can_follow_umount_at_once() {
    let rig = Rig::blank(0);
    let mounted = detfs(&rig, "mount --create -o noatime,noexec,dev d{0..5} new");
    assert!(
        mounted.code == 0 && mounted.out.is_empty() && mounted.err.contains("share a device"),
        "{}",
        mounted.err
    );
    let entry = sh(
        &rig.top,
        "findmnt -no FSTYPE,VFS-OPTIONS new; cat /sys/class/bdi/$(mountpoint -d new)/read_ahead_kb",
    );
    assert_eq!(
        entry.split_whitespace().collect::<Vec<_>>(),
        ["fuse.detfs", "rw,nosuid,noexec,noatime", "256"]
    );

    refused(&rig, "mount d? mnt", 1, "in use");
    refused(&rig, "mount d? new", 1, "already mounted");
    refused(&rig, "scrub d?", 1, "in use");

    let data = noise(1, 20 * MIB);
    fs::write(rig.top.join("new/unsynced"), &data).unwrap();
    sh(&rig.top, &format!("umount new; '{DETFS}' mount --create d? mnt"));
    assert!(fs::read(rig.path("unsynced")).unwrap() == data);

    let open = fs::File::open(rig.path("unsynced")).unwrap();
    refused(&rig, "unmount mnt", 1, "busy");
    drop(open);
    sh(&rig.top, "mount --bind mnt new");
    refused(&rig, "unmount mnt", 1, "still mounted at");
    assert!(fs::read(rig.top.join("new/unsynced")).unwrap() == data);
    expect(&rig, "unmount new/", 0);
    assert!(mounts_under(&rig.top).is_empty());
    expect(&rig, "status d?", 0);
}

#[test]
fn a_dead_mountpoint_is_cleared() {
    let rig = Rig::mounted();
    write_noise(&rig.path("file"), 1, MIB);
    rig.kill();
    refused(&rig, "status mnt", 1, "has died");
    rig.mount("");
    assert_eq!(mounts_under(&rig.top).len(), 1);
    assert_noise(&rig.path("file"), 1, MIB);
    rig.kill();
    expect(&rig, "unmount mnt", 0);
    assert!(!rig.is_mounted());
}

#[test]
fn offline_commands_exit_with_the_state() {
    let rig = Rig::mounted();
    write_noise(&rig.path("file"), 1, 5 * MIB);
    rig.unmount();
    assert!(expect(&rig, "status d?", 0).contains("state: healthy, 2 more disks may fail"));

    rig.delete_disk(1);
    let degraded = expect(&rig, "status d{0..5}", 3);
    assert!(
        degraded.contains("state: degraded, 1 more disk may fail") && degraded.contains("action: "),
        "{degraded}"
    );
    assert_eq!(row(&degraded, rig.disks[1].to_str().unwrap())[1], "missing");
    assert!(!rig.disks[1].exists(), "status only looks");
    let metrics = expect(&rig, "status --prometheus d{0..5}", 3);
    let sample = |name: &str| {
        metrics.lines().find(|line| line.starts_with(name)).unwrap().rsplit(' ').next().unwrap()
    };
    assert_eq!([sample("detfs_tolerance_disks{"), sample("detfs_mounted{")], ["1", "0"]);

    assert!(expect(&rig, "repair d{0..5}", 0).contains("Reed-Solomon would read"));
    let (code, scrub) = rig.json("scrub");
    assert_eq!(
        (code, &scrub["blocks_healed"], &scrub["unrecoverable_files"]),
        (0, &0.into(), &serde_json::json!([]))
    );
    assert!(scrub["bytes_checked"].as_u64().unwrap() >= 9 * MIB as u64);

    (0..4).for_each(|disk| rig.delete_disk(disk));
    let (code, status) = rig.json("status");
    assert_eq!(
        (code, &status["damaged_files"], &status["mountpoint"]),
        (4, &serde_json::json!(["/file"]), &().into())
    );
    rig.mount("ro,salvage");
    assert_eq!(sh(&rig.mnt, "ls"), "file\n");
    assert_eq!(
        fs::write(rig.path("new"), "").unwrap_err().kind(),
        std::io::ErrorKind::ReadOnlyFilesystem
    );
    rig.unmount();
}

#[test]
fn a_config_file_stands_for_the_paths_in_every_command() {
    let rig = Rig::blank(0);
    let write_config = |disks: &str| {
        let text = format!(
            "\u{feff}disks = [{disks}]\r\nmountpoint = '../mnt/'\r\ncache_size = '16 MiB'\r\n"
        );
        fs::write(
            rig.top.join("etc/pool.toml"),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        )
        .unwrap();
    };
    let configured =
        |arguments: &str| expect(&rig, &format!("{arguments} --config etc/pool.toml"), 0);
    let disks = || {
        let status: serde_json::Value = serde_json::from_str(&configured("status --json")).unwrap();
        let names = status["disks"]
            .as_array()
            .unwrap()
            .iter()
            .map(|disk| disk["path"].as_str().unwrap().rsplit('/').next().unwrap());
        (
            names
                .map(str::to_owned)
                .collect::<std::collections::BTreeSet<_>>()
                .into_iter()
                .collect::<Vec<_>>(),
            status["parity"].clone(),
        )
    };
    fs::create_dir(rig.top.join("etc")).unwrap();
    write_config("'../a', '../b/', '../disque é'");
    assert!(configured("plan").starts_with("3 disks"));
    assert!(configured("init").contains("width 3, parity 1"));
    configured("mount");
    write_noise(&rig.path("file"), 1, 5 * MIB);

    refused(&rig, "remove mnt mnt/inner", 2, "inside the mountpoint");
    refused(&rig, "add mnt mnt/inner", 2, "inside the mountpoint");
    refused(&rig, "replace mnt a mnt/inner", 2, "inside the mountpoint");
    refused(&rig, "convert --parity 7 mnt", 2, "parity");
    assert!(configured("add c").contains("config file"));
    configured("add --no-wait $'d\\xff'");
    configured("replace a e");
    configured("remove $'d\\xff'");
    assert!(configured("convert --width 4 --parity 2").ends_with("The pool is healthy.\n"));
    let expected = (["b", "c", "disque é", "e"].map(String::from).to_vec(), 2.into());
    assert_eq!(disks(), expected);
    configured("scrub");
    configured("unmount");

    write_config("'../e', '../b', '../c', '../disque é'");
    assert_eq!(disks(), expected);
    configured("repair");
    configured("mount");
    assert_noise(&rig.path("file"), 1, 5 * MIB);
    configured("unmount");
}

#[test]
fn a_progress_bar_shows_only_on_a_terminal() {
    let rig = Rig::mounted();
    // Several stripes, so that the rate limit has pauses to make.
    write_noise(&rig.path("file"), 1, 50 * MIB);
    rig.unmount();
    let scrub = "scrub -o rate_limit=30M d?";
    let screen = sh(
        &rig.top,
        &format!("TERM=xterm script -qec \"stty cols 120; '{DETFS}' {scrub}\" /dev/null"),
    );
    assert!(
        screen.contains("scrub [") && screen.contains("/s") && screen.contains("state: healthy"),
        "{screen}"
    );
    assert_eq!(
        detfs(&rig, scrub).err.lines().filter(|line| !line.contains("share a device")).count(),
        0
    );
}
