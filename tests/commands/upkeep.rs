//! Steering background work: `scrub`, `repair`, `set`, `clear`, and Ctrl-C.

use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::common::*;
use crate::shell::*;

const FILES: usize = 3;

fn start(rig: &Rig, words: &[&str]) -> Child {
    let mut detfs = Command::new(DETFS);
    detfs.args(words).arg(&rig.mnt).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
}

fn last_words(rig: &Rig, mut child: Child) -> (Option<i32>, String) {
    wait_until("the command ends", || child.try_wait().unwrap().is_some());
    let output = child.wait_with_output().unwrap();
    (output.status.code(), relative(rig, &String::from_utf8_lossy(&output.stderr)))
}

fn wait_for_work(rig: &Rig, task: &str) {
    rig.wait_status(task, |status| status["progress"]["task"] == task);
}

fn bytes_read(rig: &Rig) -> u64 {
    number(&json(rig, "iostat --json mnt")["disks"][0]["bytes_read"])
}

#[test]
fn a_scrub_is_paused_over_a_remount_and_goes_on_where_it_was() {
    let rig = stocked(FILES);
    assert_has(&detfs(&rig, "scrub --pause mnt", 1).err, &["no scrub is under way"]);
    rig.remount(ONE_STRIPE_ONLY);
    let waiting = start(&rig, &["scrub"]);
    wait_until("a stripe is checked", || bytes_read(&rig) >= SHARD_BYTES);
    detfs(&rig, "scrub --pause mnt", 0);
    let (code, said) = last_words(&rig, waiting);
    assert!(code == Some(1) && said.contains("paused"), "{said}");

    rig.remount("scrub_every=1s");
    let status = rig.wait_state("healthy");
    assert_eq!((&status["scrub_paused"], &status["last_scrub"]), (&true.into(), &Value::Null));
    assert_has(&detfs(&rig, "status mnt", 0).out, &["scrub: paused"]);
    detfs(&rig, "set mnt scrub_every=never", 0);
    let before = bytes_read(&rig);
    let report = json(&rig, "scrub --json mnt");
    assert_eq!(report["bytes_checked"], 6 * FILES as u64 * SHARD_BYTES);
    assert!(bytes_read(&rig) - before < FILES as u64 * SHARD_BYTES, "it began anew");
    assert_has(&detfs(&rig, "status mnt", 0).out, &[" ago, "]);
}

#[test]
fn a_cancelled_scrub_stays_cancelled_until_the_next_is_due() {
    let rig = stocked(FILES);
    rig.remount(ONE_STRIPE_ONLY);
    assert_has(&detfs(&rig, "scrub --no-wait mnt", 0).out, &["`detfs scrub --cancel mnt`"]);
    wait_for_work(&rig, "scrub");
    detfs(&rig, "scrub --cancel mnt", 0);
    assert_eq!(rig.status()["progress"], Value::Null);
    detfs(&rig, "scrub --no-wait mnt", 0);
    rig.unmount();
    detfs(&rig, "scrub --no-wait d?", 2);
    detfs(&rig, "scrub --cancel d?", 0);
    rig.mount("");
    detfs(&rig, "scrub --cancel mnt", 1);
    assert_eq!(rig.status()["last_scrub"], Value::Null);
    detfs(&rig, "set mnt scrub_every=1s", 0);
    rig.wait_status("the schedule holds", |status| status["last_scrub"].is_object());
}

#[test]
fn ctrl_c_says_that_the_work_goes_on_and_it_does() {
    let rig = stocked(FILES);
    rig.remount(&format!("{ONE_STRIPE_ONLY},grace=1h"));
    for (task, way_out) in
        [("scrub", "`detfs scrub --pause mnt`"), ("repair", "`detfs set mnt rate_limit=")]
    {
        detfs(&rig, &format!("set mnt {ONE_STRIPE_ONLY}"), 0);
        if task == "repair" {
            empty(&rig.disks[1]);
        }
        let waiting = start(&rig, &[task]);
        wait_for_work(&rig, task);
        kill_process(Pid::from_child(&waiting), Signal::INT).unwrap();
        let (code, said) = last_words(&rig, waiting);
        assert_eq!(code, None, "it ends by the signal");
        assert_has(&said, &["goes on in the background", way_out]);
        detfs(&rig, "set mnt rate_limit=none", 0);
        rig.wait_status("it is done", |status| {
            status["state"] == "healthy" && status["last_scrub"].is_object()
        });
    }
    empty(&rig.disks[2]);
    detfs(&rig, "repair --no-wait mnt", 0);
    rig.wait_status("both are rebuilt", |status| rebuilt(status) == 2 * FILES as u64 * SHARD_BYTES);
}

#[test]
fn set_changes_all_that_it_is_given_or_nothing() {
    let rig = stocked(1);
    rig.remount("grace=1h");
    for (words, cause) in [
        ("", "KEY=VALUE"),
        ("grace=0 rate_limt=1M", "did you mean `rate_limit`?"),
        ("grace=0 rate_limit=fast", "not a size"),
        ("grace", "needs a value"),
        ("cache_size=1G", "unmount it"),
        ("alert_command=true", "unmount it"),
        ("parity=3", "--parity"),
    ] {
        assert_has(&detfs(&rig, &format!("set mnt {words}"), 2).err, &[cause]);
    }
    empty(&rig.disks[1]);
    assert_has(&advice(&wait_disk(&rig, 1, "missing")), &["grace period of 1h"]);
    detfs(&rig, "set mnt grace=100ms", 0);
    rig.wait_state("healthy");
}

#[test]
fn clear_forgets_errors_for_good() {
    let rig = stocked(1);
    [0, 3].into_iter().for_each(|disk| rot(&shards_of(&rig.disks[disk])[0], disk));
    detfs(&rig, "scrub mnt", 0);
    assert_eq!(errors(&rig), [1, 0, 0, 1, 0, 0]);
    assert_has(
        &relative(&rig, &advice(&rig.status())),
        &["d0 and d3 have had errors", "`detfs clear mnt`"],
    );
    assert_has(&detfs(&rig, "clear mnt elsewhere", 1).err, &["not a disk of this pool"]);
    detfs(&rig, "clear mnt d3", 0);
    rig.remount("");
    assert_eq!(errors(&rig), [1, 0, 0, 0, 0, 0]);
    detfs(&rig, "clear mnt", 0);
    rig.remount("");
    assert_eq!((errors(&rig), advice(&rig.wait_state("healthy"))), (vec![0; 6], String::new()));
}
