//! Moving in: the guide, from a real mergerfs, and that no slip or kill loses a file.

mod common;

use std::fs;
use std::process::{Command, Stdio};

use common::*;

/// Prints all that must be the same after a move, of the tree in the current directory.
const MANIFEST: &str = r#"manifest() {
    find . -mindepth 1 \( -type d -printf '%p %y %m %U:%G %T@\n' -o -printf '%p %y %m %U:%G %T@ %s %n %l\n' \) | sort
    find . -type f -size -100M -print0 | sort -z | xargs -0r md5sum
    find . -type c -exec stat -c '%n %t:%T' {} +
    find . -mindepth 1 -print0 | sort -z | xargs -0r getfattr -hd -e hex -m '^(user|trusted|system|security\.cap)' | sort
}"#;

/// Makes a file of every kind, with every kind of attribute, in the current directory.
const ODDITIES: &str = r#"oddities() {
    mkdir -p odd/{empty,deep/er} linked
    echo one >odd/plain; : >odd/nothing; echo two >$'odd/new\nline \xff'; seq 9000 >odd/deep/er/long
    ln odd/deep/er/long linked/second; ln odd/deep/er/long linked/third
    ln -s ../nowhere odd/symlink; ln -s /etc odd/outward; mkfifo odd/fifo; mknod odd/null c 1 3
    python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind("odd/socket")'
    truncate -s 40G odd/sparse; echo middle | dd of=odd/sparse bs=1M seek=30000 conv=notrunc status=none
    chown -h 12:34 odd/plain odd/symlink odd/deep; chmod 6755 odd/plain; chmod 2750 odd/deep; chmod 400 odd/nothing
    setfattr -n user.note -v kept odd/plain odd/deep; setfattr -h -n trusted.note -v kept odd/symlink
    setfattr -n user.long -v "$(seq 600 | xargs)" odd/deep/er
    setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 odd/plain
    setfacl -m u:56:r odd/deep/er/long; setfacl -d -m g:78:rx odd/deep
    find odd linked -exec touch -h -d '2001-02-03 04:05:06.789' {} +
}"#;

fn manifest(directory: &std::path::Path) -> String {
    sh(directory, &format!("{MANIFEST}; manifest"))
}

/// A mounted pool in the subdirectories `tank` of three disks, on which `script` has made files.
fn pool_beside(script: &str) -> Rig {
    let mut rig = Rig::on_tmpfs(&[32; 3]);
    sh(&rig.top, &format!("{ODDITIES}\n{script}"));
    rig.disks.iter_mut().for_each(|disk| disk.push("tank"));
    rig.with_mounted_pool("")
}

#[track_caller]
fn move_in(rig: &Rig, arguments: &str, code: i32) -> String {
    let script = format!("exec \"$0\" move-in {arguments}");
    let ran = run(command("bash").args(["-c", &script, DETFS]).current_dir(&rig.top));
    assert_eq!(ran.code, code, "{arguments}\n{}{}", ran.out, ran.err);
    (ran.out + &ran.err).replace(&format!("{}/", rig.top.display()), "")
}

/// What the disks hold beside the pool.
fn left(rig: &Rig) -> String {
    sh(&rig.top, "find d? -mindepth 1 -name tank -prune -o -print | sort | xargs")
}

/// `move-in`, with a signal sent to it as it makes a system call for the so-manieth time.
fn with_signal_at(rig: &Rig, call: &str, signal: &str, time: usize) -> Command {
    let mut strace = command("strace");
    strace.args(["-o", "trace", "-e", &format!("trace={call}"), "-e"]);
    strace.arg(format!("inject={call}:signal={signal}:when={time}"));
    strace
        .args(["sh", "-c", "echo $$ >pid; exec \"$0\" move-in mnt d0 d1 d2", DETFS])
        .current_dir(&rig.top);
    strace
}

