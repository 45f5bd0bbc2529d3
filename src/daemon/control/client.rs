//! A command's end of the control socket.

use std::io::{self, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::address;
use super::message::{REPLY_BYTES, Reply, Request, UNREADABLE_REQUEST, receive, send};
use crate::backend::{MountEntry, printable};
use crate::daemon::request::Remount;
use crate::daemon::{DifferenceLine, Job, Outcome, mountpoint};
use crate::error::{Error, Result};
use crate::maintenance::Progress;

/// A working daemon speaks several times a second.
const SILENCE: Duration = Duration::from_secs(30);
/// The kernel's list of sockets can skip an entry while it changes.
const SEARCHES: usize = 3;
const EXIT_WAIT: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

pub(crate) struct Client {
    reader: BufReader<UnixStream>,
    daemon: Option<Pid>,
    mountpoint: String,
}

impl Client {
    pub(crate) fn connect(mount: &MountEntry) -> Result<Self> {
        let name = printable(&mount.point);
        for _ in 0..SEARCHES {
            let sockets = address::list(&address::of_device(mount.device))
                .map_err(|error| Error::io("cannot list sockets", error))?;
            let dial = |socket: &String| {
                Self::dial(socket, mount)
                    .inspect_err(|error| log::debug!("{socket} is not the daemon: {error}"))
                    .ok()
            };
            let mut candidates: Vec<Self> = sockets.iter().filter_map(dial).collect();
            while !candidates.is_empty() {
                let speaker = first_to_speak(&candidates).map_err(|error| lost(&name, error))?;
                let mut client = candidates.swap_remove(speaker);
                match receive(&mut client.reader, REPLY_BYTES) {
                    Ok(Reply::Hello) => return Ok(client),
                    Ok(_) => log::debug!("a socket did not greet as the daemon does"),
                    Err(error) => log::debug!("a socket is not the daemon's: {error}"),
                }
            }
        }
        Err(Error::Refused(if mountpoint::is_dead(&mount.point) {
            format!("the daemon of {name} has died: mount the pool again")
        } else {
            format!(
                "cannot reach the daemon of {name}: it may be starting, busy, or in another container"
            )
        }))
    }

    fn dial(socket: &str, mount: &MountEntry) -> io::Result<Self> {
        let stream = address::connect(socket).map_err(io::Error::other)?;
        let peer = super::peer(&stream)?;
        if peer.uid != 0 && Some(peer.uid) != owner(mount) {
            return Err(io::Error::other(format!("it belongs to user {}", peer.uid)));
        }
        stream.set_read_timeout(Some(SILENCE))?;
        Ok(Self {
            reader: BufReader::new(stream),
            daemon: Pid::from_raw(peer.pid),
            mountpoint: printable(&mount.point),
        })
    }

    pub(crate) fn run(
        mut self,
        job: Job,
        mut on_progress: impl FnMut(Option<Progress>),
    ) -> Result<Outcome> {
        self.send(&Request::Run(job))?;
        loop {
            match self.receive()? {
                Reply::Progress(progress) => on_progress(progress),
                Reply::Done(outcome) => return Ok(*outcome),
                _ => return Err(self.out_of_turn()),
            }
        }
    }

    /// Gives `take` the differences in batches, until it returns false.
    pub(crate) fn diff(
        mut self,
        old: String,
        new: Option<String>,
        mut take: impl FnMut(Vec<DifferenceLine>) -> Result<bool>,
    ) -> Result<()> {
        self.send(&Request::Diff { old, new })?;
        loop {
            let goes_on = match self.receive()? {
                Reply::Differences(lines) => take(lines)?,
                Reply::DiffEnded => false,
                _ => return Err(self.out_of_turn()),
            };
            if !goes_on {
                return Ok(());
            }
        }
    }

    pub(in crate::daemon) fn check_remount(self, wanted: &Remount) -> Result<()> {
        self.remount(&Request::CheckRemount(wanted.clone()))
    }

    pub(in crate::daemon) fn finish_remount(self, wanted: &Remount) -> Result<()> {
        // The daemon may have to sync, which takes as long as the disks take.
        let stream = self.reader.get_ref();
        stream.set_read_timeout(None).map_err(|error| lost(&self.mountpoint, error))?;
        self.remount(&Request::FinishRemount(wanted.clone()))
    }

    fn remount(mut self, request: &Request) -> Result<()> {
        self.send(request)?;
        match self.receive()? {
            Reply::RemountAccepted => Ok(()),
            _ => Err(self.out_of_turn()),
        }
    }

    pub(in crate::daemon) fn watch(mut self) -> Result<Watch> {
        self.send(&Request::Watch)?;
        let Reply::Watching = self.receive()? else {
            return Err(self.out_of_turn());
        };
        // The daemon limits the time that closing takes.
        self.reader
            .get_ref()
            .set_read_timeout(None)
            .map_err(|error| lost(&self.mountpoint, error))?;
        let process = self.daemon.and_then(|pid| pidfd_open(pid, PidfdFlags::empty()).ok());
        Ok(Watch { client: self, process })
    }

    fn send(&self, request: &Request) -> Result<()> {
        send(self.reader.get_ref(), request).map_err(|error| lost(&self.mountpoint, error))
    }

    fn receive(&mut self) -> Result<Reply> {
        match receive(&mut self.reader, REPLY_BYTES)
            .map_err(|error| lost(&self.mountpoint, error))?
        {
            Reply::Failed { usage: true, message } => Err(Error::Invalid(message)),
            Reply::Failed { message, .. } if message.starts_with(UNREADABLE_REQUEST) => {
                log::debug!("{message}");
                Err(Error::Refused(format!(
                    "the daemon of {} is of another version of detfs, and does not know this command: unmount the pool, mount it again, and repeat the command",
                    self.mountpoint
                )))
            }
            Reply::Failed { usage: false, message } => Err(Error::Refused(message)),
            reply => Ok(reply),
        }
    }

    fn out_of_turn(&self) -> Error {
        lost(&self.mountpoint, io::Error::new(io::ErrorKind::InvalidData, "a reply out of turn"))
    }
}

/// A connection on which the daemon says how it ends.
pub(in crate::daemon) struct Watch {
    client: Client,
    process: Option<OwnedFd>,
}

impl Watch {
    pub(in crate::daemon) fn stop(self) -> Result<()> {
        self.wait_after(&Request::Stop)
    }

    pub(in crate::daemon) fn wait_if_unmounted(self) -> Result<()> {
        self.wait_after(&Request::IsMounted)
    }

    fn wait_after(mut self, request: &Request) -> Result<()> {
        // The daemon may have answered and gone already.
        if let Err(error) = self.client.send(request) {
            log::debug!("{error}");
        }
        match (self.client.receive()?, self.process) {
            // The disks can be unmounted only once the process is gone, but a hung one can hold it.
            (Reply::Closed, Some(process)) => {
                poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&EXIT_WAIT))
                    .map(drop)
                    .map_err(|error| lost(&self.client.mountpoint, error.into()))
            }
            (Reply::Closed | Reply::StillMounted, _) => Ok(()),
            _ => Err(self.client.out_of_turn()),
        }
    }
}

