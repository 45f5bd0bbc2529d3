//! Finds the pool that a command means, and runs a job on it: in its daemon, or offline.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use super::args::OpenArgs;
use super::options::Options;
use super::output::ProgressLine;
use crate::backend::{Local, Machine, MountEntry, is_same_place, printable, resolve};
use crate::daemon::{Client, Job, Outcome, automount_at, mount_around, open_pool, pool_mounts};
use crate::error::{Error, Result};
use crate::service::{Service, Status};
use crate::volume::{Access, Settings};

/// How long the search for a disk's pool waits for a daemon, which may be another pool's.
const SEARCH_PATIENCE: Duration = Duration::from_secs(10);

pub(super) enum Target {
    Mounted(MountEntry),
    Offline { disks: Vec<PathBuf>, settings: Settings },
}

impl Target {
    /// A mountpoint, or the directories of a pool that is not mounted. Paths on the command line
    /// take the place of those in the config file.
    pub(super) fn find(paths: &[PathBuf], options: Options) -> Result<Self> {
        let paths: Vec<PathBuf> = paths.iter().map(|path| resolve(path)).collect();
        let mountpoint = match &paths[..] {
            [] => options.mountpoint.as_ref(),
            [only] => Some(only),
            _ => None,
        };
        if let Some(mount) = mountpoint.map(|point| automount_at(point)).transpose()?.flatten() {
            return Ok(Self::Mounted(mount));
        }
        let disks = if paths.is_empty() { options.disks } else { paths };
        match &disks[..] {
            [] => Err(Error::Invalid(
                "give a mountpoint, the pool's directories, or --config FILE".into(),
            )),
            [only] if !Service::holds_pool(&disks)? => Err(no_pool_at(only)?),
            _ => Ok(Self::Offline { disks, settings: options.settings }),
        }
    }