#[test]
fn the_guide_moves_a_mergerfs_in_although_one_disk_is_94_percent_full() {
    require("mergerfs", "apt install mergerfs");
    let guide = fs::read_to_string(format!("{SOURCE}/docs/moving-in.md")).unwrap();
    let (_, steps) = guide.split_once("\n## 1.").unwrap();
    let (steps, _) = steps.split_once("\n## What").unwrap();
    let steps: Vec<&str> = steps.lines().filter(|line| line.starts_with("    ")).collect();
    let script = format!(
        r#"{MANIFEST}; {ODDITIES}
        top=$PWD; mkdir bin; cp '{DETFS}' bin; PATH=$top/bin:$PATH; export DETFS_STATE_DIR=$top/state
        mount -t tmpfs none /mnt; mkdir /mnt/storage /mnt/disk{{1..6}}
        for disk in /mnt/disk?; do mount -t tmpfs -o size=80m none $disk; done
        films() {{ mkdir /mnt/disk$1/films; head -c $2M /dev/urandom | split -b $3 - /mnt/disk$1/films/$1-; }}
        films 1 16 700K; films 2 6 100K; films 3 75 1M; films 4 24 12M; films 5 1 4K
        # All that the fullest disk holds is hard linked, so that moving one name frees nothing.
        cp -al /mnt/disk3/films /mnt/disk3/downloads
        (cd /mnt/disk2; oddities)
        df --output=pcent /mnt/disk3 | tail -n 1 | xargs
        mergerfs -o use_ino,posix_acl=true,category.search=ff,func.getattr=ff '/mnt/disk*' /mnt/storage
        (cd /mnt/storage; manifest) >before
        detfs mount --create /mnt/disk{{1..3}}/trial mnt 2>/dev/null
        detfs move-in mnt /mnt/storage 2>&1 | grep -o 'give its branches'
        detfs unmount mnt; rm -r /mnt/disk?/trial
        {{
        {}
        }} >&2
        (cd /mnt/storage; manifest) >after
        diff before after >&2
        grep -c films/ after
        ls -A /mnt/disk? | grep -v : | sort -u | xargs
        du -k /mnt/storage/odd/sparse | cut -f 1
        dd if=/mnt/storage/odd/sparse bs=1M skip=30000 count=1 status=none | head -n 1
        detfs unmount /mnt/storage"#,
        steps.join("\n")
    );
    // Each of the 419 films has a line for its attributes and one for its content.
    assert_eq!(
        sandboxed(&Rig::blank(0), &script),
        "94%\ngive its branches\n838\ndetfs\n4\nmiddle\n"
    );
}

#[test]
fn it_may_be_killed_at_any_call_and_run_again() {
    let rig = pool_beside(
        "(cd d0; oddities); mkdir d1/more; seq 50000 | split -l 10000 - d1/more/; mkdir whole; cp -a d0/* d1/* whole",
    );
    let expected = manifest(&rig.top.join("whole"));
    // Each file must be whole in a source or in the pool, and the pool must have no partial one.
    let check = r#"cd whole; find . -type f -size -100M -print0 | while read -rd '' file; do
        if [ -e "../mnt/$file" ]; then cmp "$file" "../mnt/$file"; else cmp "$file" ../d[01]/"$file"; fi; done"#;
    let mut kills = 0;
    for (call, times) in [
        ("?mkdir,mkdirat", &[2, 4][..]),
        ("renameat2", &[2, 2]),
        ("pwrite64", &[1, 3]),
        ("utimensat", &[9]),
        ("linkat", &[6]),
        ("renameat2", &[5, 4, 4]),
        ("fsync", &[1]),
        ("?unlink", &[2, 3, 3, 3, 3, 3, 3, 3, 3, 3]),
        ("?rmdir", &[2]),
    ] {
        for time in times {
            let status = with_signal_at(&rig, call, "KILL", *time).output().unwrap().status;
            kills += usize::from(!status.success());
            sh(&rig.top, check);
        }
    }
    assert!(kills >= 12, "{kills}");
    move_in(&rig, "mnt d?", 0);
    // What was deleted from the sources was durable.
    rig.kill();
    rig.mount("");
    assert_eq!(manifest(&rig.mnt), expected);
    assert_eq!(left(&rig), "\n");
}

#[test]
fn the_partial_copy_of_a_killed_run_does_not_count_against_the_next() {
    let rig = pool_beside("head -c 16M /dev/urandom | tee whole >d0/large");
    assert!(!with_signal_at(&rig, "pwrite64", "KILL", 15).output().unwrap().status.success());
    sh(&rig.top, "sync mnt");
    move_in(&rig, "mnt d?", 0);
    assert_eq!(sh(&rig.top, "cmp whole mnt/large; ls -A mnt"), "large\n");
}

