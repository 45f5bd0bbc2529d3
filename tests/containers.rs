//! The binds of docs/containers.md, made as a container engine makes them, and what an unmount says
//! of a container that holds the pool.

mod common;

use common::*;

/// `serve` mounts a pool at `srv/tank`, below a shared mount as on a systemd host. `contain SOURCE
/// PROPAGATION` starts a process `$container` that sees `SOURCE` at `data`, and nothing at `srv`.
const PRELUDE: &str = r#"mkdir -p srv/tank data
    mount --bind srv srv
    mount --make-shared srv
    serve() {
        : >log
        "$detfs" mount --foreground d0 d1 d2 srv/tank 2>log &
        daemon=$!
        until grep -q 'mounted at' log; do kill -0 $daemon; sleep 0.05; done
    }
    contain() {
        unshare --mount --propagation slave bash -ec \
            "mount --rbind $1 data; mount --make-$2 data; umount --lazy srv; exec sleep infinity" &
        container=$!
        until grep -qx sleep /proc/$container/comm; do kill -0 $container; sleep 0.05; done
    }
    inside() { nsenter --target $container --mount sh -c "cd $PWD; $1" 2>&1 || true; }
    # Prints what a command says, and its exit code.
    says() { { "$@" 2>&1 && echo 'exit 0' || echo "exit $?"; } | sed "s/process $container /process N /"; }
    serve
    echo kept >srv/tank/file"#;

fn on_a_host(script: &str) -> String {
    let rig = Rig::blank(3);
    rig.init(&[]);
    let shown = with_helpers(&rig, &format!("detfs='{DETFS}'\n{PRELUDE}\n{script}"));
    shown.replace(rig.top.to_str().unwrap(), "")
}

/// The warning of `unmount` for a container that has the pool at `point`.
fn cut_off(point: &str) -> String {
    format!(
        "detfs: warning: process N (sleep) in another mount namespace still holds the pool at {point}: \
         it gets only errors there now, so restart it or its container once the pool is mounted again; \
         a container that binds the mountpoint's parent with rslave needs no restart\nexit 0\n"
    )
}

#[test]
fn a_slave_bind_of_the_parent_outlives_an_unmount_a_stop_and_a_crash() {
    let shown = on_a_host(
        r#"contain srv rslave
        says "$detfs" unmount srv/tank
        wait $daemon
        inside 'echo bare: $(ls data/tank)'
        serve
        inside 'echo unmount >>data/tank/file'
        says umount srv/tank
        wait $daemon
        serve
        inside 'echo umount >>data/tank/file'
        kill -TERM $daemon
        wait $daemon
        serve
        inside 'echo stop >>data/tank/file; sync data/tank/file'
        kill -KILL $daemon
        wait $daemon || true
        serve
        inside 'cat data/tank/file'"#,
    );
    assert_eq!(shown, "exit 0\nbare:\nexit 0\nkept\nunmount\numount\nstop\n");
}

#[test]
fn every_other_bind_is_cut_off_and_unmount_names_its_process() {
    for (bind, point) in [
        ("srv/tank rprivate", "data"),
        ("srv/tank rslave", "data"),
        ("srv/tank/folder rslave", "data"),
        ("srv rprivate", "data/tank"),
    ] {
        let shown = on_a_host(&format!(
            r#"mkdir srv/tank/folder
            contain {bind}
            says "$detfs" unmount srv/tank
            wait $daemon
            serve
            inside 'touch {point}/new' | grep -o 'not connected'
            kill $container
            contain {bind}
            inside 'touch {point}/new'
            cat srv/tank/file"#
        ));
        assert_eq!(shown, cut_off(&format!("/{point}")) + "not connected\nkept\n", "{bind}");
    }
}

#[test]
fn clearing_a_dead_mount_names_the_container_too() {
    let shown = on_a_host(
        r#"contain srv/tank rprivate
        kill -KILL $daemon
        wait $daemon || true
        says "$detfs" unmount srv/tank | grep -v 'cleared the mount'"#,
    );
    assert_eq!(shown, cut_off("/data"));
}

#[test]
fn a_busy_mount_names_the_process_that_uses_it_in_a_container() {
    for using in ["exec 3<data/tank/file", "cd data/tank"] {
        let shown = on_a_host(&format!(
            r#"contain srv rslave
            nsenter --target $container --mount sh -c "cd $PWD; {using}; exec tail -f /dev/null" &
            user=$!
            until grep -qx tail /proc/$user/comm; do sleep 0.05; done
            says "$detfs" unmount srv/tank | sed "s/process $user /process USER /"
            kill $user
            wait $user || true
            says "$detfs" unmount srv/tank"#
        ));
        assert_eq!(
            shown,
            "detfs: error: /srv/tank is busy: process USER (tail) in another mount namespace still holds \
             the pool at /data/tank, and is using it: stop the process or its container\nexit 1\nexit 0\n"
        );
    }
}

#[test]
fn umount_says_who_keeps_the_pool_open_and_stopping_it_closes_the_pool() {
    let shown = on_a_host(
        r#"unshare --mount sleep infinity &
        container=$!
        until grep -qx sleep /proc/$container/comm; do sleep 0.05; done
        mount --bind srv/tank data
        says umount data
        says umount srv/tank
        says "$detfs" unmount srv/tank
        inside 'cat srv/tank/file'
        kill $container
        wait $daemon
        grep -o 'everything is on disk' log"#,
    );
    let holder = "process N (sleep) in another mount namespace still holds the pool at /srv/tank";
    assert_eq!(
        shown,
        format!(
            "exit 0
detfs: warning: {holder}: that keeps the pool open and its disks in use, so stop the process or its container
exit 0
detfs: error: no pool is mounted at /srv/tank, but {holder}: stop the process or its container, or unmount it there
exit 1
kept
everything is on disk
"
        )
    );
}

#[test]
fn each_namespace_is_named_once_in_safe_text_and_a_crowd_is_counted() {
    let shown = on_a_host(
        r#"name=$'a\e[2J\nb'
        ln -s "$(command -v sleep)" "$name"
        for _ in {1..7}; do
            unshare --mount sh -c 'sleep infinity & exec "./$0" infinity' "$name" &
            until test "$(cat /proc/$!/comm)" = "$name"; do sleep 0.05; done
        done
        "$detfs" unmount srv/tank 2>&1 | sed -E 's/process [0-9]+ (\(.*\)) in another.*/\1/'"#,
    );
    let named = "detfs: warning: (a\\x1b[2J\\x0ab)\n".repeat(5);
    assert_eq!(shown, named + "detfs: warning: other namespaces that hold it too: 2\n");
}
