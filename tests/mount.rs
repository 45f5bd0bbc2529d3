//! detfs under mount(8) and automounters: helper flags, options, remounts and unmounts.

mod common;

use common::*;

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
        events() { grep -oE '"--helper-process", "[a-z]+"|setpgid\(|setsid\(' trace; }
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
    let probe = r#""--helper-process", "probe""#;
    assert_eq!(shown, format!("{probe}\nmount\n{probe}\n{probe}\nsetsid(\n"));
}

/// Starts a daemon whose process id is `$daemon`, and writes a file.
const SERVE: &str = r#""$detfs" mount --foreground d0 d1 d2 mnt 2>log &
    daemon=$!
    until grep -qs 'mounted at' log; do sleep 0.05; done
    echo kept >mnt/file"#;
const VERDICT: &str = "wait $daemon; grep -oE 'detached or covered|everything is on disk' log";

/// A copy of the mount keeps the FUSE connection open after the entry in the mount table has gone.
/// The daemon sees the same in the middle of an ordinary unmount.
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
        for errand in flush detach; do "$detfs" --helper-process $errand 1 $PWD/mnt || echo $?; done
        stat -f -c %T mnt"#,
    );
    assert_eq!(shown, format!("{0}\n{0}\ntmpfs\n", libc::ENXIO));
}

#[test]
fn the_options_of_mount_8_reach_the_kernel_or_are_accepted() {
    let shown = on_a_pool(
        r#"mount -t fuse.detfs -o strictatime,nodiratime,nosymfollow,dirsync,silent,iversion,user=root,uhelper=x $pool mnt
        flags
        findmnt -rno FS-OPTIONS mnt | grep -o dirsync
        echo text >mnt/file
        ln -s file mnt/link
        fails cat mnt/link
        umount mnt
        "$detfs" $pool mnt -f -o 'nostrictatime,norelatime,diratime,nomand,loud,noiversion,symfollow,seclabel,defcontext="a:b:c:s0:c1,c2"'
        fails mount -t fuse.detfs -o mand $pool mnt
        fails mount -t fuse.detfs -o zzz $pool mnt
        fails mount -t fuse.detfs -s -o grace=soon $pool mnt | grep -o 'error: grace'
        fails mount -t fuse.detfs status mnt
        mount -t fuse.detfs -s -n -o zzz,noexec $pool mnt 2>&1
        flags"#,
    );
    assert_eq!(
        shown,
        "rw,nodiratime,nosymfollow
dirsync
cat: mnt/link: Too many levels of symbolic links
detfs: error: cannot use the mount option mand: FUSE has no mandatory locks: leave it out, and use advisory locks
detfs: error: unknown mount option `zzz`: see `detfs mount --help`
error: grace
detfs: error: the source must be the absolute path of a config file, or of the disks joined by colons
detfs: warning: left out under -s: unknown mount option `zzz`: see `detfs mount --help`
rw,nosuid,nodev,noexec,relatime
"
    );
}

#[test]
fn labels_go_to_the_kernel_only_while_selinux_is_on() {
    let shown = on_a_pool(
        r#"umount --all --lazy --types selinuxfs
        "$detfs" mount -o 'context="a:b:c:s0:c1,c2",noexec' d0 d1 d2 mnt 2>&1
        flags"#,
    );
    assert_eq!(
        shown,
        "detfs: warning: SELinux is off, so the context options have no effect\nrw,nosuid,nodev,noexec,relatime\n"
    );
}

#[test]
fn access_times_follow_the_mount_and_each_remount() {
    let shown = on_a_pool(
        r#"mount -t fuse.detfs -o strictatime $pool mnt
        echo text >mnt/file
        read_all() { cat mnt/file >/dev/null; ls mnt >/dev/null; }
        # The second read finds times that `relatime` leaves alone, and the file in the cache.
        moved() {
            read_all
            stat --cached=never -c '%n %x' mnt/file mnt >before
            read_all
            echo $1: $(stat --cached=never -c '%n %x' mnt/file mnt | grep -vxFf before | cut -d' ' -f1)
        }
        moved strictatime
        for options in ro rw strictatime,nodiratime relatime; do
            mount -o remount,$options mnt
            moved $options
        done
        mount -o remount,noatime mnt
        touch -a -d @1 mnt/file
        dd if=mnt/file iflag=direct status=none
        stat --cached=never -c %X mnt/file"#,
    );
    assert_eq!(
        shown,
        "strictatime: mnt/file mnt\nro:\nrw: mnt/file mnt\nstrictatime,nodiratime: mnt/file\nrelatime:\ntext\n1\n"
    );
}

