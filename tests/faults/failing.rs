//! A disk that is there but goes read-only, throws errors or hangs; and one that wants to sleep.

use std::fs;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::common::*;

const IMPATIENT: &str = "cache_size=0,noatime,disk_timeout=3s";

/// Disk 0 is a folder on a faulty filesystem. The fields are dropped in this order.
struct Bench {
    faulty: FaultyDisk,
    rig: Rig,
}

fn bench(files: usize) -> Bench {
    let mut rig = Rig::on_tmpfs(&[DISK_MIB; 6]);
    let front = rig.top.join("faulty");
    fs::create_dir(&front).unwrap();
    let faulty = FaultyDisk::mount(&rig.disks[0], &front);
    rig.disks[0] = front.join("pool");
    let bench = Bench { faulty, rig };
    bench.rig.init(&[]);
    stock(&bench.rig, files);
    bench.rig.remount(IMPATIENT);
    bench
}

#[test]
fn a_disk_that_goes_read_only_is_set_aside_and_catches_up() {
    let Bench { faulty, rig } = &bench(2);
    faulty.set(Fault::ReadOnly);
    write_file(rig, 2);
    let status = wait_disk(rig, 0, "faulted");
    assert_ne!(status["state"], "healthy");
    assert!(errors(rig)[0] > 0);
    assert_files(rig, 0..3);

    rig.remount(IMPATIENT);
    write_file(rig, 3);
    wait_disk(rig, 0, "faulted");
    faulty.set(Fault::None);
    rig.wait_state("healthy");
    assert_eq!(errors(rig)[1..], [0; 5]);
    assert_disk_carries(rig, 0, 0..4);
}

#[test]
fn a_read_only_disk_is_still_read() {
    let rig = stocked(3);
    rig.unmount();
    sh(&rig.top, "mount -o remount,ro d0");
    empty(&rig.disks[1]);
    fs::remove_file(&shards_of(&rig.disks[2])[1]).unwrap();
    rig.mount("grace=1h");
    wait_disk(&rig, 0, "faulted");
    assert_files(&rig, 0..3);
}

#[test]
fn errors_now_and_then_reach_no_program() {
    let Bench { faulty, rig } = &bench(3);
    faulty.set(Fault::Erratic(5));
    wait_until("reads have met errors", || {
        assert_files(rig, 0..3);
        faulty.failures() >= 10
    });
    // Errors are now rare enough that the disk returns to service, and fails at varying steps.
    faulty.set(Fault::Erratic(40));
    for number in 3..11 {
        write_file(rig, number);
        assert_files(rig, [number]);
        assert!(matches!(rig.json("repair").0, 0 | 3));
        if number % 2 == 0 {
            rig.remount(IMPATIENT);
        }
    }
    let counted = errors(rig);
    assert!(counted[0] > 0);
    assert_eq!(counted[1..], [0; 5]);

    faulty.set(Fault::None);
    rig.wait_state("healthy");
    assert_disk_carries(rig, 0, 0..11);
}

#[test]
fn a_hung_disk_is_set_aside_and_rejoins() {
    let Bench { faulty, rig } = &bench(3);
    faulty.set(Fault::Hung);
    assert_files(rig, 0..3);
    write_file(rig, 3);
    wait_disk(rig, 0, "hung");
    rig.wait_state("degraded");
    faulty.set(Fault::None);
    rig.wait_state("healthy");
    assert_disk_carries(rig, 0, 0..4);
}

#[test]
fn a_disk_that_hangs_from_the_start_does_not_keep_the_pool_from_mounting() {
    let Bench { faulty, rig } = &bench(2);
    rig.unmount();
    faulty.set(Fault::Hung);
    rig.try_mount(&rig.disks, &["--create"], IMPATIENT).unwrap();
    wait_disk(rig, 0, "hung");
    write_file(rig, 2);
    faulty.set(Fault::None);
    rig.wait_state("healthy");
    assert_disk_carries(rig, 0, 0..3);
}

#[test]
fn unmount_ends_while_a_disk_hangs() {
    let Bench { faulty, rig } = &bench(2);
    fs::write(rig.path("unsynced"), "last words").unwrap();
    faulty.set(Fault::Hung);
    rig.unmount_and_leave_daemon();
    rig.mount(IMPATIENT);
    assert_eq!(fs::read(rig.path("unsynced")).unwrap(), b"last words");
    assert_files(rig, 0..2);
    wait_disk(rig, 0, "hung");
}

