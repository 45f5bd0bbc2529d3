//! detfs as a service: systemd, signals, alerts, other users, mount(8).

mod common;

use std::fs;
use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;

use common::*;
use rustix::process::{Pid, Signal, kill_process};

const NOBODY: u32 = 65534;
const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// Copies the binary to where every user can run it.
fn share_binary(rig: &Rig) {
    succeed(command("install").arg(DETFS).arg(rig.top.join("detfs")));
}

#[test]
fn systemd_accepts_the_units_and_the_generated_order() {
    let rig = Rig::blank(0);
    let odd = "/no/such.disk/é d-1";
    sh(&rig.top, &format!(
        "mkdir units etc
        for unit in '{SOURCE}'/systemd/*@.*; do sed 's|/usr/bin/detfs|{DETFS}|' \"$unit\" >\"units/${{unit##*/}}\"; done
        echo \"disks = ['{odd}']\" >etc/tank.toml
        echo nonsense >etc/broken.toml
        sed 's|/usr/bin/detfs|{DETFS}|; s|/etc/detfs|etc|' '{SOURCE}/systemd/detfs-generator' | sh -s units"
    ));
    let order = fs::read_to_string(rig.top.join("units/detfs@tank.service.d/disks.conf")).unwrap();
    let names = sh(
        &rig.top,
        &format!(
            "for path in /no /no/such.disk '{odd}'; do echo After=$(systemd-escape --path --suffix=mount \"$path\"); done"
        ),
    );
    let sorted =
        |text: &str| text.lines().map(str::to_owned).collect::<std::collections::BTreeSet<_>>();
    assert_eq!(sorted(&order), sorted(&format!("[Unit]\n{names}")));
    let verify = "SYSTEMD_UNIT_PATH=$PWD/units: systemd-analyze verify --man=no detfs@tank.service detfs-metrics@tank.{service,timer} 2>&1";
    let complaints = sh(&rig.top, verify);
    assert!(!complaints.contains("detfs"), "{complaints}");
}

#[test]
fn systemd_hears_of_readiness_state_and_the_stop() {
    let rig = Rig::on_tmpfs(&[200; 4]);
    rig.init(&[]);
    let socket = UnixDatagram::bind(rig.top.join("notify")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(180))).unwrap();
    let hear = |wanted: &str| {
        let mut buffer = [0; 1024];
        wait_until(wanted, || {
            let length = socket.recv(&mut buffer).unwrap();
            String::from_utf8_lossy(&buffer[..length]).contains(wanted)
        });
    };
    let mut daemon = Command::new(DETFS)
        .args(["mount", "--foreground"])
        .args(&rig.disks)
        .arg(&rig.mnt)
        .env("NOTIFY_SOCKET", rig.top.join("notify"))
        .env("WATCHDOG_USEC", "2000000")
        .spawn()
        .unwrap();
    hear("READY=1");
    assert!(rig.is_mounted());
    write_noise(&rig.path("file"), 1, MIB);
    hear("WATCHDOG=1");
    detach(&rig.disks[0]);
    hear("STATUS=degraded: 3 of 4 disks online, 1 more may fail");
    hear("WATCHDOG=1");
    kill_process(Pid::from_child(&daemon), Signal::TERM).unwrap();
    hear("STOPPING=1");
    // The daemon would block on a socket that filled up.
    drop(socket);
    assert_eq!(daemon.wait().unwrap().code(), Some(0));
    assert!(!rig.is_mounted());
}

#[test]
fn log_lines_carry_a_priority_in_the_journal() {
    let rig = Rig::blank(0);
    let script = format!(
        ": >journal; JOURNAL_STREAM=$(stat -c %d:%i journal) '{DETFS}' unmount mnt 2>>journal || cat journal"
    );
    assert!(sh(&rig.top, &script).starts_with("<3>no pool is mounted"));
}

