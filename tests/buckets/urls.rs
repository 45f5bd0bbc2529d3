//! URLs on the command line: slips in them, their parameters, and where keys may go.

use std::fs;
use std::path::{Path, PathBuf};

use crate::common::*;

fn detfs(rig: &Rig, words: &[&str]) -> Ran {
    run(command(DETFS).args(words).current_dir(&rig.top))
}

#[test]
fn a_slip_in_a_url_is_refused_and_makes_nothing() {
    let (rig, store) = (Rig::blank(2), Store::new());
    let (url, bare) = (store.url().to_str().unwrap().to_owned(), store.bare_url());
    for (third, complaint) in [
        ("s3:/b/p", "begins with s3://"),
        ("s3:b", "begins with s3://"),
        ("gs://b/p", "only URLs"),
        (&url.replace("s3://", "s3://id:hush@"), "credentials"),
        (&format!("{url}&secret_access_key=hush"), "credentials"),
        (&format!("{url}&size=big"), "argument 4: `size` takes"),
        (&bare, "no key"),
        (&format!("{bare}&profile=wrong"), "refuses the key"),
        (&url.replace("s3://detfs", "s3://absent"), "bucket does not exist"),
    ] {
        let ran = detfs(&rig, &["init", "d0", "d1", third]);
        let said = ran.err.contains(complaint) && !ran.err.contains("hush");
        assert!(ran.code != 0 && said, "{third}: {ran:?}");
    }
    for (words, complaint) in [
        (&["init", "d0", &url, &format!("{url}&size=1T")][..], "given twice"),
        (&["init", "d0", &url, &url.replace('?', "/inner?")], "is inside"),
        (&["mount", "--create", "d0", "d1", &url], "cannot be a mountpoint"),
    ] {
        let ran = detfs(&rig, words);
        assert!(ran.code == 2 && ran.err.contains(complaint), "{ran:?}");
    }
    assert_eq!(sh(&rig.top, "find . -mindepth 1 | sort | xargs"), "./d0 ./d1 ./mnt\n");
    assert_eq!(store.proxy.traffic().puts, 0);
}

#[test]
fn a_disk_is_known_by_its_place_and_a_label_alone_leads_no_key_there() {
    let (stores, added) = ([Store::new()], Store::new());
    let mut rig = Rig::on_stores(&stores, 2).with_mounted_pool("");
    assert_eq!(rig.change(&["add"], &[&added.url()]).0, 0);
    let again = PathBuf::from(format!("{}&size=1T", added.url().display()));
    assert!(rig.change(&["add"], &[&again]).1.contains("already"));
    rig.unmount();

    let before = added.proxy.traffic();
    let mut elsewhere = command(DETFS);
    elsewhere.arg("status").args(&rig.disks).env("DETFS_STATE_DIR", rig.top.join("new-machine"));
    let ran = run(&mut elsewhere);
    assert!(ran.code == 3 && ran.err.contains("no key is sent there"), "{ran:?}");
    assert_eq!(added.proxy.traffic(), before);

    rig.disks[0] = format!("{}&size=1G", stores[0].url().display()).into();
    rig.mount("");
    assert_eq!(disk_state(&rig.wait_state("healthy"), &added.url()), Some("online"));
    assert_eq!(rig.change(&["remove"], &[Path::new(&stores[0].bare_url())]).0, 0);
    rig.wait_status("the disk is gone", |status| disk_state(status, &rig.disks[0]).is_none());
    rig.unmount();
}

#[test]
fn a_key_in_the_variables_reaches_no_log_status_disk_or_alert() {
    let stores = [Store::new()];
    let rig = Rig::on_stores(&stores, 2);
    rig.init(&[]);
    fs::remove_dir_all(&rig.disks[2]).unwrap();
    let bare = stores[0].bare_url();
    let (url, _endpoint) = bare.split_once('?').unwrap();
    let script = format!(
        "export AWS_ACCESS_KEY_ID={KEY_ID} AWS_SECRET_ACCESS_KEY={KEY_SECRET} DETFS_STATE_DIR=$PWD/state
        export AWS_ENDPOINT_URL=http://127.0.0.1:{}
        alert=\"env >$PWD/draft; mv $PWD/draft $PWD/alert\"
        DETFS_LOG=trace '{DETFS}' mount --foreground -o \"grace=1h,alert_command=$alert\" {url} d0 d1 mnt 2>log &
        until [ -e alert ] && grep -q 'mounted at' log; do kill -0 $!; sleep 0.05; done
        '{DETFS}' status --json mnt >status || true
        kill $!; wait $!",
        stores[0].proxy.port
    );
    sh(&rig.top, &script);
    let status = serde_json::from_slice(&fs::read(rig.top.join("status")).unwrap()).unwrap();
    assert_eq!(disk_state(&status, bare.as_ref()), Some("online"));
    let words = [KEY_ID, KEY_SECRET, "X-Amz-"];
    let found = run(command("grep").args(["-rlF", &words.join("\n")]).arg(&rig.top));
    assert_eq!(found.code, 1, "{found:?}");
    for object in stores[0].objects().keys().map(|name| stores[0].read(name)) {
        assert!(!words.iter().any(|word| String::from_utf8_lossy(&object).contains(word)));
    }
}

#[test]
fn mount_8_and_systemd_take_urls() {
    let stores = [Store::new(), Store::new()];
    let rig = Rig::on_stores(&stores, 1);
    rig.init(&[]);
    let [one, two, directory] = [0, 1, 2].map(|disk| rig.disks[disk].display());
    let script = format!(
        "mount -t fuse.detfs -o _netdev '{one}:{directory}:{two}' mnt
        '{DETFS}' status '{}'
        '{DETFS}' unmount mnt",
        stores[1].bare_url()
    );
    assert!(with_helpers(&rig, &script).contains("state: healthy"));

    fs::write(rig.top.join("tank.toml"), format!("disks = ['{one}', '{two}']")).unwrap();
    assert_eq!(detfs(&rig, &["--systemd-generator", ".", "units"]).code, 0);
    assert_eq!(
        fs::read_to_string(rig.top.join("units/detfs@tank.service.d/disks.conf")).unwrap(),
        "[Unit]\nWants=network-online.target\nAfter=network-online.target\n"
    );
}

#[test]
fn a_mistyped_prefix_is_rebuilt_only_when_asked() {
    let (stores, stray) = ([Store::new(), Store::new(), Store::new()], Store::new());
    let mut rig = Rig::on_stores(&stores, 0).with_mounted_pool("");
    rig.unmount();
    rig.disks[2] = stray.url();
    rig.mount("");
    let status = rig.status();
    assert!(status["advice"].to_string().contains("new prefix"), "{status}");
    rig.change(&["repair"], &[]);
    assert_eq!(stray.proxy.traffic().puts, 0);
    assert_eq!(rig.change(&["replace"], &[&stray.url(), &stray.url()]).0, 0);
    rig.wait_state("healthy");
    rig.unmount();
}
