//! Finds the pool that a command means, and runs a job on it: in its daemon, or offline.

use std::path::{Path, PathBuf};

use super::options::Options;
use super::output::ProgressLine;
use crate::backend::{MountEntry, printable, resolve};
use crate::daemon::{Client, Job, Outcome, automount_at, open_pool};
use crate::error::{Error, Result};
use crate::service::Service;
use crate::volume::{Access, Settings};

pub(super) enum Target {
    Mounted(MountEntry),
    Offline { disks: Vec<PathBuf>, settings: Settings },
}

impl Target {
    /// Paths on the command line take the place of those in the config file.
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
            [only] if !Service::holds_pool(&disks)? => Err(Error::Refused(format!(
                "no pool is mounted at {}, and it is not a disk of one",
                printable(only)
            ))),
            _ => Ok(Self::Offline { disks, settings: options.settings }),
        }
    }

    pub(super) fn mounted(point: &Path) -> Result<Self> {
        let mount = automount_at(point)?.ok_or_else(|| {
            Error::Refused(format!("no pool is mounted at {}: mount it first", printable(point)))
        })?;
        Ok(Self::Mounted(mount))
    }

    pub(super) fn mountpoint(&self) -> Option<String> {
        match self {
            Self::Mounted(mount) => Some(printable(&mount.point)),
            Self::Offline { .. } => None,
        }
    }

    pub(super) fn run(&self, job: Job) -> Result<Outcome> {
        let looking = matches!(job, Job::Status);
        let mut line = ProgressLine::new(!looking);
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
