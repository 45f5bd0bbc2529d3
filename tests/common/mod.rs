//! Runs the real `detfs` binary on scratch directories, and cleans up whatever happens.

// Each test binary uses its own part of this.
#![allow(dead_code)]

use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::mpsc;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub(crate) const DETFS: &str = env!("CARGO_BIN_EXE_detfs");
pub(crate) const MIB: usize = 1 << 20;
/// How long any one condition or command may take, on however loaded a machine.
const PATIENCE: Duration = Duration::from_secs(180);
/// After this the daemons of a test are killed, which fails whatever hangs on their mounts.
const TEST_LIMIT: Duration = Duration::from_secs(600);

/// Polls until `condition` holds.
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// A command that is killed if it takes too long.
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("timeout");
    command.args(["-k", "5", &PATIENCE.as_secs().to_string()]).arg(program).stdin(Stdio::null());
    command
}

/// Runs a command that must succeed, and returns what it printed.
pub(crate) fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?}: {status}\n{stdout}\n{stderr}");
    stdout.into_owned()
}

/// Runs a bash script that must succeed, in a directory.
pub(crate) fn sh(directory: &Path, script: &str) -> String {
    succeed(command("bash").args(["-euo", "pipefail", "-c", script]).current_dir(directory))
}

/// Incompressible bytes that a seed reproduces.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Writes a file of noise, a MiB at a time, and syncs it.
pub(crate) fn write_noise(path: &Path, seed: u64, length: usize) {
    let mut file = fs::File::create(path).unwrap();
    for start in (0..length).step_by(MIB) {
        file.write_all(&noise(seed << 40 | start as u64, MIB.min(length - start))).unwrap();
    }
    file.sync_all().unwrap();
}

/// Checks what `write_noise` wrote, past the kernel's cache.
pub(crate) fn assert_noise(path: &Path, seed: u64, length: usize) {
    let mut file = fs::File::open(path).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    assert_eq!(file.metadata().unwrap().len(), length as u64, "size of {path:?}");
    for start in (0..length).step_by(MIB) {
        let mut bytes = vec![0; MIB.min(length - start)];
        file.read_exact(&mut bytes).unwrap_or_else(|error| panic!("{path:?} at {start}: {error}"));
        assert!(
            bytes == noise(seed << 40 | start as u64, bytes.len()),
            "{path:?} differs after byte {start}"
        );
    }
}

/// Every regular file under a directory, sorted. What vanishes meanwhile is left out.
pub(crate) fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut files: Vec<PathBuf> = entries
        .flat_map(|entry| match entry.file_type() {
            Ok(kind) if kind.is_dir() => files_under(&entry.path()),
            Ok(kind) if kind.is_file() => vec![entry.path()],
            _ => Vec::new(),
        })
        .collect();
    files.sort();
    files
}

/// The shard files of a disk, oldest stripe first.
pub(crate) fn shards_of(disk: &Path) -> Vec<PathBuf> {
    files_under(disk).into_iter().filter(|file| file.parent() != Some(disk)).collect()
}

/// The mountpoints at or under a directory, oldest first.
pub(crate) fn mounts_under(directory: &Path) -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").unwrap();
    let table = String::from_utf8_lossy(&table);
    let points = table.lines().filter_map(|line| line.split(' ').nth(1));
    points
        .map(|point| PathBuf::from(point.replace("\\040", " ")))
        .filter(|point| point.starts_with(directory))
        .collect()
}

/// A scratch directory with disks `d0`, `d1`, ... and a mountpoint `mnt`. Dropping it kills its
/// daemon, detaches every mount under it, and deletes it.
pub(crate) struct Rig {
    pub(crate) top: PathBuf,
    pub(crate) disks: Vec<PathBuf>,
    pub(crate) mnt: PathBuf,
    daemon: Arc<Mutex<Option<Child>>>,
    _watchdog: mpsc::Sender<()>,
    _scratch: tempfile::TempDir,
}

