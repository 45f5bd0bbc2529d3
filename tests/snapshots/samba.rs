//! The share in docs/snapshots.md, served by the real smbd on 127.0.0.1 and read by smbclient.

use std::fs;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::commands::names;
use crate::common::*;
use crate::shell::*;

/// Where `tests/run` unpacks the server, unless it is installed.
const UNPACKED: &str = "/usr/local/lib/detfs-tests/samba";

fn smbd() -> Command {
    if !Path::new(UNPACKED).exists() {
        require("smbd", "tests/run");
        return command("smbd");
    }
    // It loads modules from one fixed place, so it gets a view of its own with them there.
    let script = r#"modules=$("$0/usr/sbin/smbd" -b | sed -n 's/^ *MODULESDIR: //p')
        mount -t overlay -o "lowerdir=$0$modules:$modules" none "$modules"
        exec "$0/usr/sbin/smbd" "$@""#;
    let mut smbd = command("unshare");
    smbd.args(["--mount", "sh", "-ec", script, UNPACKED]);
    smbd
}

fn configure(rig: &Rig) {
    let page = fs::read_to_string(format!("{SOURCE}/docs/snapshots.md")).unwrap();
    let share = page.split_once("```ini\n").unwrap().1.split_once("```").unwrap().0;
    let share = share.replace("/srv/tank", rig.mnt.to_str().unwrap());
    require("smbclient", "tests/run");
    let state = rig.top.join("samba");
    fs::create_dir(&state).unwrap();
    let places = [
        "private dir",
        "lock dir",
        "state directory",
        "cache directory",
        "pid directory",
        "ncalrpc dir",
    ];
    let places = places.map(|place| format!("{place} = {}\n", state.display())).concat();
    let global = "interfaces = 127.0.0.1\nbind interfaces only = yes\ndisable netbios = yes\n\
                  load printers = no\nmap to guest = bad user\nguest ok = yes\n";
    fs::write(rig.top.join("smb.conf"), format!("[global]\n{global}{places}{share}")).unwrap();
}

/// Runs smbclient's commands. The server is started as inetd does it, for this one connection.
fn client(rig: &Rig, commands: &str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    let mut client = command("smbclient");
    client.args(["//127.0.0.1/tank", "-s", "smb.conf", "-N", "-p", &port, "-c", commands]);
    let client = client.current_dir(&rig.top).stdout(Stdio::piped()).spawn().unwrap();
    let mut accepted = None;
    wait_until("the client connects", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let mut server = smbd();
    server.args(["--no-process-group", "-s"]).arg(rig.top.join("smb.conf"));
    server.arg("-l").arg(rig.top.join("samba"));
    let mut server = server.stdin(OwnedFd::from(accepted.unwrap().0)).spawn().unwrap();
    let output = client.wait_with_output().unwrap();
    server.wait().unwrap();
    let log = fs::read_to_string(rig.top.join("samba/log.smbd"));
    assert!(output.status.success(), "{output:?}\n{log:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn samba_shows_previous_versions() {
    let rig = Rig::blank(3).with_mounted_pool("");
    sh(&rig.mnt, "mkdir -m 755 work; echo first >work/report; chmod 644 work/report");
    detfs(&rig, "snapshot create mnt 2020-01-02_03-04-05", 0);
    detfs(&rig, "snapshot create mnt no-time-in-it", 0);
    fs::write(rig.path("work/report"), "second\n").unwrap();
    rig.remount("allow_other,snapshots_hourly=1");
    wait_until("the schedule has taken one", || names(&rig).len() == 3);
    rig.remount("allow_other");
    fs::write(rig.path("work/report"), "third\n").unwrap();

    configure(&rig);
    let info = client(&rig, "allinfo work/report");
    let mut versions: Vec<&str> = info.lines().filter(|line| line.starts_with("@GMT-")).collect();
    versions.sort_unstable();
    assert!(matches!(versions[..], ["@GMT-2020.01.02-03.04.05", _]), "{info}");
    fs::remove_file(rig.path("work/report")).unwrap();
    for (version, content) in versions.iter().zip(["first\n", "second\n"]) {
        client(&rig, &format!("get {version}/work/report fetched"));
        assert_eq!(fs::read_to_string(rig.top.join("fetched")).unwrap(), content);
    }
}
