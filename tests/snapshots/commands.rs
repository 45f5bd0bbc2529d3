//! Each command, its output, and its refusals.

use std::fs;

use serde_json::json;

use crate::common::*;
use crate::shell::*;

/// The names of the snapshots, oldest first.
pub(crate) fn names(rig: &Rig) -> Vec<String> {
    let list = json(rig, "snapshot list --json d0");
    let name = |line: &serde_json::Value| line["name"].as_str().unwrap().to_owned();
    list.as_array().unwrap().iter().map(name).collect()
}

#[test]
fn a_deletion_is_undone_and_the_space_is_accounted_for() {
    let rig = Rig::blank(3).with_mounted_pool("");
    assert_eq!(detfs(&rig, "snapshot list mnt", 0).out, "The pool has no snapshots.\n");
    write_noise(&rig.path("film"), 1, MIB);
    let created = detfs(&rig, "snapshot create mnt monday", 0);
    assert_eq!(created.out, "Took the snapshot monday. Its files are in mnt/.snapshots/monday\n");
    assert_eq!(created.err, "");
    rig.kill();
    rig.mount("");
    fs::remove_file(rig.path("film")).unwrap();
    assert_noise(&rig.path(".snapshots/monday/film"), 1, MIB);

    let held =
        json!({ "count": 1, "bytes_held": MIB, "freeing": false, "schedule_failing": false });
    rig.wait_status("the snapshot holds the file", |status| status["snapshots"] == held);
    rig.wait_state("healthy");
    assert_has(&detfs(&rig, "status mnt", 0).out, &["1 snapshot, holding up to 1.0 MiB"]);
    let metrics = detfs(&rig, "status --prometheus mnt", 0).out;
    let is_held =
        |line: &str| line.starts_with("detfs_snapshot_held_bytes") && line.ends_with(" 1048576");
    assert!(metrics.lines().any(is_held), "{metrics}");
    let line = &json(&rig, "snapshot list --json mnt")[0];
    assert_eq!((&line["bytes_unique"], &line["scheduled"]), (&json!(MIB), &json!(false)));
    assert_has(
        &detfs(&rig, "snapshot list mnt", 0).out,
        &["FREES\n  monday  2", "Z  hand  1.0 MiB\n"],
    );

    detfs(&rig, "snapshot create mnt second", 0);
    detfs(&rig, "snapshot delete mnt monday second", 0);
    rig.wait_status("the space is back", |status| status["bytes_stored"] == 0);
    let history = detfs(&rig, "history mnt", 0).out;
    assert_has(&history, &["took the snapshot second", "deleted the snapshots monday and second"]);
}

#[test]
fn a_snapshot_has_what_was_written_through_a_mapping() {
    let rig = Rig::blank(3).with_mounted_pool("");
    let script = "import mmap, subprocess, sys
file = open('mnt/mapped', 'w+b'); file.truncate(24 << 20)
mapping = mmap.mmap(file.fileno(), 0)
for name in 'abcd':
    mapping[:] = name.encode() * len(mapping)
    subprocess.run([sys.argv[1], 'snapshot', 'create', 'mnt', name], check=True)";
    succeed(command("python3").args(["-c", script, DETFS]).current_dir(&rig.top));
    for name in ['a', 'b', 'c', 'd'] {
        let kept = fs::read(rig.path(format!(".snapshots/{name}/mapped"))).unwrap();
        assert!(kept == vec![name as u8; 24 * MIB], "{name} has old pages");
    }
}

#[test]
fn diff_names_each_change_as_text_and_as_json() {
    let rig = Rig::blank(3).with_mounted_pool("");
    sh(&rig.mnt, "echo 1 >gone; echo 2 >edited; mkdir old");
    detfs(&rig, "snapshot create mnt a", 0);
    assert_eq!(json(&rig, "snapshot diff --json mnt a"), json!([]));
    assert_eq!(detfs(&rig, "snapshot diff mnt a", 0).out, "");
    sh(&rig.mnt, r"rm gone; echo 3 >>edited; mv old new; touch $'odd\n\e\xff'");
    detfs(&rig, "snapshot create mnt b", 0);
    let expected =
        "removed  /gone\nchanged  /edited\nrenamed  /old/ -> /new/\nadded    /odd\\x0a\\x1b\\xff\n";
    assert_eq!(detfs(&rig, "snapshot diff mnt a", 0).out, expected);

    // Several batches, and more than a pipe holds.
    sh(&rig.mnt, "touch $(printf '%0200d ' {1..1000})");
    assert_eq!(detfs(&rig, "snapshot diff mnt a b", 0).out, expected);
    let all = json(&rig, "snapshot diff --json mnt a");
    assert_eq!(all.as_array().unwrap().len(), 1004);
    assert_eq!(
        all[2],
        json!({ "change": "renamed", "path": "/new", "from": "/old", "directory": true })
    );
    assert_eq!(
        sh(&rig.top, &format!("'{DETFS}' snapshot diff mnt a | head -n 1")),
        "removed  /gone\n"
    );
}