#[test]
fn with_dirsync_or_sync_each_change_of_a_name_survives_a_crash() {
    let rig = Rig::blank(3);
    rig.init(&[]);
    for option in ["dirsync", "sync"] {
        for (change, left) in [
            ("mkdir a", "a"),
            ("ln -s a b", "a b"),
            ("ln -P b c", "a b c"),
            ("mv c d", "a b d"),
            ("rm -r a b d", ""),
        ] {
            rig.mount(option);
            sh(&rig.mnt, change);
            rig.kill();
            rig.mount("");
            assert_eq!(sh(&rig.mnt, "echo $(ls)").trim(), left, "{option}: {change}");
            rig.unmount();
        }
    }
}

#[test]
fn a_remount_makes_the_mount_read_only_and_durable_and_back() {
    let shown = on_a_pool(&format!(
        r#"{SERVE}
        state() {{ flags; "$detfs" status --json mnt | grep -o '"read_only": *[a-z]*'; }}
        exec 3>>mnt/file
        fails mount -o remount,ro mnt
        exec 3>&-
        mount -f -o remount,ro mnt
        state
        mount -o remount,ro mnt
        state
        fails touch mnt/new
        mount -o remount,rw mnt
        state
        echo more >>mnt/file
        mount -o remount,ro mnt
        kill -KILL $daemon
        wait $daemon || true
        "$detfs" mount -o ro,suid,dev d0 d1 d2 mnt 2>/dev/null
        cat mnt/file
        fails mount -o remount,rw mnt | cut -d: -f3
        mount -o remount,noexec mnt
        flags"#
    ));
    assert_eq!(
        shown,
        r#"detfs: error: /mnt is busy: close the files that are open for writing or deleted (`fuser -vm` lists who has them)
rw,nosuid,nodev,relatime
"read_only": false
ro,nosuid,nodev,relatime
"read_only": true
touch: cannot touch 'mnt/new': Read-only file system
rw,nosuid,nodev,relatime
"read_only": false
kept
more
 the pool is open read-only, and a remount cannot make it writable
ro,noexec,relatime
"#
    );
}

#[test]
fn a_remount_repeats_fstab_and_the_config_file_but_changes_no_setting() {
    let shown = on_a_pool(
        r#"printf 'disks = ["d0", "d1", "d2"]\noptions = "noexec"' >pool.toml
        echo "$PWD/pool.toml $PWD/mnt fuse.detfs nofail,allow_other,cache_size=8M 0 0" >fstab
        fails mount --fstab fstab -o remount $PWD/mnt
        mount --fstab fstab $PWD/mnt
        for option in cache_size=16M dirsync salvage; do
            fails mount --fstab fstab -o remount,ro,$option $PWD/mnt
        done
        flags
        mount --fstab fstab -o remount,ro $PWD/mnt
        flags"#,
    );
    let refusals = ["cache_size", "dirsync", "salvage"].map(|name| {
        format!(
            "detfs: error: a remount cannot change {name}: unmount the pool and mount it again\n"
        )
    });
    assert_eq!(
        shown,
        format!(
            "detfs: error: no pool is mounted at /mnt: leave out `remount` to mount one\n{}\
             rw,nosuid,nodev,noexec,relatime\nro,nosuid,nodev,noexec,relatime\n",
            refusals.concat()
        )
    );
}

#[test]
fn a_pool_is_mounted_remounted_and_unmounted_in_another_namespace() {
    let shown = on_a_pool(
        r#"unshare --mount sh -c ': >entered; exec sleep infinity' &
        other=$!
        until test -e entered; do sleep 0.05; done
        there() { findmnt --task $other -rno VFS-OPTIONS --mountpoint $PWD/mnt || echo not there; }
        mount -N $other -t fuse.detfs $pool $PWD/mnt
        flags || echo not here
        there
        echo kept >/proc/$other/root$PWD/mnt/file
        mount -N $other -o remount,ro $PWD/mnt
        there
        umount -N $other $PWD/mnt
        there
        fails "$detfs" $pool $PWD/mnt -N $PWD/entered | grep -o 'cannot enter the mount namespace'
        mount -t fuse.detfs $pool mnt
        cat mnt/file"#,
    );
    assert_eq!(
        shown,
        "not here\nrw,nosuid,nodev,relatime\nro,nosuid,nodev,relatime\nnot there\n\
         cannot enter the mount namespace\nkept\n"
    );
}