#[test]
fn signals_flush_open_and_mapped_files() {
    let rig = Rig::blank(6);
    rig.init(&[]);
    for (seed, signal) in [(1, Signal::TERM), (2, Signal::INT)] {
        rig.mount("");
        rig.signal(Signal::HUP);
        let mut expected = noise(seed, 3 * MIB);
        let mut file = fs::File::options()
            .read(true)
            .write(true)
            .create_new(true)
            .open(rig.path(seed.to_string()))
            .unwrap();
        file.write_all(&expected).unwrap();
        expected[..6].copy_from_slice(b"mapped");
        // SAFETY: a new mapping of a file that is longer than it; the write stays inside it.
        let page = unsafe {
            let descriptor = std::os::fd::AsRawFd::as_raw_fd(&file);
            let page = libc::mmap(
                std::ptr::null_mut(),
                4096,
                libc::PROT_WRITE,
                libc::MAP_SHARED,
                descriptor,
                0,
            );
            assert_ne!(page, libc::MAP_FAILED);
            page.cast::<[u8; 6]>().write(*b"mapped");
            page
        };
        rig.signal(signal);
        assert_eq!(rig.wait(), Some(0));
        assert!(!rig.is_mounted());
        assert!(file.write_all(b"too late").is_err());
        // SAFETY: the mapping is not used again.
        unsafe { libc::munmap(page, 4096) };
        rig.mount("");
        assert!(fs::read(rig.path(seed.to_string())).unwrap() == expected);
        rig.unmount();
    }
}

#[test]
fn a_signal_flushes_the_scattered_pages_of_every_mapped_file() {
    let rig = Rig::blank(3).with_mounted_pool("");
    let dirty = |name| {
        let path = rig.path(name);
        let file = fs::File::options().read(true).write(true).create_new(true).open(path).unwrap();
        file.set_len(4 * MIB as u64).unwrap();
        let mut mapping = Mapping::new(&file, 4 * MIB);
        mapping.bytes().iter_mut().step_by(8192).for_each(|byte| *byte = 7);
        mapping
    };
    let names = ["a", "b", "c", "d"];
    let mappings = names.map(dirty);
    rig.signal(Signal::TERM);
    assert_eq!(rig.wait(), Some(0));
    assert!(rig.log().contains("everything is on disk"), "{}", rig.log());
    drop(mappings);
    rig.mount("");
    for name in names {
        assert!(fs::read(rig.path(name)).unwrap().iter().step_by(8192).all(|byte| *byte == 7));
    }
}

#[test]
fn a_signal_to_a_detached_mount_in_use_warns_of_mapped_pages() {
    let rig = Rig::mounted();
    let mut file = fs::File::create(rig.path("file")).unwrap();
    file.write_all(b"kept").unwrap();
    detach(&rig.mnt);
    rig.signal(Signal::TERM);
    assert_eq!(rig.wait(), Some(0));
    let log = rig.log();
    assert!(log.contains("through mappings") && !log.contains("everything is on disk"), "{log}");
    rig.mount("");
    assert_eq!(fs::read(rig.path("file")).unwrap(), b"kept");
}

#[test]
fn unmount_ends_while_a_disk_hangs() {
    let slow = Rig::mounted();
    let mut rig = Rig::blank(5);
    rig.disks.push(slow.path("disk"));
    rig.init(&[]);
    rig.mount("disk_timeout=5s");
    let data = noise(1, 3 * MIB);
    fs::write(rig.path("file"), &data).unwrap();
    // Merely resolving this path hangs.
    let config = format!("disks = [{:?}]\nmountpoint = 'mnt'", slow.path("uncached"));
    fs::write(rig.top.join("pool.toml"), config).unwrap();
    slow.signal(Signal::STOP);
    sh(&rig.top, &format!("'{DETFS}' unmount --config pool.toml"));
    assert!(!rig.is_mounted());
    slow.signal(Signal::CONT);
    assert_eq!(rig.wait(), Some(0));
    rig.mount("");
    assert!(fs::read(rig.path("file")).unwrap() == data);
    rig.unmount();
    slow.unmount();
}

