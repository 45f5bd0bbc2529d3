//! The daemon's end: one thread and one request a connection.

use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::address;
use super::message::{
    REQUEST_BYTES, Reply, Request, TRUSTED_REQUEST_BYTES, UNREADABLE_REQUEST, receive, send,
};
use crate::daemon::open::close_timeout;
use crate::daemon::request::{FixedOptions, Remount};
use crate::daemon::session::Mounted;
use crate::daemon::snapshots::{SnapshotJob, SnapshotOutcome, send_differences};
use crate::daemon::{Job, Outcome, check_apart, protect_store_keys, spawn};
use crate::error::{Error, Result};
use crate::service::Service;

/// Connections at once from other users, who must not be able to use up threads.
const GUESTS: usize = 8;
const TIMEOUT: Duration = Duration::from_secs(10);

pub(in crate::daemon) struct Server {
    service: Arc<Service>,
    mounted: Arc<Mounted>,
    fixed: FixedOptions,
    stop: Box<dyn Fn() + Send + Sync>,
    /// Connections that wait to hear how the daemon ends.
    watchers: Mutex<Vec<Weak<UnixStream>>>,
}

impl Server {
    pub(in crate::daemon) fn start(
        service: Arc<Service>,
        mounted: Arc<Mounted>,
        fixed: FixedOptions,
        stop: impl Fn() + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        let listener = address::bind(&address::of_device(mounted.device))
            .map_err(|error| Error::io("cannot open the control socket", error))?;
        let server = Arc::new(Self {
            service,
            mounted,
            fixed,
            stop: Box::new(stop),
            watchers: Mutex::default(),
        });
        let accepting = server.clone();
        spawn("control", move || {
            // Counts the connections of other users: the thread of each holds a clone.
            let guests = Arc::new(());
            for stream in listener.incoming() {
                if let Err(error) = stream.and_then(|stream| accepting.admit(stream, &guests)) {
                    log::warn!("cannot accept a control connection: {error}");
                    std::thread::sleep(Duration::from_secs(1));
                }
            }
        })?;
        Ok(server)
    }

    pub(in crate::daemon) fn announce_end(&self, result: &Result<()>) {
        let reply = result.as_ref().map_or_else(Reply::from, |()| Reply::Closed);
        for watcher in self.watchers.lock().iter().filter_map(Weak::upgrade) {
            if let Err(error) = send(&*watcher, &reply) {
                log::debug!("the command that asked to unmount is gone: {error}");
            }
        }
    }

    fn admit(self: &Arc<Self>, stream: UnixStream, guests: &Arc<()>) -> io::Result<()> {
        let user = super::peer(&stream)?.uid;
        let trusted = user == 0 || user == rustix::process::geteuid().as_raw();
        if !self.mounted.is_connected() || (!trusted && Arc::strong_count(guests) > GUESTS) {
            return Ok(());
        }
        let (server, guest) = (self.clone(), (!trusted).then(|| guests.clone()));
        std::thread::Builder::new().name("control".into()).spawn(move || {
            if let Err(error) = server.converse(&Arc::new(stream), trusted) {
                log::debug!("a control connection ended early: {error}");
            }
            drop(guest);
        })?;
        Ok(())
    }

