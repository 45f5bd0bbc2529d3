//! What a daemon is asked to serve, and what a remount may change of that.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::flags::MountFlags;
use super::secrets::KeyOptions;
use crate::service::{Schedule, Shape};
use crate::volume::{Access, Settings};

pub(crate) struct MountRequest {
    pub(crate) disks: Vec<PathBuf>,
    pub(crate) mountpoint: PathBuf,
    pub(crate) settings: Settings,
    pub(crate) flags: MountFlags,
    pub(crate) alert_command: Option<String>,
    pub(crate) schedule: Schedule,
    pub(crate) key: KeyOptions,
    /// The pool to make if the disks hold none.
    pub(crate) create: Option<Shape>,
}

/// The values of options by their names, in a form that is only good for comparing.
pub(super) type FixedOptions = BTreeMap<String, String>;

impl MountRequest {
    /// The options that hold until the pool is unmounted.
    pub(super) fn fixed_options(&self) -> FixedOptions {
        let Self { settings, flags, .. } = self;
        let values: [(&str, &dyn std::fmt::Debug); _] = [
            ("cache_size", &settings.cache_bytes),
            ("compression", &settings.compression),
            ("grace", &settings.grace),
            ("spare_after", &settings.spare_after),
            ("disk_timeout", &settings.disk_timeout),
            ("scrub_every", &settings.scrub_every),
            ("scrub_download", &settings.scrub_download),
            ("rate_limit", &settings.rate_limit),
            ("alert_command", &self.alert_command),
            ("snapshot_directory", &settings.snapshot_directory),
            ("snapshots_hourly", &self.schedule.hourly),
            ("snapshots_daily", &self.schedule.daily),
            ("snapshots_weekly", &self.schedule.weekly),
            ("snapshots_monthly", &self.schedule.monthly),
            ("key_file", &self.key.file),
            ("encrypted", &self.key.is_required),
            ("salvage", &(settings.access == Access::Salvage)),
            ("accept_minority", &settings.accept_minority),
            ("allow_other", &flags.allow_other),
            ("dirsync", &flags.dir_sync),
            ("fsname", &flags.source()),
        ];
        let values =
            values.into_iter().map(|(name, value)| (name.to_owned(), format!("{value:?}")));
        values.chain(flags.labels.clone()).collect()
    }
}

/// What a remount asks of the daemon.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Remount {
    pub(super) read_only: bool,
    pub(super) flags: MountFlags,
    /// The fixed options that the remount named. They may be repeated, as fstab does, but not
    /// changed.
    pub(super) fixed: FixedOptions,
}

impl Remount {
    /// Says why a daemon that started with `fixed` cannot follow.
    pub(super) fn check(&self, fixed: &FixedOptions, pool_read_only: bool) -> Result<(), String> {
        if pool_read_only && !self.read_only {
            return Err("the pool is open read-only, and a remount cannot make it writable: see \
                `detfs status` for missing disks, then unmount it and mount it without `ro` or \
                `salvage`; to change other options, add `ro`"
                .into());
        }
        match self.fixed.iter().find(|(name, value)| fixed.get(*name) != Some(value)) {
            Some((name, _)) => {
                Err(format!("a remount cannot change {name}: unmount the pool and mount it again"))
            }
            None => Ok(()),
        }
    }
}