/// The user who mounted, as the kernel recorded it.
fn owner(mount: &MountEntry) -> Option<u32> {
    mount.options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok())
}

/// Waits for one of the connections to send something, and returns its index. There may be several:
/// device numbers are reused, and an earlier daemon that a hung disk keeps from exiting still has a
/// socket for this number, which accepts connections and never answers.
fn first_to_speak(clients: &[Client]) -> io::Result<usize> {
    let sockets = clients.iter().map(|client| client.reader.get_ref());
    let mut sockets: Vec<_> = sockets.map(|socket| PollFd::new(socket, PollFlags::IN)).collect();
    let silence = Timespec::try_from(SILENCE).map_err(io::Error::other)?;
    rustix::io::retry_on_intr(|| poll(&mut sockets, Some(&silence)))?;
    let speaker = sockets.iter().position(|socket| !socket.revents().is_empty());
    speaker.ok_or(io::ErrorKind::WouldBlock.into())
}

fn lost(mountpoint: &str, error: io::Error) -> Error {
    Error::Refused(match error.kind() {
        io::ErrorKind::WouldBlock => {
            format!("the daemon of {mountpoint} does not answer: is its process stopped?")
        }
        io::ErrorKind::InvalidData => {
            format!(
                "cannot understand the daemon of {mountpoint} ({error}): is it another version of detfs?"
            )
        }
        _ => format!(
            "the daemon of {mountpoint} ended before it had answered ({error}): see its log"
        ),
    })
}