/// Zeroes every shard, which no code survives.
fn ruin(rig: &Rig) {
    for shard in all_shards(rig) {
        fs::write(&shard, vec![0; fs::metadata(&shard).unwrap().len() as usize]).unwrap();
    }
}

#[test]
fn alerts_carry_names_as_text() {
    let mut rig = Rig::blank(3);
    rig.disks.push(rig.top.join("$(echo run); 'x'"));
    let odd = rig.disks[3].to_str().unwrap().to_owned();
    rig.init(&[]);
    let log = rig.top.join("alerts");
    let alert = format!(
        "alert_command=echo \"$DETFS_EVENT|$DETFS_MOUNTPOINT|${{DETFS_DISK-}}${{DETFS_FILES-}}\" >>{}",
        log.display()
    );
    let told = |event: &str, subject: &str| {
        let line = format!("{event}|{}|{subject}", rig.mnt.display());
        wait_until(&line, || {
            fs::read_to_string(&log).unwrap_or_default().lines().any(|told| told == line)
        });
    };
    rig.mount(&alert);
    write_noise(&rig.path("`echo run`"), 1, 5 * MIB);
    rig.remount(&alert);

    // Nobody reads, and nobody asks for the status.
    rig.delete_disk(3);
    told("disk_lost", &odd);
    told("disk_returned", &odd);
    told("repair_finished", "");
    rig.unmount();

    fs::remove_file(&log).unwrap();
    rig.try_mount(&rig.disks[1..], &[], &alert).unwrap();
    told("disk_lost", rig.disks[0].to_str().unwrap());
    ruin(&rig);
    assert_eq!(rig.json("scrub").0, 4);
    told("data_damaged", "/`echo run`");
    rig.unmount();
}

#[test]
fn other_users_get_only_the_status_and_no_names() {
    let rig = Rig::mounted();
    share_binary(&rig);
    write_noise(&rig.path("secret"), 1, 5 * MIB);
    rig.remount("allow_other");
    ruin(&rig);
    assert_eq!(rig.json("scrub").1["unrecoverable_files"][0], "/secret");
    let as_nobody = |arguments: &str| {
        let script = format!("exec {AS_NOBODY} ./detfs {arguments}");
        let Output { status, stdout, stderr } =
            command("sh").args(["-c", &script]).current_dir(&rig.top).output().unwrap();
        (status.code().unwrap(), String::from_utf8([stdout, stderr].concat()).unwrap())
    };
    for arguments in ["status mnt", "status --json mnt", "status --prometheus mnt"] {
        let (code, text) = as_nobody(arguments);
        assert!(code == 4 && text.contains("damaged") && !text.contains("secret"), "{text}");
    }
    for arguments in [
        "repair mnt",
        "scrub mnt",
        "unmount mnt",
        "add mnt new",
        "remove mnt d0",
        "replace mnt d0 new",
        "convert --parity 1 mnt",
    ] {
        assert_eq!(
            as_nobody(arguments),
            (1, "detfs: error: only the pool's owner and root may do that\n".into()),
            "{arguments}"
        );
    }
    rig.unmount();
}

#[test]
fn another_users_socket_is_not_taken_for_the_daemon() {
    let rig = Rig::mounted();
    let device = fs::metadata(&rig.mnt).unwrap().dev();
    // This name is tried before any that a daemon picks.
    let name = format!("detfs/{}:{}/!", rustix::fs::major(device), rustix::fs::minor(device));
    let listener = std::thread::spawn(|| {
        // SAFETY: the raw call takes no pointer, and changes only this thread, which then ends.
        let result = unsafe { libc::syscall(libc::SYS_setresuid, -1, NOBODY, -1) };
        assert_eq!(result, 0);
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap()
    });
    let listener = listener.join().unwrap();
    let mock = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let mut request = [0];
        stream.write_all(b"\"Hello\"\n").and_then(|()| stream.read_exact(&mut request)).is_ok()
    });
    assert_eq!(rig.status()["mountpoint"].as_str().map(Path::new), Some(rig.mnt.as_path()));
    assert!(!mock.join().unwrap(), "the command sent its request to the mock");
    rig.unmount();
}

