//! Real programs, each of which checks its own work.

use std::path::Path;

use crate::common::*;

/// Copies this project's sources, as a real tree, to `tree` beside the mount.
fn copy_sources(rig: &Rig) {
    let sources = Path::new(SOURCE).join("src");
    succeed(command("cp").arg("-r").arg(sources).arg(rig.top.join("tree")));
}

/// The sources, and one of everything that an archiver can get wrong.
fn make_awkward_tree(rig: &Rig) {
    require("setfacl", "apt install acl");
    require("setfattr", "apt install attr");
    copy_sources(rig);
    sh(
        &rig.top.join("tree"),
        "mkdir shared; setfacl -m u:1003:rwx,d:g:500:rx shared; chmod 3775 shared
         echo text > shared/file; chown 1001:500 shared/file; chmod 6754 shared/file
         setfattr -n user.note -v 0x00ff shared/file; setfattr -n trusted.note -v secret shared
         ln shared/file hard; ln -s shared/file soft; mkfifo fifo; mknod null c 1 3
         echo start > sparse; truncate -s 50M sparse; echo end >> sparse
         echo odd > $'new\\nline \\xff'
         # rsync leaves alone a time that is right to the second, as a new copy's would be.
         touch old; find . -exec touch -h -d '2001-02-03 04:05:06.7' {} +; touch -d '1960-01-01 00:00:00.123456789' old",
    );
}

/// What rsync would have to change to make `copy` the same as `tree`.
fn differences(rig: &Rig, copy: &str) -> String {
    require("rsync", "apt install rsync");
    sh(&rig.top, &format!("rsync -aHAXSni --checksum --delete --modify-window=-1 tree/ {copy}/"))
}

#[test]
fn git_clones_collects_and_checks() {
    require("git", "apt install git");
    let rig = mounted_with("");
    copy_sources(&rig);
    let git = |script: &str| {
        let settings = "export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
            export GIT_{AUTHOR,COMMITTER}_NAME=test GIT_{AUTHOR,COMMITTER}_EMAIL=test@example.org";
        sh(&rig.top, &format!("{settings}\n{script}"))
    };
    git("cd tree; git init -q; git add .; git commit -qm first; cd ../mnt
         git clone -q --no-local ../tree clone; cd clone
         for round in 1 2 3; do sed -i \"1i // $round\" */*.rs; git commit -qam $round; done
         git gc -q --aggressive --prune=now; git clone -q . ../linked");
    rig.remount("");
    let check = "git fsck --full --strict; git status --porcelain; git rev-list --count HEAD";
    assert_eq!(git(&format!("cd mnt/clone; {check}; cd ../linked; {check}")), "4\n4\n");
    git("cd mnt/linked; git checkout -q HEAD~3; diff -r -x .git . ../../tree");
}

#[test]
fn a_second_rsync_after_a_remount_copies_nothing() {
    require("rsync", "apt install rsync");
    let rig = mounted_with("dev,suid");
    make_awkward_tree(&rig);
    let copy = "rsync -aHAXSi tree/ mnt/copy/";
    assert!(sh(&rig.top, copy).contains("sparse"));
    rig.remount("dev,suid");
    assert_eq!(sh(&rig.top, copy), "");
    assert_eq!(differences(&rig, "mnt/copy"), "");
    sh(&rig.top, "test $(stat -c %b mnt/copy/sparse) -le 16");
}

#[test]
fn tar_unpacks_and_packs_without_loss() {
    let rig = mounted_with("");
    make_awkward_tree(&rig);
    let tar = "tar --format=posix --acls --xattrs --xattrs-include='*' --sparse --numeric-owner";
    sh(
        &rig.top,
        &format!(
            "mkdir mnt/copy back; {tar} -C tree -cf mnt/archive .; {tar} -C mnt/copy -xf mnt/archive"
        ),
    );
    rig.remount("");
    sh(
        &rig.top,
        &format!("{tar} -C mnt/copy -df mnt/archive; {tar} -C mnt/copy -c . | {tar} -C back -x"),
    );
    assert_eq!(differences(&rig, "back"), "");
}

#[test]
fn sqlite_in_wal_mode_takes_two_writers() {
    require("sqlite3", "apt install sqlite3");
    let rig = mounted_with("");
    let mode = sh(
        &rig.mnt,
        "sqlite3 db 'pragma journal_mode=wal; create table rows(writer, number unique, padding)'
         write() {
             { echo '.timeout 170000'; echo 'pragma synchronous=full; pragma wal_autocheckpoint=50;'
               for _ in $(seq 300); do
                   echo \"begin immediate; insert into rows select $1, count(*), randomblob(5000) from rows; commit;\"
               done; } | sqlite3 -bail db > /dev/null
         }
         write 1 & first=$!; write 2; wait $first",
    );
    assert_eq!(mode, "wal\n");
    rig.remount("");
    assert_eq!(
        sh(
            &rig.mnt,
            "sqlite3 db 'pragma integrity_check; select count(*), sum(writer), max(number) from rows'"
        ),
        "ok\n600|900|599\n"
    );
}

#[test]
fn a_program_compiled_on_the_pool_runs_from_it() {
    require("cc", "apt install gcc");
    let rig = mounted_with("");
    let output = sh(
        &rig.mnt,
        r#"echo 'int answer(void) { return 42; }' > answer.c
           printf '#include <stdio.h>\nint answer(void);\nint main(void) { printf("%%d\\n", answer()); }' > main.c
           export TMPDIR=$PWD
           cc -shared -fPIC -o libanswer.so answer.c; cc -o main main.c -L. -lanswer -Wl,-rpath,"$PWD"; ./main"#,
    );
    assert_eq!(output, "42\n");
    rig.remount("");
    assert_eq!(sh(&rig.mnt, "./main"), "42\n");
}

#[test]
fn fio_verifies_what_it_wrote_by_every_engine() {
    require("fio", "apt install fio");
    let rig = mounted_with("");
    let jobs = "--directory=mnt --size=24M --verify=crc32c --verify_fatal=1 --randseed=1
        --name=sequential --rw=write --bs=1M
        --name=random --rw=randwrite --bs=4k --fsync=256
        --name=direct --rw=randwrite --bs=64k --direct=1 --ioengine=libaio --iodepth=16
        --name=mapped --rw=randwrite --bs=16k --ioengine=mmap";
    let fio = |flags: &[&str]| {
        let report =
            succeed(command("fio").args(flags).args(jobs.split_whitespace()).current_dir(&rig.top));
        assert_eq!(report.matches("err= 0").count(), 4, "{report}");
        assert!(
            report.lines().any(|line| line.contains("READ:") && line.contains("io=96.0MiB")),
            "{report}"
        );
    };
    fio(&[]);
    rig.remount("");
    fio(&["--verify_only"]);
}