#[test]
fn a_hung_disk_holds_up_neither_its_alert_nor_a_signal_to_stop() {
    let Bench { faulty, rig } = &bench(12);
    let alerts = rig.top.join("alerts");
    let alert = format!("alert_command=echo $DETFS_DISK_STATE >> {}", alerts.display());
    rig.remount(&format!("{IMPATIENT},{alert}"));
    // This leaves more files open on the disk than it has threads to close them.
    assert_files(rig, 0..12);
    faulty.set(Fault::Hung);
    wait_until("the alert is raised", || {
        fs::read_to_string(&alerts).is_ok_and(|said| said.contains("hung"))
    });
    fs::write(rig.path("unsynced"), "last words").unwrap();
    rig.signal(Signal::TERM);
    wait_until("the pool is closed", || rig.log().contains("everything is on disk"));
    assert!(!rig.is_mounted());

    faulty.set(Fault::None);
    assert_eq!(rig.wait(), Some(0));
    rig.mount("");
    assert_eq!(fs::read(rig.path("unsynced")).unwrap(), b"last words");
}

#[test]
fn a_pause_of_the_daemon_is_not_blamed_on_a_disk() {
    const TIMEOUT: Duration = Duration::from_secs(8);
    let Bench { faulty, rig } = &bench(1);
    rig.remount(&format!("{UNCACHED},disk_timeout={}s", TIMEOUT.as_secs()));
    rig.wait_state("healthy");
    // The disk holds a request back, so that the pause is sure to fall in the middle of a job.
    faulty.set(Fault::Hung);
    let path = file(rig, 1);
    let writer = std::thread::spawn(move || write_noise(&path, 1, FILE_BYTES));
    wait_until("a request is under way", || faulty.is_holding());
    rig.signal(Signal::STOP);
    std::thread::sleep(TIMEOUT + Duration::from_secs(1));
    rig.signal(Signal::CONT);
    // Gives the daemon time to blame the disk, wrongly, before the disk answers.
    std::thread::sleep(TIMEOUT / 16);
    faulty.set(Fault::None);

    writer.join().unwrap();
    assert_files(rig, 0..2);
    assert_eq!(errors(rig), [0; 6]);
    assert!(!rig.log().contains("does not answer"), "{}", rig.log());
}

/// A block device whose queue takes as few requests as Linux allows, as a USB drive's does.
/// Dropping it ends the hang and restores the queue's length, which a loop device would keep.
struct ShortQueue<'a> {
    setting: PathBuf,
    before: String,
    medium: &'a FaultyDisk,
}

impl<'a> ShortQueue<'a> {
    fn under(mountpoint: &Path, medium: &'a FaultyDisk) -> Self {
        let device = succeed(command("mountpoint").arg("--fs-devno").arg(mountpoint));
        let setting = PathBuf::from(format!("/sys/dev/block/{}/queue/nr_requests", device.trim()));
        let before = fs::read_to_string(&setting).unwrap();
        fs::write(&setting, "4").unwrap();
        Self { setting, before, medium }
    }
}

impl Drop for ShortQueue<'_> {
    fn drop(&mut self) {
        self.medium.set(Fault::None);
        assert!(fs::write(&self.setting, &self.before).is_ok() || std::thread::panicking());
    }
}

