//! Giving a key, changing it, and keeping it secret.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::common::*;

/// Runs a command on a terminal of its own, and types each answer once the echo is off after a
/// question. Prints all that the terminal showed.
const TYPIST: &str = r#"
import os, pty, sys, termios, time
answers = sys.argv[1].split("|")
child, terminal = pty.fork()
if child == 0:
    os.execv(sys.argv[2], sys.argv[2:])
shown = b""
try:
    while piece := os.read(terminal, 4096):
        shown += piece
        if shown.endswith(b": ") and shown.rsplit(b"\n")[-1].startswith((b"Passphrase", b"New", b"The same")):
            while termios.tcgetattr(terminal)[3] & termios.ECHO:
                time.sleep(0.01)
            os.write(terminal, answers.pop(0).encode() + b"\n")
except OSError:
    pass
print(" ".join(shown.decode().split()))
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"#;

fn on_terminal(rig: &Rig, answers: &str, line: &str) -> Ran {
    let mut python = command("python3");
    run(python.args(["-c", TYPIST, answers, DETFS]).args(line.split(' ')).current_dir(&rig.top))
}

/// Runs a line of the shell, with no terminal and not as a service.
fn shell(rig: &Rig, line: &str) -> Ran {
    let mut shell = command("setsid");
    shell.args(["--wait", "bash", "-c", line]).env("detfs", DETFS).env_remove("INVOCATION_ID");
    run(shell.current_dir(&rig.top))
}

#[track_caller]
fn assert_said(ran: Ran, code: i32, words: &str) {
    assert!(ran.code == code && (ran.out.contains(words) || ran.err.contains(words)), "{ran:?}");
}

/// A pool that is not mounted, and its key file `key`.
fn encrypted(disks: usize) -> (Rig, String) {
    let rig = Rig::blank(disks);
    let key = key_file(&rig, "key");
    rig.init(&["--encrypt", "--key-file", &key]);
    (rig, key)
}

#[test]
fn a_passphrase_is_asked_for_twice_with_a_warning_and_is_never_shown() {
    let rig = Rig::blank(2);
    assert_said(on_terminal(&rig, "open sesame|open sesami", "init --encrypt d0 d1"), 1, "differ");
    assert_eq!(disk_prints(&rig.disks), Prints::new());
    let made = on_terminal(&rig, "open sesame|open sesame", "init --encrypt d0 d1");
    assert!(!made.out.contains("sesame"), "{made:?}");
    assert_said(made, 0, "cannot be recovered");
    assert_said(
        shell(&rig, "$detfs status d0 d1"),
        1,
        "give --key-file, or run this on a terminal",
    );
    assert_said(on_terminal(&rig, "open sesami", "mount d0 d1 mnt"), 1, "wrong passphrase");
    assert_said(
        on_terminal(&rig, "open sesame", "mount -o encrypted d0 d1 mnt"),
        0,
        "Passphrase for pool",
    );
    assert_said(
        on_terminal(&rig, "open sesame|swordfish|swordfish", "key change mnt"),
        0,
        "Changed the key",
    );
    assert_said(
        shell(
            &rig,
            "$detfs unmount mnt && echo swordfish | $detfs status --key-file /dev/stdin d0 d1",
        ),
        0,
        "encrypted",
    );
}

#[test]
fn a_wrong_key_gets_one_line_and_changes_nothing() {
    let (rig, _) = encrypted(2);
    key_file(&rig, "wrong");
    let before = disk_prints(&rig.disks);
    for line in ["mount d0 d1 mnt", "scrub d0 d1", "key change --new-key-file wrong d0 d1"] {
        let ran = shell(&rig, &format!("$detfs {line} --key-file wrong"));
        assert_eq!(ran.err.lines().count(), 1, "{ran:?}");
        assert_said(ran, 1, "wrong passphrase or key file for pool");
    }
    assert!(refusal(&rig, &rig.disks).contains("give its key file"));
    assert_eq!(disk_prints(&rig.disks), before);
}

#[test]
fn slips_make_no_pool_that_is_open_or_that_nothing_opens() {
    let rig = Rig::blank(2);
    key_file(&rig, "key");
    key_file(&rig, "mnt/key");
    fs::write(
        rig.top.join("pool.toml"),
        "disks = ['d0', 'd1']\nmountpoint = 'mnt'\nkey_file = 'mnt/key'",
    )
    .unwrap();
    for (line, code, words) in [
        ("init --key-file key d0 d1", 2, "add --encrypt"),
        ("init --config pool.toml", 2, "add --encrypt"),
        ("init --encrypt --config pool.toml", 2, "keep it apart"),
        ("init --encrypt d0 d1", 2, "no terminal"),
        ("init --encrypt --key-file /dev/urandom d0 d1", 1, "over 1 MiB"),
        ("init --encrypt --key-file /dev/null d0 d1", 2, "is empty"),
        ("init --encrypt --key-file nowhere d0 d1", 1, "cannot read the key file"),
        ("mount --create --key-file key d0 d1 mnt", 2, "init --encrypt"),
    ] {
        assert_said(shell(&rig, &format!("$detfs {line}")), code, words);
        assert_eq!(disk_prints(&rig.disks), Prints::new(), "{line}");
    }
    rig.init(&[]);
    assert_said(shell(&rig, "$detfs mount -o encrypted d0 d1 mnt"), 1, "is not encrypted");
    assert_said(shell(&rig, "$detfs key change d0 d1"), 1, "is not encrypted");
}