#[test]
fn a_rollback_needs_an_unmounted_pool_and_can_be_undone() {
    let rig = Rig::blank(3).with_mounted_pool("");
    fs::write(rig.path("file"), "before").unwrap();
    detfs(&rig, "snapshot create mnt good", 0);
    fs::write(rig.path("file"), "after").unwrap();
    assert_has(&detfs(&rig, "snapshot rollback good mnt", 1).err, &["detfs unmount mnt"]);
    detfs(&rig, "snapshot rollback good d?", 1);
    rig.unmount();
    assert_has(&detfs(&rig, "snapshot rollback bad d?", 2).err, &["no snapshot \"bad\""]);
    assert_has(&detfs(&rig, "snapshot rollback ./d?", 2).err, &["usage"]);
    assert_eq!(names(&rig), ["good"]);

    let said = detfs(&rig, "snapshot rollback good d?", 0).out;
    let kept = names(&rig).pop().unwrap();
    assert_has(&said, &[&format!("roll back to {kept}")]);
    rig.mount("");
    assert_eq!(fs::read(rig.path("file")).unwrap(), b"before");
    assert_has(&detfs(&rig, "history mnt", 0).out, &["rolled back to good"]);
    rig.unmount();
    detfs(&rig, &format!("snapshot rollback {kept} d?"), 0);
    rig.mount("");
    assert_eq!(fs::read(rig.path("file")).unwrap(), b"after");
}

#[test]
fn slips_are_refused_in_one_line_and_change_nothing() {
    let rig = Rig::blank(3).with_mounted_pool("");
    fs::write(rig.top.join("p.toml"), "disks = ['d0', 'd1', 'd2']\nmountpoint = 'mnt'").unwrap();
    detfs(&rig, "snapshot create -c p.toml one", 0);
    for (line, code, said) in [
        ("create mnt one", 1, "already"),
        ("create mnt a/b", 2, "no slash"),
        (r"create mnt 'a\b'", 2, "backslash"),
        ("create mnt ''", 2, "1 to 255 bytes"),
        (r"create mnt $'\xff'", 2, "UTF-8"),
        ("create mnt a b", 2, "usage"),
        ("create d0", 1, "no pool is mounted"),
        ("delete mnt", 2, "usage"),
        ("delete -c p.toml mnt", 2, "usage"),
        ("delete mnt one two", 2, "no snapshot \"two\""),
        ("delete mnt one $(printf '%0200d ' {1..1000})", 2, "no snapshot"),
        ("diff --json mnt one two", 2, "no snapshot \"two\""),
    ] {
        let Ran { out, err, .. } = detfs(&rig, &format!("snapshot {line}"), code);
        assert!(
            out.is_empty() && err.lines().count() == 1 && err.contains(said),
            "{line}: {out}{err}"
        );
    }
    rig.remount("ro,snapshots_hourly=1");
    assert_has(&detfs(&rig, "snapshot create mnt", 1).err, &["read-only"]);
    assert_eq!(names(&rig), ["one"]);
    for name in ["create", "list", "delete", "diff", "rollback"] {
        let help = detfs(&rig, &format!("help snapshot {name}"), 0).out;
        assert!(help.lines().all(|line| line.len() <= 80), "{help}");
    }
}

#[test]
fn other_users_neither_change_snapshots_nor_see_names() {
    let rig = Rig::blank(3).with_mounted_pool("allow_other");
    detfs(&rig, "snapshot create mnt one", 0);
    sh(
        &rig.top,
        &format!("cp '{DETFS}' detfs; mkdir -m 700 mnt/private; touch mnt/private/secret"),
    );
    for line in ["create mnt", "list mnt", "delete mnt one", "diff mnt one"] {
        let mut other = command("setpriv");
        other.args(["--reuid=65534", "--regid=65534", "--clear-groups", "./detfs", "snapshot"]);
        let Ran { code, out, err } = run(other.args(line.split(' ')).current_dir(&rig.top));
        assert!(code == 1 && out.is_empty() && err.contains("owner and root"), "{line}: {err}");
    }
    assert_eq!(names(&rig), ["one"]);
}

#[test]
fn a_real_directory_keeps_its_name_and_a_setting_gives_another() {
    let rig = Rig::blank(3).with_mounted_pool("snapshot_directory=past");
    sh(&rig.mnt, "mkdir .snapshots; echo real >.snapshots/file");
    assert_has(&detfs(&rig, "snapshot create mnt one", 0).out, &["mnt/past/one"]);
    assert_eq!(sh(&rig.mnt, "ls -A; cat past/one/.snapshots/file"), ".snapshots\nreal\n");
    rig.remount("");
    assert_has(&detfs(&rig, "snapshot create mnt two", 0).err, &["set snapshot_directory"]);
    rig.unmount();
    for (option, said) in
        [("snapshot_directory=a/b", "no slash"), ("snapshots_daily=2001", "0 to 2000")]
    {
        assert_has(&rig.try_mount(&rig.disks, &[], option).unwrap_err(), &[said]);
    }
}