    /// Like `find`, for a command that only looks. One path may also be anywhere in a mounted pool,
    /// or be one disk of a pool, mounted or not.
    pub(super) fn find_to_look(paths: &[PathBuf], options: Options) -> Result<Self> {
        let [only] = paths else { return Self::find(paths, options) };
        let path = resolve(only);
        if let Some(mount) = automount_at(&path)? {
            return Ok(Self::Mounted(mount));
        } else if let Some(mount) = mount_around(&path)? {
            // A mistyped path must not pass for a healthy pool.
            return match path.symlink_metadata() {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    Err(Error::io(format!("cannot look at {}", printable(&path)), error))
                }
                _ => Ok(Self::Mounted(mount)),
            };
        }
        // A directory that shows no sign of ever having been a disk is not worth asking about.
        let may_be_disk = matches!(Local.hint(&path), Ok(Some(_)))
            || !path.exists()
            || !matches!(Service::holds_pool(std::slice::from_ref(&path)), Ok(false));
        if may_be_disk && let Some(target) = Self::mounted_with(std::slice::from_ref(&path))? {
            return Ok(target);
        }
        // With `salvage` the question is what this disk holds by itself. Looking at the others wakes
        // them, so that comes only after the daemons have been asked.
        let is_alone = options.settings.access == Access::Salvage;
        match if is_alone { None } else { Service::disks_beside(&path)? } {
            Some(disks) => Ok(Self::Offline { disks, settings: options.settings }),
            None => Self::find(&[path], options),
        }
    }

    /// The mounted pool that has all these disks. The daemons are asked at once, so that one which
    /// does not answer holds up no other.
    fn mounted_with(disks: &[PathBuf]) -> Result<Option<Self>> {
        let (sender, found) = mpsc::channel();
        for mount in pool_mounts()? {
            let (sender, target) = (sender.clone(), Self::Mounted(mount));
            let names: Vec<String> = disks.iter().map(|disk| printable(disk)).collect();
            let ask = move || match target.status() {
                Ok(status) => {
                    let has = |name: &String| {
                        status.disks.iter().any(|it| is_same_place(it.path.as_ref(), name.as_ref()))
                    };
                    if names.iter().all(has) {
                        drop(sender.send(target));
                    }
                }
                Err(error) => log::debug!("{error}"),
            };
            std::thread::Builder::new().spawn(ask).map_err(no_thread)?;
        }
        drop(sender);
        Ok(found.recv_timeout(SEARCH_PATIENCE).ok())
    }

    pub(super) fn mounted(point: &Path) -> Result<Self> {
        match (automount_at(point)?, mount_around(point)?) {
            (Some(mount), _) => Ok(Self::Mounted(mount)),
            (None, Some(_)) => Err(no_pool_at(point)?),
            (None, None) => Err(Error::Refused(format!(
                "no pool is mounted at {}: mount it first",
                printable(point)
            ))),
        }
    }

    pub(super) fn mountpoint(&self) -> Option<String> {
        match self {
            Self::Mounted(mount) => Some(printable(&mount.point)),
            Self::Offline { .. } => None,
        }
    }

    /// Refuses options that only a pool which is not mounted could be opened with.
    pub(super) fn check_options(&self, open: &OpenArgs) -> Result<()> {
        let any = open.accept_minority || open.accept_loss || !open.options.is_empty();
        if any && matches!(self, Self::Mounted(_)) {
            return Err(Error::Invalid(
                "a mounted pool keeps the options it was mounted with: leave out -o, --accept-minority and --accept-loss; `detfs set` changes some".into(),
            ));
        }
        Ok(())
    }

    /// Runs a job that only looks. If the directories turn out to be those of a mounted pool, that
    /// becomes the target.
    pub(super) fn look(&mut self, job: Job) -> Result<Outcome> {
        match (self.run(job.clone()), &*self) {
            (Err(in_use @ Error::InUse(_)), Self::Offline { disks, .. }) => {
                *self = Self::mounted_with(disks)?.ok_or(in_use)?;
                self.run(job)
            }
            (outcome, _) => outcome,
        }
    }

    pub(super) fn status(&self) -> Result<Status> {
        match self.run(Job::Status)? {
            Outcome::Status(status) => Ok(*status),
            _ => Err(wrong_answer()),
        }
    }

    pub(super) fn run(&self, job: Job) -> Result<Outcome> {
        let looking = job.only_looks();
        let mut line = ProgressLine::new(matches!(
            job,
            Job::Repair | Job::Scrub | Job::DownloadingScrub | Job::Settle
        ));
        let (disks, settings) = match self {
            Self::Mounted(mount) => {
                return Client::connect(mount)?.run(job, |progress| line.show(progress));
            }
            Self::Offline { disks, settings } => (disks, settings),
        };
        let open = |access| open_pool(disks, &Settings { access, ..settings.clone() });
        let service = match open(if looking { Access::ReadOnly } else { settings.access }) {
            // The status matters most when too much is gone.
            Err(Error::TooFewDisks(_)) if looking => open(Access::Salvage),
            opened => opened,
        }?;
        let outcome = job.run(&service, |progress| line.show(progress));
        let closed = service.close();
        let mut outcome = outcome?;
        if let Outcome::Status(status) = &mut outcome {
            // `read_only` describes a mount. This pool was opened read-only just to be looked at.
            status.read_only = false;
        }
        closed.map(|()| outcome)
    }
}

/// The refusal of a path that is neither a mountpoint nor a disk.
fn no_pool_at(path: &Path) -> Result<Error> {
    let name = printable(path);
    Ok(Error::Refused(match mount_around(path)? {
        Some(mount) => format!(
            "{name} is inside a pool, and this acts on all of it: give its mountpoint, {}",
            printable(&mount.point)
        ),
        None => format!(
            "no pool is mounted at {name}, and it is not a disk of one: give the mountpoint, or the directory that holds detfs.index"
        ),
    }))
}

pub(super) fn no_thread(error: std::io::Error) -> Error {
    Error::io("cannot start a thread", error)
}

pub(super) fn wrong_answer() -> Error {
    Error::Refused("the daemon answered another question: is it another version of detfs?".into())
}
