//! `status`, `list`, `history` and `iostat`.

use serde_json::{Value, json};

use crate::common::*;
use crate::shell::*;

#[test]
fn status_and_list_find_the_pools_by_themselves() {
    let rig = Rig::blank(0);
    let shown = alone(
        &rig,
        r#"
        top=$PWD
        pools() { { detfs status "$@" 2>&1 && echo 0 || echo $?; } | sed -n 's/.*pool: .*, //p; /^[0-9]$/p' | xargs; }
        detfs list; detfs list --json; pools
        detfs mount --foreground --create -o grace=1h a{1..3} one 2>log & daemon=$!
        until grep -q 'mounted at' log; do sleep 0.1; done
        detfs mount --create b{1..3} two
        mkdir one/inner; touch one/inner/file; ln -s one/inner link
        until detfs status >/dev/null; do sleep 0.1; done
        pools; (cd two; pools); (cd one/inner; pools)
        pools one/inner/file; pools link; pools b2; pools b?
        detfs status --prometheus >metrics; promtool check metrics <metrics >&2; grep -c ^detfs_info metrics
        detfs status --json | grep -c '"mountpoint"'
        until rm -r a2; do :; done
        until [ "$(pools a2)" = "mounted at $top/one 3" ]; do sleep 0.1; done
        pools
        detfs list | awk '{ print $1, $2, $3 }'
        detfs unmount two; pools b2
        kill -KILL $daemon
        until detfs list --json | grep -o unreachable; do sleep 0.1; done"#,
    );
    let expected = "No pool is mounted.\n[]\n1\n\
        mounted at one mounted at two 0\nmounted at two 0\nmounted at one 0\n\
        mounted at one 0\nmounted at one 0\nmounted at two 0\nmounted at two 0\n2\n2\n\
        mounted at one mounted at two 3\n\
        MOUNTPOINT STATE ONLINE\none degraded 2/3\ntwo healthy 3/3\n\
        not mounted 0\nunreachable\n";
    assert_eq!(shown, expected);
}

#[test]
fn each_trouble_gets_one_piece_of_advice() {
    let mut pool = Pool::new(&[48; 7], 6, &[], "grace=1h,rate_limit=1K");
    pool.store(8 * MIB);
    pool.wait_state("healthy");
    let said = || relative(&pool, &advice(&pool.status()));
    assert_eq!(said(), "");
    assert_has(&detfs(&pool, "repair mnt", 0).out, &["nothing, since no data was missing"]);

    pool.unplug(&[1, 2]);
    (1..3).for_each(|disk| drop(pool.wait_disk(disk, "unplugged")));
    assert_eq!(
        said(),
        "d1 and d2 are unplugged. Mount the disks again, or blank ones in their place, or run `detfs replace mnt OLD NEW`."
    );
    let repair = detfs(&pool, "repair mnt", 3).out;
    assert_has(
        &repair,
        &["in service, and d1 is unplugged and d2 is unplugged", "action: d1 and d2"],
    );
    pool.plug(&[2]);
    pool.wait_disk(2, "online");

    // The rate limit keeps the replacement going.
    detfs(&pool, "replace --no-wait mnt d1 d6", 0);
    let status = pool.wait_status("it is rebuilt", |status| {
        status["progress"].is_object() && status["state"] == "repairing"
    });
    assert_eq!(
        relative(&pool, &advice(&status)),
        "The data of d1 is going to the other disks; nothing needs doing."
    );
    detfs(&pool, "set mnt rate_limit=none", 0);
    pool.wait_status("all is done", |status| {
        status["state"] == "healthy" && advice(status).is_empty()
    });
    assert!(
        pool.log().contains("/d1 has left the pool") && !pool.log().contains("disk 1"),
        "{}",
        pool.log()
    );
}

#[test]
fn the_disk_that_fills_the_pool_is_named() {
    let mut rig = Rig::on_tmpfs(&[48; 4]);
    write_noise(&rig.disks[2].join("other"), 1, 44 * MIB);
    rig.disks.iter_mut().for_each(|disk| disk.push("tank"));
    let rig = rig.with_mounted_pool("");
    rig.wait_state("healthy");
    assert_has(&detfs(&rig, "status mnt", 0).out, &["limited by d2/tank", "USED"]);
    fill(&rig.path("file"), 1);
    let status = rig.wait_status("it is full", |status| advice(status).contains("no room left"));
    assert_eq!(status["limiting_disks"], json!([2]));
    assert_has(&relative(&rig, &advice(&status)), &["free space on d2/tank,"]);
}

