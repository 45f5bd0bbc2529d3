//! Finds the drive beneath a filesystem, from what the kernel shows in /sys. Sends it no request.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{major, makedev, minor};

use crate::backend::mounts::MountEntry;

/// How many layers of partitions, encryption and volumes are followed down to the drive.
const LAYERS_MAX: usize = 8;

pub(super) struct Drive {
    pub(super) number: u64,
    pub(super) claims_to_spin: bool,
    /// Its folder in /sys.
    folder: PathBuf,
}

impl Drive {
    /// The one whole drive that a mount lies on or, if it spans several, the device that joins
    /// them. `None` if it has no block device, or /sys is not there to tell.
    pub(super) fn under(mount: &MountEntry) -> Option<Self> {
        // btrfs makes up a device number, and names its device only as the source.
        let source = || {
            let source = Some(&mount.source).filter(|source| source.starts_with("/dev/"))?;
            let found = fs::metadata(source).ok()?;
            found.file_type().is_block_device().then(|| found.rdev())
        };
        let device = if major(mount.device) == 0 { source()? } else { mount.device };
        Self::beneath(Path::new(&format!("/sys/dev/block/{}:{}", major(device), minor(device))))
    }

    fn beneath(device: &Path) -> Option<Self> {
        let device = device.canonicalize().ok()?;
        let mut drives = whole_drives(&device, LAYERS_MAX);
        let folder = if drives.len() == 1 { drives.pop_first()? } else { device };
        let number = fs::read_to_string(folder.join("dev")).ok()?;
        let (major, minor) = number.trim().split_once(':')?;
        let number = makedev(major.parse().ok()?, minor.parse().ok()?);
        let claims_to_spin = fs::read_to_string(folder.join("queue/rotational"))
            .is_ok_and(|flag| flag.trim() == "1");
        Some(Self { number, claims_to_spin, folder })
    }

    /// Fails if the drive was pulled, or the kernel has given up on it.
    pub(super) fn check_attached(&self) -> io::Result<()> {
        let read = |name| match fs::read_to_string(self.folder.join(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(|text| Some(text.trim().to_owned())),
        };
        if read("size")?.is_none_or(|sectors| sectors == "0") {
            return Err(io::Error::other("its drive is gone"));
        }
        match read("device/state")?.as_deref() {
            Some("offline" | "transport-offline" | "dead") => {
                Err(io::Error::other("the kernel has taken its drive offline"))
            }
            _ => Ok(()),
        }
    }
}

fn whole_drives(device: &Path, layers_left: usize) -> BTreeSet<PathBuf> {
    let lower: Vec<PathBuf> = match device.parent() {
        Some(drive) if device.join("partition").exists() => vec![drive.to_owned()],
        _ => (fs::read_dir(device.join("slaves")).into_iter().flatten().flatten())
            .filter_map(|entry| entry.path().canonicalize().ok())
            .collect(),
    };
    if lower.is_empty() || layers_left == 0 {
        return [device.to_owned()].into();
    }
    lower.iter().flat_map(|lower| whole_drives(lower, layers_left - 1)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn partitions_and_volumes_lead_to_their_drive_which_may_go_offline() {
        let sys = tempfile::tempdir().unwrap();
        let put = |name: &str, text: &str| {
            let file = sys.path().join(name);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
        };
        for (name, text) in [
            ("sda/dev", "8:0\n"),
            ("sda/size", "100\n"),
            ("sda/sda1/partition", "1"),
            ("sda/sda2/partition", "2"),
            ("sda/queue/rotational", "1\n"),
            ("sdb/queue/rotational", "0\n"),
            ("sdb/dev", "8:16\n"),
            ("dm-0/dev", "253:0\n"),
            ("md0/dev", "9:0\n"),
        ] {
            put(name, text);
        }
        for (upper, lower) in [("dm-0", "sda/sda2"), ("md0", "sda/sda1"), ("md0", "sdb")] {
            let slaves = sys.path().join(upper).join("slaves");
            fs::create_dir_all(&slaves).unwrap();
            std::os::unix::fs::symlink(sys.path().join(lower), slaves.join(lower.replace('/', "")))
                .unwrap();
        }
        let drive = |name| Drive::beneath(&sys.path().join(name)).unwrap();
        assert_eq!(
            ["sda/sda1", "dm-0", "sdb", "md0"].map(|name| drive(name).number),
            [makedev(8, 0), makedev(8, 0), makedev(8, 16), makedev(9, 0)]
        );

        let spinning = ["sda/sda1", "dm-0", "sdb"].map(|name| drive(name).claims_to_spin);
        assert_eq!(spinning, [true, true, false]);

        let sda = drive("dm-0");
        sda.check_attached().unwrap();
        put("sda/device/state", "offline\n");
        assert!(sda.check_attached().unwrap_err().to_string().contains("offline"));
        fs::remove_dir_all(sys.path().join("sda")).unwrap();
        assert!(sda.check_attached().unwrap_err().to_string().contains("gone"));
    }
}