#[test]
fn small_reads_end_although_a_hung_disk_has_no_room_in_its_queue() {
    const READERS: usize = 8;
    let rig = Rig::on_tmpfs(&[DISK_MIB; 6]);
    sh(
        &rig.top,
        "mkdir back front; truncate -s 1G back/image; mkfs.ext4 -q -O ^has_journal back/image",
    );
    let medium = FaultyDisk::mount(&rig.top.join("back"), &rig.top.join("front"));
    sh(&rig.top, "umount d0; mount -o loop,noatime,noinit_itable front/image d0");
    let _queue = ShortQueue::under(&rig.disks[0], &medium);
    rig.init(&[]);
    stock(&rig, 1);
    rig.remount(IMPATIENT);
    // This also opens the shards, so that the readers go straight to the block device.
    let expected = fs::read(file(&rig, 0)).unwrap();

    medium.set(Fault::Hung);
    let start = |reader: usize| {
        let file = fs::File::options().read(true).custom_flags(libc::O_DIRECT).open(file(&rig, 0));
        let (file, expected) = (file.unwrap(), expected.clone());
        // One block of each symbol, with gaps so that the kernel cannot merge the requests.
        std::thread::spawn(move || {
            for at in (2 * reader * BLOCK..FILE_BYTES).step_by(SYMBOL_BYTES) {
                let mut block = [0; 512];
                file.read_exact_at(&mut block, at as u64).unwrap();
                assert!(block == expected[at..at + block.len()], "the bytes at {at} differ");
            }
        })
    };
    let readers: Vec<_> = (0..READERS).map(start).collect();
    wait_until("every reader is done", || readers.iter().all(|reader| reader.is_finished()));
    readers.into_iter().for_each(|reader| reader.join().unwrap());
    assert!(medium.is_holding());
    wait_disk(&rig, 0, "hung");

    medium.set(Fault::None);
    rig.wait_state("healthy");
    assert_disk_carries(&rig, 0, [0]);
}

/// A filesystem on which every write sleeps in the kernel, where no signal can end it.
struct Frozen(PathBuf);

impl Drop for Frozen {
    fn drop(&mut self) {
        let thawed = command("fsfreeze").arg("--unfreeze").arg(&self.0).status();
        assert!(thawed.is_ok_and(|status| status.success()) || std::thread::panicking());
    }
}

#[test]
fn a_frozen_disk_holds_up_neither_writes_nor_unmount_nor_the_next_mount() {
    let rig = Rig::blank(6);
    rig.disks[1..].iter().for_each(|disk| mount_tmpfs(disk, DISK_MIB));
    sh(
        &rig.top,
        "truncate -s 1G image; mkfs.ext4 -q -O ^has_journal image; mount -o loop image d0",
    );
    rig.init(&[]);
    stock(&rig, 2);
    rig.remount(IMPATIENT);

    succeed(command("fsfreeze").arg("--freeze").arg(&rig.disks[0]));
    let frozen = Frozen(rig.disks[0].clone());
    write_file(&rig, 2);
    wait_disk(&rig, 0, "hung");
    // The old daemon cannot end, nor let go of that disk, until its write returns.
    rig.unmount_and_leave_daemon();
    rig.mount(IMPATIENT);
    write_file(&rig, 3);
    assert_files(&rig, 0..4);
    assert_ne!(rig.status()["state"], "healthy");

    drop(frozen);
    rig.wait_state("healthy");
    assert_disk_carries(&rig, 0, 0..4);
}

#[test]
fn an_idle_pool_does_no_disk_io_even_when_asked_for_its_status() {
    /// Twice as long as any delay between a change and its last write.
    const QUIET: Duration = Duration::from_secs(10);
    let Bench { faulty, rig } = &bench(1);
    rig.remount("");
    fs::write(rig.path("small"), "text").unwrap();
    assert_files(rig, [0]);
    let mut last = (0, Instant::now());
    wait_until("the disk is left alone", || {
        if faulty.transfers() != last.0 {
            last = (faulty.transfers(), Instant::now());
        }
        assert!(rig.status()["last_scrub"].is_null());
        std::thread::sleep(QUIET / 20);
        faulty.transfers() == last.0 && last.1.elapsed() > QUIET
    });
    assert!(last.0 > 0, "the disk counts its transfers");
}

#[test]
fn a_lack_of_descriptors_is_not_taken_for_damage() {
    let rig = stocked(1);
    rig.wait_state("healthy");
    let limit = |soft: &str| sh(&rig.top, &format!("prlimit --pid {} --nofile={soft}:", rig.pid()));
    limit("3");
    assert_eq!(fs::read(file(&rig, 0)).unwrap_err().raw_os_error(), Some(libc::EIO));
    wait_until("the stripe has been looked at", || rig.log().contains("cannot check stripe"));
    assert!(rig.log().contains("Too many open files"), "{}", rig.log());
    limit("1024");
    assert_files(&rig, [0]);
    assert_eq!(rebuilt(&rig.wait_state("healthy")), 0);
    assert_eq!(errors(&rig), [0; 6]);
}