impl Rig {
    /// Empty directories, with no pool yet.
    pub(crate) fn blank(disks: usize) -> Self {
        let scratch = tempfile::Builder::new().prefix("detfs-test-").tempdir().unwrap();
        let top = scratch.path().canonicalize().unwrap();
        fs::set_permissions(&top, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
        let (disks, mnt): (Vec<_>, _) =
            ((0..disks).map(|disk| top.join(format!("d{disk}"))).collect(), top.join("mnt"));
        disks.iter().chain([&mnt]).for_each(|directory| fs::create_dir(directory).unwrap());
        let (daemon, (watchdog, ended)) = (Arc::new(Mutex::new(None::<Child>)), mpsc::channel());
        let watched = Arc::clone(&daemon);
        std::thread::spawn(move || {
            if ended.recv_timeout(TEST_LIMIT) == Err(mpsc::RecvTimeoutError::Timeout) {
                watched.lock().unwrap().iter_mut().for_each(|child| child.kill().unwrap());
            }
        });
        Self { top, disks, mnt, daemon, _watchdog: watchdog, _scratch: scratch }
    }

    /// Blank disks, each a tmpfs of so many MiB.
    pub(crate) fn on_tmpfs(sizes: &[usize]) -> Self {
        let rig = Self::blank(sizes.len());
        rig.disks.iter().zip(sizes).for_each(|(disk, size)| mount_tmpfs(disk, *size));
        rig
    }

    /// A mounted pool of six directories, with the default geometry.
    pub(crate) fn mounted() -> Self {
        let rig = Self::blank(6);
        rig.init(&[]);
        rig.mount("");
        rig
    }

    pub(crate) fn init(&self, flags: &[&str]) {
        succeed(command(DETFS).arg("init").args(flags).args(&self.disks));
    }

    /// Mounts with these `-o` options, and a grace period short enough for tests unless they set one.
    pub(crate) fn mount(&self, options: &str) {
        self.try_mount(&self.disks, &[], options).unwrap();
    }

    /// Starts a daemon, and waits until its mount answers. If it exits instead, returns its log.
    pub(crate) fn try_mount(
        &self,
        disks: &[PathBuf],
        flags: &[&str],
        options: &str,
    ) -> Result<(), String> {
        let grace = if options.contains("grace=") { "" } else { "grace=1s" };
        let options = [grace, options]
            .into_iter()
            .filter(|options| !options.is_empty())
            .collect::<Vec<_>>()
            .join(",");
        let log = fs::File::create(self.top.join("daemon.log")).unwrap();
        let mut mount = Command::new(DETFS);
        mount
            .args(["mount", "--foreground", "-o", &options])
            .args(flags)
            .args(disks)
            .arg(&self.mnt);
        let mut child = mount
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        let mut exited = false;
        wait_until("the mount answers", || {
            exited = child.try_wait().unwrap().is_some();
            // Until it says so, the daemon's own look at the mount keeps that busy.
            exited || self.log().contains("mounted at ")
        });
        if exited {
            return Err(self.log());
        }
        assert!(self.daemon.lock().unwrap().replace(child).is_none(), "mounted twice");
        Ok(())
    }

    pub(crate) fn is_mounted(&self) -> bool {
        mounts_under(&self.mnt).contains(&self.mnt)
    }

    /// What the latest daemon has logged.
    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.top.join("daemon.log")).unwrap_or_default()
    }

    pub(crate) fn pid(&self) -> u32 {
        self.daemon.lock().unwrap().as_ref().expect("a daemon runs").id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// Waits for the daemon to end, and returns its exit code if it had one.
    pub(crate) fn wait(&self) -> Option<i32> {
        wait_until("the daemon ends", || {
            self.daemon.lock().unwrap().as_mut().unwrap().try_wait().unwrap().is_some()
        });
        self.daemon.lock().unwrap().take().unwrap().wait().unwrap().code()
    }

    pub(crate) fn unmount(&self) {
        // A child that another test is starting holds all our open files until its `exec`.
        wait_until("no file is open in the mount", || {
            let output = command(DETFS).arg("unmount").arg(&self.mnt).output().unwrap();
            let busy = String::from_utf8_lossy(&output.stderr).contains("is busy");
            assert!(output.status.success() || busy, "{output:?}");
            !busy
        });
        assert_eq!(self.wait(), Some(0));
    }

    /// For a daemon that cannot end while one of its disks hangs. It is reaped once it has.
    pub(crate) fn unmount_and_leave_daemon(&self) {
        succeed(command(DETFS).arg("unmount").arg(&self.mnt));
        let mut daemon = self.daemon.lock().unwrap().take().unwrap();
        std::thread::spawn(move || daemon.wait());
    }

    pub(crate) fn remount(&self, options: &str) {
        self.unmount();
        self.mount(options);
    }

    /// `kill -9`, which leaves a dead mountpoint.
    pub(crate) fn kill(&self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    /// Runs a subcommand with `--json` on the mount, or on the disks if no daemon runs.
    pub(crate) fn json(&self, subcommand: &str) -> (i32, Value) {
        let live = self.daemon.lock().unwrap().is_some();
        let target = if live { std::slice::from_ref(&self.mnt) } else { &self.disks };
        let output = command(DETFS).args([subcommand, "--json"]).args(target).output().unwrap();
        let value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{subcommand}: {output:?}"));
        (output.status.code().unwrap(), value)
    }

    /// Runs a subcommand on the mount. Returns its exit code and what it said on standard error.
    pub(crate) fn change(&self, words: &[&str], disks: &[&Path]) -> (i32, String) {
        let output = command(DETFS).args(words).arg(&self.mnt).args(disks).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8_lossy(&output.stderr).into_owned())
    }

    pub(crate) fn status(&self) -> Value {
        self.json("status").1
    }

    /// Waits for a status that passes a test, and returns it.
    pub(crate) fn wait_status(&self, what: &str, test: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        let start = Instant::now();
        wait_until(what, || {
            status = self.status();
            assert!(
                test(&status) || start.elapsed() < PATIENCE - Duration::from_secs(5),
                "never {what}: {status:#}"
            );
            test(&status)
        });
        status
    }

    pub(crate) fn wait_state(&self, state: &str) -> Value {
        self.wait_status(&format!("the pool is {state}"), |status| status["state"] == state)
    }

    /// `rm -rf` of a disk, again if the daemon makes a file in it meanwhile.
    pub(crate) fn delete_disk(&self, disk: usize) {
        wait_until("the disk is deleted", || fs::remove_dir_all(&self.disks[disk]).is_ok());
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mnt.join(name)
    }
}

pub(crate) fn mount_tmpfs(directory: &Path, mebibytes: usize) {
    succeed(
        command("mount")
            .args(["-t", "tmpfs", "-o", &format!("size={mebibytes}m"), "tmpfs"])
            .arg(directory),
    );
}

/// Takes a filesystem away although it is in use, as pulling its cable would.
pub(crate) fn detach(mountpoint: &Path) {
    succeed(command("umount").args(["--lazy", "--no-canonicalize"]).arg(mountpoint));
}

impl Drop for Rig {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("daemon log:\n{}", self.log());
        }
        let daemon = self.daemon.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).take();
        let daemon = daemon.map(|mut child| (child.kill(), child));
        for point in mounts_under(&self.top).iter().rev() {
            if !command("umount")
                .args(["--lazy", "--no-canonicalize"])
                .arg(point)
                .status()
                .is_ok_and(|status| status.success())
            {
                eprintln!("cannot unmount {point:?}");
            }
        }
        if let Some((Ok(()), mut child)) = daemon {
            let deadline = Instant::now() + PATIENCE;
            while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }
}