#[test]
fn under_systemd_the_key_is_a_credential_or_is_asked_of_its_agents() {
    let rig = Rig::blank(2);
    let geometry = detfs::code::Geometry::new(2, 1, 1).unwrap();
    detfs::Pool::create_encrypted(&rig.disks, geometry, b"open sesame").unwrap().close().unwrap();
    let script = r#"mkdir bin credentials; echo open sesame >credentials/detfs.key
        printf '#!/bin/sh\necho "$@" >%s/asked; echo open sesame' $PWD >bin/systemd-ask-password
        chmod +x bin/*"#;
    sh(&rig.top, script);
    let service = "PATH=$PWD/bin:$PATH INVOCATION_ID=1";
    let mount = |more| {
        shell(&rig, &format!("{service} {more} $detfs mount d0 d1 mnt && $detfs unmount mnt")).code
    };
    assert_eq!(mount("CREDENTIALS_DIRECTORY=$PWD/credentials"), 0);
    assert_said(shell(&rig, &format!("{service} $detfs scrub d0 d1")), 1, "give --key-file");
    assert!(!rig.top.join("asked").exists());
    assert_eq!(mount(""), 0);
    assert!(fs::read_to_string(rig.top.join("asked")).unwrap().contains("--id=detfs:"));
}

#[test]
fn a_key_change_rewrites_no_data_and_names_a_disk_that_is_away() {
    let (rig, key) = encrypted(3);
    let new = key_file(&rig, "new");
    rig.mount(&format!("key_file={key}"));
    write_noise(&rig.path("file"), 1, MIB);
    rig.unmount();
    let before = shard_prints(&rig);
    rig.try_mount(&rig.disks[..2], &["--key-file", &key], "").unwrap();
    let changed = shell(&rig, "$detfs key change --key-file key --new-key-file new mnt");
    assert_said(changed, 0, "d2 is away, and still holds the old key");
    rig.kill();
    assert_said(shell(&rig, "$detfs status --key-file key d0 d1 d2"), 1, "this key was replaced");

    let back = shell(&rig, "$detfs key change --key-file new --new-key-file <(cat key) d0 d1 d2");
    assert!(!back.out.contains("away"), "{back:?}");
    assert_said(back, 0, "will not outlive a reboot");
    assert!(rig.try_mount(&rig.disks, &["--key-file", &new], "").unwrap_err().contains("wrong"));
    rig.mount(&format!("key_file={key}"));
    assert_noise(&rig.path("file"), 1, MIB);
    assert_eq!(shard_prints(&rig), before);
}

#[test]
fn the_key_reaches_no_command_line_log_status_alert_or_core_dump() {
    let (rig, _) = encrypted(3);
    let line = r#"ulimit -c hard; mkdir credentials; mv key credentials/detfs.key
        CREDENTIALS_DIRECTORY=$PWD/credentials DETFS_LOG=trace exec "$0" mount --foreground \
            -o "alert_command=env >$PWD/partial; mv $PWD/partial $PWD/alert" d0 d1 d2 mnt 2>daemon.log"#;
    let mut shell = Command::new("bash");
    let mut daemon =
        shell.args(["-c", line, DETFS]).current_dir(&rig.top).stdin(Stdio::null()).spawn().unwrap();
    wait_until("the mount answers", || rig.log().contains("mounted at "));
    rig.delete_disk(2);
    wait_until("an alert is raised", || rig.top.join("alert").exists());
    let id = daemon.id();
    let shown = sh(&rig.top, &format!(
        "cat alert daemon.log /proc/{id}/{{cmdline,environ}}
        for how in status 'status --json' 'status --prometheus' history; do {DETFS} $how mnt || true; done"
    ));
    let limits = fs::read_to_string(format!("/proc/{id}/limits")).unwrap();
    kill_process(Pid::from_child(&daemon), Signal::ABORT).unwrap();
    let ended = daemon.wait().unwrap();
    assert!(shown.contains("detfs_encrypted{") && !shown.contains(SECRET), "{shown}");
    assert!(!fs::read_to_string(rig.top.join("alert")).unwrap().contains("CREDENTIALS"));
    assert!(
        limits.split_whitespace().collect::<String>().contains("corefilesize00bytes"),
        "{limits}"
    );
    assert_eq!((ended.signal(), ended.core_dumped()), (Some(libc::SIGABRT), false));
}