    fn converse(&self, connection: &Arc<UnixStream>, trusted: bool) -> io::Result<()> {
        let stream = &**connection;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        send(stream, &Reply::Hello)?;
        let mut reader = BufReader::new(stream);
        let refuse = |message: String| send(stream, &Reply::Failed { usage: false, message });
        match receive(&mut reader, if trusted { TRUSTED_REQUEST_BYTES } else { REQUEST_BYTES }) {
            Err(error) => {
                refuse(format!("{UNREADABLE_REQUEST} ({error}): is it another version of detfs?"))
            }
            Ok(Request::Run(Job::Snapshot(SnapshotJob::RollBack(_)))) => {
                refuse("a rollback needs a pool that is not mounted: unmount it first".into())
            }
            Ok(Request::Diff { old, new }) if trusted => {
                // The reader may be a pager, which waits for a person.
                stream.set_write_timeout(None)?;
                let sent = send_differences(&self.service, (&old, new.as_deref()), |lines| {
                    send(stream, &Reply::Differences(lines))
                        .map_err(|error| Error::io("cannot send the differences", error))
                });
                send(stream, &sent.as_ref().map_or_else(Reply::from, |()| Reply::DiffEnded))
            }
            Ok(Request::Run(job)) if trusted || matches!(job, Job::Status) => {
                let reply = match self.run(&job, stream, trusted) {
                    Ok(outcome) => Reply::Done(Box::new(outcome)),
                    Err(error) => Reply::from(&error),
                };
                send(stream, &reply)
            }
            Ok(Request::CheckRemount(wanted)) if trusted => {
                match wanted.check(&self.fixed, self.service.read_only()) {
                    Ok(()) => send(stream, &Reply::RemountAccepted),
                    Err(reason) => refuse(reason),
                }
            }
            Ok(Request::FinishRemount(wanted)) if trusted => match self.follow(&wanted) {
                Ok(()) => send(stream, &Reply::RemountAccepted),
                Err(error) => refuse(format!(
                    "the mount is read-only now, but its last changes are not durable: {error}: see `detfs status`"
                )),
            },
            Ok(Request::Watch) if trusted => {
                let mut watchers = self.watchers.lock();
                watchers.retain(|watcher| watcher.strong_count() > 0);
                watchers.push(Arc::downgrade(connection));
                send(stream, &Reply::Watching)?;
                drop(watchers);
                stream.set_read_timeout(None)?;
                // Reading on keeps the connection among the watchers until the client leaves.
                loop {
                    match receive(&mut reader, REQUEST_BYTES)? {
                        Request::Stop => (self.stop)(),
                        Request::IsMounted if self.mounted.is_connected() => {
                            send(stream, &Reply::StillMounted)?
                        }
                        _ => {}
                    }
                }
            }
            Ok(_) => refuse("only the pool's owner and root may do that".into()),
        }
    }

    fn follow(&self, wanted: &Remount) -> Result<()> {
        self.mounted.follow(&wanted.flags, wanted.read_only, &self.service);
        log::info!("remounted {}", if wanted.read_only { "read-only" } else { "read-write" });
        if wanted.read_only && !self.service.read_only() {
            self.service.volume().sync()?;
        }
        Ok(())
    }

    fn run(&self, job: &Job, stream: &UnixStream, trusted: bool) -> Result<Outcome> {
        let disks = job.disks();
        if !disks.is_empty() {
            protect_store_keys(&disks)?;
            // Merely looking at a path in the pool would touch our own mount, and bind mounts lead
            // there just as the mountpoint does.
            let mounts = self.mounted.entries()?;
            mounts.iter().try_for_each(|mount| check_apart(&disks, &mount.point))?;
        }
        // The job goes on without a client that has left or stopped reading.
        let mut listening = true;
        let mut unflushed = None;
        let prepare = || {
            if matches!(job, Job::Snapshot(SnapshotJob::Create(_))) {
                let timeout = close_timeout(&self.service.volume().settings);
                unflushed = match self.mounted.flush_mappings(timeout) {
                    Ok(true) => None,
                    Ok(false) => Some("an open file cannot be reached through the mount".into()),
                    Err(error) => Some(error.to_string()),
                };
            }
        };
        let mut outcome = job.run_after(prepare, &self.service, |progress| {
            listening = listening && send(stream, &Reply::Progress(progress)).is_ok();
        })?;
        if let Outcome::Snapshot(SnapshotOutcome::Created { why_unflushed, .. }) = &mut outcome {
            *why_unflushed = unflushed;
        }
        if let Outcome::Status(status) = &mut outcome {
            status.read_only |= self.mounted.is_read_only()?;
            if !trusted {
                status.damaged_files.clear();
            }
        }
        Ok(outcome)
    }
}