#[test]
fn nothing_is_overwritten_and_no_link_is_followed() {
    let rig = pool_beside(
        "mkdir outside d1/way d2/mounted d2/old; touch d2/old/detfs.label.0; mount -t tmpfs none d2/mounted; touch d2/mounted/file
        echo first >d0/sized; echo second >d1/sized; echo aaa >d0/subtle; echo bbb >d1/subtle; echo same | tee d0/twin >d1/twin
        echo mine >d0/taken; ln -s ../outside d0/way; echo lost >d1/way/file; echo open >d2/open
        touch -d 2001-01-01 d?/{subtle,twin}",
    );
    fs::write(rig.path("taken"), "the pool's").unwrap();
    let before = left(&rig);
    let dry = move_in(&rig, "--dry-run mnt d?", 0);
    assert!(
        dry.contains("d1/sized\n    d0/sized differs in size") && dry.contains("dry run"),
        "{dry}"
    );
    assert_eq!((left(&rig), sh(&rig.mnt, "ls -A")), (before, "taken\n".into()));

    let writer = fs::File::options().append(true).open(rig.top.join("d2/open")).unwrap();
    let said = move_in(&rig, "mnt d?", 1);
    for why in [
        "differs in content",
        "mnt/taken differs in size",
        "way is no directory",
        "open for writing",
        "is mounted there",
        "a disk of a pool",
    ] {
        assert!(said.contains(why), "{why}: {said}");
    }
    drop(writer);
    assert_eq!(
        sh(&rig.top, "cat mnt/{sized,twin,taken}; ls -A outside; cat mnt/subtle d?/subtle | sort"),
        "first\nsame\nthe pool'saaa\nbbb\n"
    );
    sh(
        &rig.top,
        "umount d2/mounted; rm -r d2/old; for file in d?/subtle d1/sized d0/taken d1/way; do mv $file $file.2; done",
    );
    wait_until("the writer is gone from every child too", || {
        run(command(DETFS).args(["move-in", "mnt", "d0", "d1", "d2"]).current_dir(&rig.top)).code
            == 0
    });
    assert_eq!(sh(&rig.mnt, "cat sized.2 taken.2 way.2/file open"), "second\nmine\nlost\nopen\n");
    assert_eq!(left(&rig), "\n");
}

