//! The mount options that concern the kernel, and how they are spelled for it.

use fuser::MountOption;
use rustix::mount::MountFlags as Bits;
use serde::{Deserialize, Serialize};

use crate::volume::{AccessTimes, Atime};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct MountFlags {
    pub(crate) allow_other: bool,
    pub(crate) suid: bool,
    pub(crate) dev: bool,
    pub(crate) no_exec: bool,
    pub(crate) no_symlinks: bool,
    pub(crate) sync: bool,
    pub(crate) dir_sync: bool,
    pub(crate) access_times: AccessTimes,
    /// SELinux labels without their quotes, by the name of the option.
    pub(crate) labels: std::collections::BTreeMap<String, String>,
    /// What the mount table shows as the source.
    pub(crate) source: Option<String>,
}

impl MountFlags {
    pub(super) fn source(&self) -> &str {
        self.source.as_deref().unwrap_or("detfs")
    }

    /// The flags for mount(2).
    pub(super) fn bits(&self, read_only: bool) -> Bits {
        let mut bits = match self.access_times.update {
            Atime::Never => Bits::NOATIME,
            Atime::WhenStale => Bits::RELATIME,
            Atime::Always => Bits::STRICTATIME,
        };
        bits.set(Bits::RDONLY, read_only);
        bits.set(Bits::NOSUID, !self.suid);
        bits.set(Bits::NODEV, !self.dev);
        bits.set(Bits::NOEXEC, self.no_exec);
        bits.set(Bits::NOSYMFOLLOW, self.no_symlinks);
        bits.set(Bits::SYNCHRONOUS, self.sync);
        bits.set(Bits::DIRSYNC, self.dir_sync);
        bits.set(Bits::NODIRATIME, self.access_times.skip_directories);
        bits
    }

    /// The options that mount(2) takes as text, but for those that describe the connection.
    pub(super) fn words(&self) -> Vec<String> {
        let mut words = vec!["default_permissions".to_owned(), "subtype=detfs".to_owned()];
        words.extend(self.allow_other.then(|| "allow_other".to_owned()));
        words.extend(self.labels.iter().map(|(name, label)| format!("{name}=\"{label}\"")));
        words
    }

    /// The options for `fusermount3`, which refuses those that its version does not know.
    /// `strictatime` and `nodiratime` are left out, since the daemon keeps the access times.
    pub(super) fn for_fusermount(&self, read_only: bool) -> Vec<MountOption> {
        let switches = [
            (true, MountOption::DefaultPermissions),
            (true, MountOption::FSName(self.source().into())),
            (true, MountOption::CUSTOM("subtype=detfs".into())),
            (read_only, MountOption::RO),
            (self.access_times.update == Atime::Never, MountOption::NoAtime),
            (self.suid, MountOption::Suid),
            (self.dev, MountOption::Dev),
            (self.no_exec, MountOption::NoExec),
            (self.no_symlinks, MountOption::CUSTOM("nosymfollow".into())),
            (self.sync, MountOption::Sync),
            (self.dir_sync, MountOption::DirSync),
        ];
        let labels =
            self.labels.iter().map(|(name, label)| MountOption::CUSTOM(format!("{name}={label}")));
        switches.into_iter().filter_map(|(on, option)| on.then_some(option)).chain(labels).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_reach_the_kernel_in_quotes() {
        let labels = [("context".into(), "u:r:t:s0:c1,c2".into())].into();
        assert_eq!(
            MountFlags { labels, ..MountFlags::default() }.words().join(","),
            r#"default_permissions,subtype=detfs,context="u:r:t:s0:c1,c2""#
        );
    }
}
