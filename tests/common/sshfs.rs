//! Real SSHFS mounts of directories on this machine, with no network and no SSH between.

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::mounts::mounts_under;
use super::wait::wait_until;

const SERVERS: [&str; 3] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
];

fn server() -> &'static str {
    let found = SERVERS.into_iter().find(|path| Path::new(path).exists());
    found.expect("install openssh-sftp-server")
}

/// The directory that is served for a mountpoint.
pub(crate) fn export_of(point: &Path) -> PathBuf {
    point.with_extension("export")
}

/// A child that ends with the value.
struct Process(Child);

impl Process {
    fn piped(command: &mut Command) -> Self {
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        Self(child.expect("install sshfs and openssh-sftp-server"))
    }

    fn sshfs(point: &Path, options: &str) -> Self {
        fs::create_dir_all(export_of(point)).unwrap();
        let source = format!("server:{}", export_of(point).display());
        Self::piped(Command::new("sshfs").args(["-f", "-o", options, &source]).arg(point))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

fn wait_mounted(point: &Path) {
    wait_until("sshfs has mounted", || !mounts_under(point).is_empty());
}

/// Passes bytes on until either side closes, and counts them.
fn relay(
    mut from: impl Read + Send + 'static,
    mut to: impl Write + Send + 'static,
) -> Arc<AtomicU64> {
    let total = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&total);
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            counter.fetch_add(count as u64, SeqCst);
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
    });
    total
}

/// A mount with default options, whose traffic is counted at its server.
pub(crate) struct Counted {
    pub(crate) sent: Arc<AtomicU64>,
    pub(crate) received: Arc<AtomicU64>,
    /// Dropped first, so that it has no chance to unmount.
    client: Process,
    server: Process,
}

impl Counted {
    pub(crate) fn mount(point: &Path) -> Self {
        let mut server = Process::piped(&mut Command::new(server()));
        let mut client = Process::sshfs(point, "passive");
        let pass = |from: &mut Child, to: &mut Child| {
            relay(from.stdout.take().unwrap(), to.stdin.take().unwrap())
        };
        let sent = pass(&mut server.0, &mut client.0);
        let received = pass(&mut client.0, &mut server.0);
        wait_mounted(point);
        Self { sent, received, client, server }
    }

    /// Ends the connection, and with it sshfs, which leaves a bare mountpoint.
    pub(crate) fn hang_up(mut self) {
        self.server.0.kill().unwrap();
        wait_until("sshfs has ended", || self.client.0.try_wait().unwrap().is_some());
    }
}

/// A mount with `-o reconnect`, which stays in place while its server cannot be reached.
pub(crate) struct Reconnecting {
    script: PathBuf,
    _client: Process,
}

impl Reconnecting {
    pub(crate) fn mount(point: &Path) -> Self {
        let script = point.with_extension("ssh");
        let text = format!("[ ! -e \"$0.down\" ] && echo $$ > \"$0.pid\" && exec {}\n", server());
        fs::write(&script, text).unwrap();
        let options = format!("reconnect,ssh_command=sh {}", script.display());
        let _client = Process::sshfs(point, &options);
        wait_mounted(point);
        Self { script, _client }
    }

    pub(crate) fn set_reachable(&self, reachable: bool) {
        let down = self.script.with_extension("ssh.down");
        if reachable {
            return fs::remove_file(down).unwrap();
        }
        fs::write(down, "").unwrap();
        let pid = fs::read_to_string(self.script.with_extension("ssh.pid")).unwrap();
        let pid = rustix::process::Pid::from_raw(pid.trim().parse().unwrap()).unwrap();
        rustix::process::kill_process(pid, rustix::process::Signal::KILL).unwrap();
    }
}
