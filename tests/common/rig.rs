//! The `Rig`: scratch directories, and the real `detfs` daemon on them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::mounts::{mount_tmpfs, mounts_under};
use super::process::{DETFS, Ran, command, run, succeed, unlimited};
use super::wait::{PATIENCE, wait_until};

/// After this the daemons of a test are killed, which fails whatever hangs on their mounts.
const TEST_LIMIT: Duration = Duration::from_secs(600);

/// A scratch directory with disks `d0`, `d1`, ... and a mountpoint `mnt`. Dropping it kills its
/// daemon, detaches every mount under it, and deletes it.
pub(crate) struct Rig {
    pub(crate) top: PathBuf,
    pub(crate) disks: Vec<PathBuf>,
    pub(crate) mnt: PathBuf,
    /// Set for the daemon, and for each command of this rig.
    pub(crate) variables: Vec<(&'static str, PathBuf)>,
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
        let variables = Vec::new();
        Self { top, disks, mnt, variables, daemon, _watchdog: watchdog, _scratch: scratch }
    }

    /// The same disks, with a state folder and a cache that have never met them.
    pub(crate) fn on_another_machine(&self) -> Self {
        let mut other = Self::blank(0);
        other.disks.clone_from(&self.disks);
        other.variables.push(("DETFS_STATE_DIR", other.top.join("state")));
        other
    }

    pub(crate) fn detfs(&self) -> Command {
        let mut detfs = command(DETFS);
        detfs.envs(self.variables.iter().cloned());
        detfs
    }

    /// Blank disks, each a tmpfs of so many MiB.
    pub(crate) fn on_tmpfs(sizes: &[usize]) -> Self {
        let rig = Self::blank(sizes.len());
        rig.disks.iter().zip(sizes).for_each(|(disk, size)| mount_tmpfs(disk, *size));
        rig
    }

    /// A mounted pool of six directories, with the default geometry.
    pub(crate) fn mounted() -> Self {
        Self::blank(6).with_mounted_pool("")
    }

    /// Makes a pool of the default geometry on the disks, and mounts it with these options.
    pub(crate) fn with_mounted_pool(self, options: &str) -> Self {
        self.init(&[]);
        self.mount(options);
        self
    }

    pub(crate) fn init(&self, flags: &[&str]) {
        succeed(self.detfs().arg("init").args(flags).args(&self.disks));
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
        let mut mount = unlimited(DETFS);
        mount
            .envs(self.variables.iter().cloned())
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
            // The daemon probes its new mount before it logs this, and an unmount meanwhile would
            // find the mount busy.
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
            let output = self.detfs().arg("unmount").arg(&self.mnt).output().unwrap();
            let busy = String::from_utf8_lossy(&output.stderr).contains("is busy");
            assert!(output.status.success() || busy, "{output:?}");
            !busy
        });
        assert_eq!(self.wait(), Some(0));
    }

    /// Unmounts without waiting for the daemon, which cannot end while one of its disks hangs.
    /// A thread reaps it when it does end.
    pub(crate) fn unmount_and_leave_daemon(&self) {
        succeed(self.detfs().arg("unmount").arg(&self.mnt));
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
        let ran = run(self.detfs().args([subcommand, "--json"]).args(target));
        let value =
            serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{subcommand}: {ran:?}"));
        (ran.code, value)
    }

    /// Runs a subcommand on the mount. Returns its exit code and what it said on standard error.
    pub(crate) fn change(&self, words: &[&str], disks: &[&Path]) -> (i32, String) {
        let Ran { code, err, .. } = run(self.detfs().args(words).arg(&self.mnt).args(disks));
        (code, err)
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