fn events(history: &Value) -> Vec<&str> {
    history.as_array().unwrap().iter().map(|entry| entry["event"].as_str().unwrap()).collect()
}

#[test]
fn the_history_outlives_the_mount_and_is_written_only_with_other_changes() {
    let pool = Pool::new(&[48; 4], 3, &[], "");
    pool.wait_state("healthy");
    let written = || json(&pool, "iostat --json mnt")["disks"][0]["bytes_written"].clone();
    let before = written();
    detfs(&pool, "set mnt grace=2s rate_limit=none", 0);
    assert_eq!(events(&json(&pool, "history --json mnt")), ["created", "mounted", "set"]);
    // Longer than a change waits for its commit.
    let interval = sh(&pool.top, &format!("'{DETFS}' iostat --json mnt 1 | head -n 5"));
    assert_eq!(interval.lines().count(), 5);
    assert_eq!(written(), before);

    detfs(&pool, "add mnt d3", 0);
    detfs(&pool, "scrub mnt", 0);
    pool.unplug(&[0]);
    pool.wait_status("the loss is noted", |_| {
        detfs(&pool, "history mnt", 0).out.contains("d0 is unplugged")
    });
    detfs(&pool, "remove mnt d0", 0);
    pool.unmount();
    let history = json(&pool, "history --json d{1..3}");
    let expected = [
        "created",
        "mounted",
        "set",
        "add",
        "scrub_started",
        "scrub_finished",
        "disk_lost",
        "remove",
        "disk_left",
        "unmounted",
    ];
    // Bringing the new disk's index up to date is a repair, which may end at any time.
    let mut found = events(&history);
    found.retain(|event| *event != "repair_finished");
    assert_eq!(found, expected);
    let text = detfs(&pool, "history d{1..3}", 0).out;
    assert_has(
        &text,
        &["Z  set grace=2s and rate_limit=none\n", "Z  added d3\n", "Z  d0 has left the pool\n"],
    );
    assert_eq!(json(&pool, "history --json d{1..3}"), history, "looking adds nothing");
}

#[test]
fn iostat_counts_what_each_disk_does() {
    let rig = stocked(1);
    rig.wait_state("healthy");
    let counts = |key: &str| -> Vec<u64> {
        let report = json(&rig, "iostat --json mnt");
        report["disks"].as_array().unwrap().iter().map(|disk| number(&disk[key])).collect()
    };
    let (read, written) = (counts("bytes_read"), counts("bytes_written"));
    detfs(&rig, "scrub mnt", 0);
    write_file(&rig, 1);
    for (key, before) in [("bytes_read", read), ("bytes_written", written)] {
        let has_grown =
            || counts(key).iter().zip(&before).all(|(now, before)| now - before >= SHARD_BYTES);
        wait_until("each disk has handled a shard", has_grown);
    }
    assert_has(&detfs(&rig, "iostat mnt", 0).out, &["WRITTEN", "  d5 ", "  all "]);
    // It ends when its reader does.
    assert_has(&sh(&rig.top, &format!("'{DETFS}' iostat mnt 0.1 | head -n 20")), &["READ/s"]);
    detfs(&rig, "iostat mnt 0", 2);
}

#[test]
fn one_disk_never_answers_for_a_pool_that_it_is_no_part_of() {
    let rig = Rig::blank(3).with_mounted_pool("");
    write_noise(&rig.path("file"), 1, 4 * MIB);
    rig.unmount();
    let pool = json(&rig, "status --json d0")["pool"].clone();
    detfs(&rig, "status -o ro,salvage d0", 4);
    sh(&rig.top, "rm -r d1 d2");
    detfs(&rig, "init d1 d2", 0);
    let status: Value = serde_json::from_str(&detfs(&rig, "status --json d0", 4).out).unwrap();
    assert_eq!(status["pool"], pool);
}
