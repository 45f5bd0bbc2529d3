//! The daemon's life, from the checks to the last flush.
//!
//! Everything that can be refused is refused before anything is changed. Once the pool is open,
//! every way out closes it.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::alerts::Alerts;
use super::control::Server;
use super::helper_process::HelperProcess;
use super::mountpoint::{self, Preparation};
use super::open::{close_timeout, open_pool, show_closing};
use super::request::MountRequest;
use super::secrets::Secrets;
use super::session::{self, Mounted};
use super::timeout::Timeout;
use super::{background, launcher, notify, spawn};
use crate::backend::{note_working_directory, printable};
use crate::code::Geometry;
use crate::error::{Error, Result};
use crate::service::Service;
use crate::volume::Settings;

/// How often to look for an unmount that the FUSE threads are too stuck to report.
const TICK: Duration = Duration::from_millis(500);

/// A reason to stop: an error if the FUSE session broke.
type Stop = std::io::Result<()>;

/// Serves the pool until it is unmounted or a signal arrives. `on_created` is called if the pool
/// had to be made first.
pub(crate) fn serve(request: &MountRequest, on_created: impl FnOnce(Geometry)) -> Result<()> {
    launcher::start()?;
    let point = &request.mountpoint;
    mountpoint::check_apart(&request.disks, point)?;
    session::check_system(&request.flags)?;
    let preparation = mountpoint::inspect(point, request.create.is_some())?;
    let new_pool = match request.create {
        Some(shape) if !Service::holds_pool(&request.disks)? => Some(shape),
        _ => None,
    };
    if let Some(shape) = new_pool {
        if request.key.expects_encryption() {
            return Err(Error::Invalid(
                "these disks hold no pool, and --create makes no encrypted one: run `detfs init --encrypt`".into(),
            ));
        }
        on_created(Service::init(&request.disks, shape, None)?);
    }
    if preparation == Preparation::Create {
        std::fs::create_dir_all(point).map_err(|error| {
            Error::io(format!("cannot make the mountpoint {}", printable(point)), error)
        })?;
    }
    note_working_directory();
    std::env::set_current_dir("/")
        .map_err(|error| Error::io("cannot change to the root directory", error))?;

    let key = Arc::new(Secrets::new(request.key.clone(), true));
    let service = open_pool(
        &request.disks,
        &Settings { key: Some(key.clone()), ..request.settings.clone() },
    )?;
    service.note_key(request.key.path().map(Into::into), key.print());
    // This wipes the secret.
    drop(key);
    let mut daemon = Daemon { request, service, alerts: None, mounted: None, server: None };
    let served = daemon.start(preparation).and_then(|stops| daemon.wait(&stops));
    let stopped = daemon.stop();
    if let (Err(_), Err(error)) = (&served, &stopped) {
        log::error!("{error}");
    }
    served.and(stopped)
}

/// The parts are `None` until start-up has got that far.
struct Daemon<'a> {
    request: &'a MountRequest,
    service: Arc<Service>,
    alerts: Option<Alerts>,
    mounted: Option<Arc<Mounted>>,
    server: Option<Arc<Server>>,
}

impl Daemon<'_> {
    fn start(&mut self, preparation: Preparation) -> Result<Receiver<Stop>> {
        let MountRequest { mountpoint: point, settings, flags, .. } = self.request;
        let (stop, stops) = mpsc::channel();
        watch_signals(stop.clone())?;

        if let Some(command) = &self.request.alert_command {
            self.alerts = Some(Alerts::start(command.clone(), point, self.service.clone())?);
        }
        self.service.note_mounted(point);
        self.service
            .start(self.alerts.as_ref().map_or_else(|| Box::new(drop) as _, Alerts::listener))?;
        self.service.start_schedule(self.request.schedule)?;

        // A dead mount is cleared only now, so that until the pool is open programs get errors from
        // it rather than see the bare directory.
        if preparation == Preparation::ClearDead {
            mountpoint::clear_dead(point)?;
        } else if preparation == Preparation::Warn {
            log::warn!(
                "the mountpoint {} is not empty: its files are not in the pool, and are hidden until that is unmounted",
                printable(point)
            );
        }
        let ended = stop.clone();
        let (mounted, session) = Mounted::new(&self.service, point, flags)?;
        let mounted = self.mounted.insert(Arc::new(mounted));
        let fixed = self.request.fixed_options();
        self.server =
            Some(Server::start(self.service.clone(), mounted.clone(), fixed, move || {
                drop(stop.send(Ok(())))
            })?);
        // In this order, a mount that answers always has its control socket.
        let serving = mounted.clone();
        spawn("fuse", move || drop(ended.send(serving.serve(session))))?;
        HelperProcess::Probe.run(point, close_timeout(settings)).map_err(|error| {
            Error::io(format!("the mount at {} does not answer", printable(point)), error)
        })?;
        mounted.raise_read_ahead();

        if background::is_background() {
            background::detach()
                .map_err(|error| Error::io("cannot go into the background", error))?;
        }
        log::info!(
            "mounted at {}{}",
            printable(point),
            if self.service.read_only() { ", read-only" } else { "" }
        );
        notify::ready(&self.service, settings.disk_timeout)?;
        Ok(stops)
    }

    fn wait(&self, stops: &Receiver<Stop>) -> Result<()> {
        while self.mounted.as_ref().is_some_and(|mounted| mounted.is_connected()) {
            if let Ok(stop) = stops.recv_timeout(TICK) {
                return stop
                    .map_err(|error| Error::io("the connection to the kernel failed", error));
            }
        }
        Ok(())
    }

    fn stop(self) -> Result<()> {
        let timeout = close_timeout(&self.request.settings);
        let _sign = show_closing()
            .inspect_err(|error| log::warn!("the next mount may not wait for this one: {error}"));
        notify::stopping(timeout * 3);
        let withdrawn = self.mounted.as_ref().map_or(Ok(true), |mounted| mounted.withdraw(timeout));
        let flushed = matches!(withdrawn, Ok(true));
        let stopped = self.service.volume().require_writable().err();
        let stopped = stopped.filter(|_| !self.service.read_only());
        let result = close(self.service, timeout).and(withdrawn.map(drop));
        if result.is_ok() && flushed && self.mounted.is_some() {
            let point = printable(&self.request.mountpoint);
            match stopped {
                None => log::info!("unmounted {point}; everything is on disk"),
                Some(why) => log::warn!(
                    "unmounted {point}; changes that were not synced may be lost, since writes failed: {why}"
                ),
            }
        }
        if let Some(server) = self.server {
            server.announce_end(&result);
        }
        if let Some(alerts) = self.alerts {
            alerts.finish();
        }
        result
    }
}

fn close(service: Arc<Service>, timeout: Duration) -> Result<()> {
    let (done, closed) = mpsc::channel();
    spawn("close", move || drop(done.send(service.close())))?;
    Timeout::new(timeout).receive(&closed).unwrap_or_else(|_| {
        Err(Error::Refused(format!(
            "gave up on closing the pool after {} s: writes that were not synced may be lost; check the disks",
            timeout.as_secs()
        )))
    })
}

fn watch_signals(stop: Sender<Stop>) -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])
        .map_err(|error| Error::io("cannot catch signals", error))?;
    spawn("signals", move || {
        // SIGHUP is caught only so that a closed terminal does not end the mount.
        for _ in signals.forever().filter(|signal| *signal != SIGHUP) {
            drop(stop.send(Ok(())));
        }
    })
}
