//! detfs under mount(8) and automounters: helper flags, options, remounts and unmounts.

mod common;
#[path = "common/sandbox.rs"]
mod sandbox;

use common::*;
use sandbox::with_helpers;

/// Runs a script on a new pool, whose source for mount(8) is `$pool`. `fails` prints what a
/// command that must fail says, and `flags` prints the options of the mount.
fn on_a_pool(script: &str) -> String {
    let rig = Rig::blank(3);
    rig.init(&[]);
    let prelude = format!(
        "pool=$PWD/d0:$PWD/d1:$PWD/d2
        detfs='{DETFS}'
        fails() {{ if \"$@\" 2>&1; then echo \"succeeded: $*\"; fi; }}
        flags() {{ findmnt -rno VFS-OPTIONS --mountpoint $PWD/mnt; }}"
    );
    let shown = with_helpers(&rig, &format!("{prelude}\n{script}"));
    // The disks of a test share a device, and each mount warns of it.
    let lines = shown.lines().filter(|line| !line.contains("share a device"));
    lines.map(|line| line.replace(rig.top.to_str().unwrap(), "") + "\n").collect()
}

/// autofs, which many test machines lack, would block any process outside the helper's group.
#[test]
fn nothing_leaves_the_helpers_process_group_before_the_mount_answers() {
    let shown = on_a_pool(
        r#"traced() { strace -f -qq -o trace -e trace=execve,setpgid,setsid "$@"; }
        events() { grep -oE '"--errand", "[a-z]+"|setpgid\(|setsid\(' trace; }
        "$detfs" mount --foreground d0 d1 d2 mnt 2>log &
        until grep -qs 'mounted at' log; do sleep 0.05; done
        kill -KILL $!
        wait $! || true
        traced umount mnt
        events
        "$detfs" mount --foreground d0 d1 d2 mnt 2>log2 &
        until grep -qs 'mounted at' log2; do sleep 0.05; done
        kill -KILL $!
        wait $! || true
        echo mount
        traced sh -ec "mount -t fuse.detfs $pool mnt; umount mnt"
        events"#,
    );
    // In `mount`, the first probe finds the dead mount and the second the new one.
    let probe = r#""--errand", "probe""#;
    assert_eq!(shown, format!("{probe}\nmount\n{probe}\n{probe}\nsetsid(\n"));
}

/// Starts a daemon whose process id is `$daemon`, and writes a file.
const SERVE: &str = r#""$detfs" mount --foreground d0 d1 d2 mnt 2>log &
    daemon=$!
    until grep -qs 'mounted at' log; do sleep 0.05; done
    echo kept >mnt/file"#;
const VERDICT: &str = "wait $daemon; grep -oE 'detached or covered|everything is on disk' log";

/// The daemon sees the same in the middle of an unmount: no entry in the table, yet a connection.
#[test]
fn an_idle_copy_in_another_namespace_is_no_reason_to_warn() {
    let shown = on_a_pool(&format!(
        r#"{SERVE}
        unshare --mount sh -c ': >copied; exec sleep infinity' &
        until test -e copied; do sleep 0.05; done
        "$detfs" unmount mnt
        {VERDICT}"#
    ));
    assert_eq!(shown, "everything is on disk\n");
}

#[test]
fn a_covered_mount_with_a_writer_warns_and_the_cover_stays() {
    let shown = on_a_pool(&format!(
        "{SERVE}
        exec 3<>mnt/file
        mount -t tmpfs cover mnt
        kill $daemon
        {VERDICT}
        stat -f -c %T mnt"
    ));
    assert_eq!(shown, "detached or covered\ntmpfs\n");
}

#[test]
fn a_covered_mount_is_flushed_through_its_bind_mount() {
    let shown = on_a_pool(&format!(
        "{SERVE}
        exec 3<>mnt/file
        mkdir other
        mount --bind mnt other
        mount -t tmpfs cover mnt
        kill $daemon
        {VERDICT}
        ls other"
    ));
    assert_eq!(shown, "everything is on disk\n");
}

#[test]
fn a_helper_process_leaves_alone_a_mount_that_took_the_pools_place() {
    let shown = on_a_pool(
        r#"mount -t tmpfs other mnt
        for errand in flush detach; do "$detfs" --errand $errand 1 $PWD/mnt || echo $?; done
        stat -f -c %T mnt"#,
    );
    assert_eq!(shown, format!("{0}\n{0}\ntmpfs\n", libc::ENXIO));
}