#[test]
fn a_source_stays_if_either_side_changes_or_a_disk_is_lost_before_it_is_deleted() {
    let rig = pool_beside("for name in edited dropped quiet; do echo old >d0/$name; done");
    let stopped_before_deleting = |meanwhile: &dyn Fn()| {
        sh(&rig.top, "rm -f trace");
        let mover = with_signal_at(&rig, "fsync", "STOP", 1)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        wait_until("it has stopped", || {
            fs::read_to_string(rig.top.join("trace"))
                .is_ok_and(|trace| trace.contains("stopped by"))
        });
        meanwhile();
        sh(&rig.top, "kill -CONT $(cat pid)");
        let output = mover.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    // The edit keeps the size and the time of modification.
    let said = stopped_before_deleting(&|| {
        drop(sh(
            &rig.top,
            "touch -r d0/edited time; echo new >d0/edited; touch -r time d0/edited; rm mnt/dropped; touch d0/late",
        ))
    });
    assert!(
        said.contains("changed while it was being moved") && said.contains("changed or deleted"),
        "{said}"
    );
    assert_eq!(left(&rig), "d0/dropped d0/edited d0/late\n");

    let said = stopped_before_deleting(&|| {
        unplug(&rig.top.join("d2"));
        rig.wait_state("degraded");
    });
    assert!(said.contains("the pool is degraded"), "{said}");
    assert_eq!(left(&rig), "d0/dropped d0/edited d0/late\n");
    plug(&rig.top.join("d2"));
    rig.wait_state("healthy");
    move_in(&rig, "mnt d?", 0);
    assert_eq!(sh(&rig.mnt, "cat edited dropped quiet"), "new\nold\nold\n");
}

#[test]
fn what_cannot_work_is_refused_before_anything_moves() {
    let rig = pool_beside(
        "for disk in d?; do head -c 24M /dev/zero | split -b 1M - $disk/$disk; done; mkdir d0/sub view",
    );
    sh(&rig.top, "mount --bind mnt view; mkdir shards; mount --bind d0/tank/detfs.shards.* shards");
    let before = left(&rig);
    for (arguments, code, cause) in [
        ("mnt d?", 1, "does not fit, so nothing was moved"),
        ("--dry-run mnt d?", 1, "does not fit"),
        ("mnt", 2, "usage"),
        ("d? mnt", 1, "d0 is not in a mounted pool"),
        ("mnt d0/tank", 2, "part of a pool's disk"),
        ("mnt view", 2, "in the pool already"),
        ("mnt d0 d0/sub", 2, "overlaps d0"),
        ("mnt d0 d0", 2, "overlaps d0"),
        ("mnt absent", 1, "No such file"),
        ("mnt/absent d0", 1, "make it first"),
        ("mnt shards", 2, "part of a pool's disk"),
    ] {
        let said = move_in(&rig, arguments, code);
        assert!(said.contains(cause) && said.lines().count() == 1, "{arguments}: {said}");
        assert_eq!((&left(&rig), sh(&rig.mnt, "ls -A")), (&before, String::new()));
    }
}

#[test]
fn small_files_share_their_syncs_and_are_read_back_from_the_disks() {
    const FILES: u64 = 600;
    let rig =
        pool_beside(&format!("mkdir old; head -c {FILES}K /dev/urandom | split -b 1K - old/"));
    let count = |key: &str| -> u64 {
        let disks = rig.json("iostat").1["disks"].clone();
        disks.as_array().unwrap().iter().map(|disk| number(&disk[key])).sum()
    };
    rig.wait_state("healthy");
    let read = count("bytes_read");
    let trace =
        ["-o", "trace", "-e", "trace=fsync,fdatasync,syncfs", DETFS, "move-in", "mnt", "old"];
    let said = succeed(command("strace").args(trace).current_dir(&rig.top));
    assert!(said.contains("Moved 600 files"), "{said}");
    assert!(count("bytes_read") - read >= FILES << 10);
    assert_eq!(sh(&rig.top, "grep -c sync trace"), "3\n");
}

#[test]
fn a_view_of_the_pool_is_refused_although_it_remembers_missing_names() {
    let rig = pool_beside("mkdir view");
    sh(
        &rig.top,
        r#"echo precious >mnt/only; touch -d 2001-01-01 mnt/only
        printf '#!/bin/sh\nexec /usr/lib/openssh/sftp-server\n' >pipe; chmod +x pipe
        sshfs -o ssh_command=$PWD/pipe,negative_timeout=600 none:$PWD/mnt view >/dev/null 2>&1"#,
    );
    assert!(move_in(&rig, "mnt view", 2).contains("another view of the pool"));
    assert_eq!(sh(&rig.mnt, "ls -A; cat only"), "only\nprecious\n");
}

#[test]
fn other_content_is_named_before_other_times() {
    let rig = pool_beside(
        "echo one | tee d0/same d1/same >d0/other; echo two >d1/other; touch -d 2001-01-01 d1/*",
    );
    let said = move_in(&rig, "mnt d0 d1", 1);
    assert!(said.contains("other differs in content"), "{said}");
    assert!(said.contains("same differs in time of modification"), "{said}");
}

#[test]
fn the_pools_key_file_stays_outside_it() {
    let mut rig = Rig::on_tmpfs(&[32; 3]);
    rig.disks.iter_mut().for_each(|disk| disk.push("tank"));
    let key = key_file(&rig, "d0/key");
    fs::write(rig.top.join("d0/file"), "content").unwrap();
    rig.init(&["--encrypt", "--key-file", &key]);
    rig.mount(&format!("key_file={key}"));
    let new = key_file(&rig, "d1/new");
    assert_eq!(
        rig.change(&["key", "change", "--key-file", &key, "--new-key-file", &new], &[]).0,
        0
    );
    assert!(move_in(&rig, "mnt d?", 1).contains("the pool's key file"));
    assert_eq!((&*left(&rig), &*sh(&rig.mnt, "ls -A")), ("d0/key d1/new\n", "file\n"));
}

#[test]
fn a_key_file_is_known_after_a_rename_and_a_metadata_only_disk_is_passed_over() {
    let mut rig = Rig::on_tmpfs(&[32; 4]);
    rig.disks.iter_mut().for_each(|disk| disk.push("tank"));
    let fast = rig.disks.pop().unwrap();
    let key = key_file(&rig, "d0/key");
    rig.init(&["--encrypt", "--key-file", &key]);
    rig.mount(&format!("key_file={key}"));
    assert_eq!(rig.change(&["add", "--metadata-only"], &[&fast]).0, 0);
    sh(&rig.top, "mv d0/key d1/renamed; head -c $(wc -c <d1/renamed) /dev/zero >d3/file");
    assert!(move_in(&rig, "mnt d?", 1).contains("the pool's key file"));
    assert_eq!(sh(&rig.top, "ls -A mnt; mv d1/renamed ."), "file\n");
    move_in(&rig, "mnt d?", 0);
}