#[test]
fn mount_8_and_fstab_reach_the_helper() {
    let rig = Rig::blank(3);
    rig.init(&[]);
    let shown = with_helpers(&rig, &format!(
        "mount -t fuse.detfs $PWD/d0:$PWD/d1:$PWD/d2 mnt
        echo kept >mnt/file
        mkdir other
        mount --bind mnt other
        umount $PWD/mnt -c
        cat other/file
        umount other
        '{DETFS}' mount --foreground d0 d1 d2 mnt 2>log &
        # Until it logs this, the daemon's own probe may keep the mount busy.
        until grep -qs 'mounted at' log; do sleep 0.05; done
        test -e mnt/file
        head -c 15M /dev/urandom >mnt/unsynced
        # As systemd calls it at shutdown.
        umount $PWD/mnt -c
        grep -o 'everything is on disk' log
        printf 'disks = [\"d0\", \"d1\", \"d2\"]\\noptions = \"ro\"' >pool.toml
        echo \"$PWD/pool.toml $PWD/mnt fuse.detfs defaults,nofail,_netdev,x-systemd.after=/a,cache_size=8M,noexec 0 0\" >fstab
        mount --all --fstab fstab
        mount --all --fstab fstab
        findmnt -rno SOURCE,FSTYPE,VFS-OPTIONS mnt
        cat mnt/file
        '{DETFS}' unmount mnt"
    ));
    assert_eq!(
        shown,
        format!(
            "kept\neverything is on disk\n{}/pool.toml fuse.detfs ro,nosuid,nodev,noexec,relatime\nkept\n",
            rig.top.display()
        )
    );
}

/// The daemon's folder in /proc is then root's, which shows that it cannot be dumped or traced.
#[test]
fn an_ordinary_user_mounts_an_encrypted_pool() {
    let rig = Rig::blank(0);
    share_binary(&rig);
    let shown = sandboxed(
        &rig,
        &format!(
            "mkdir dev home
        mount -t tmpfs tmpfs dev
        mknod -m 666 dev/fuse c 10 229
        mount --bind dev/fuse /dev/fuse
        chown {NOBODY} home
        cd home
        user='{AS_NOBODY}'
        $user sh -c 'umask 77; mkdir mnt; echo open sesame >key; ../detfs init --encrypt --key-file key a b >said'
        $user ../detfs mount --foreground --key-file key a b mnt 2>log &
        until grep -qs 'mounted at' log; do sleep 0.05; done
        $user sh -c 'echo kept >mnt/file'
        stat -c %U /proc/$!/environ
        kill $!
        wait $!
        $user ../detfs mount --key-file key a b mnt
        $user cat mnt/file
        $user ../detfs unmount mnt
        grep -c 'everything is on disk' log"
        ),
    );
    assert_eq!(shown, "root\nkept\n1\n");
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    let rig = Rig::blank(0);
    share_binary(&rig);
    let shown = sandboxed(
        &rig,
        &format!(
            "# Distributions open /dev/fuse to everybody; build machines often do not.
        mkdir dev home
        mount -t tmpfs tmpfs dev
        mknod -m 666 dev/fuse c 10 229
        mount --bind dev/fuse /dev/fuse
        chown {NOBODY} home
        cd home
        user='{AS_NOBODY}'
        $user ../detfs mount --create a b c mnt
        $user sh -c 'echo kept >mnt/file'
        findmnt -rno FSTYPE --mountpoint $PWD/mnt
        ../detfs status mnt | grep -o 'mounted at'
        $user ../detfs unmount mnt
        for signal in KILL TERM; do
            $user ../detfs mount --foreground a b c mnt &
            until $user cat mnt/file 2>/dev/null; do sleep 0.05; done
            kill -$signal $!
            wait $! || echo killed
        done
        grep -c \" $PWD/mnt \" /proc/mounts || true"
        ),
    );
    assert_eq!(shown, "fuse.detfs\nmounted at\nkept\nkilled\nkept\n0\n");
}
