//! `init` and `mount --create`: says what was made, and warns where that may not be what was meant.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::exit::DONE;
use super::key::new_key;
use super::output::{remark, say};
use super::units::count;
use super::widths::{better, convert_command, usable};
use crate::backend::{mount_table, printable};
use crate::code::Geometry;
use crate::daemon::{KeyOptions, MountRequest, check_apart, protect_store_keys};
use crate::error::{Error, Result};
use crate::service::{Service, Shape, quoted};
use crate::size::size;
use crate::stripe::stripe_capacity;

pub(super) fn init(
    shape: Shape,
    disks: &[PathBuf],
    point: Option<&Path>,
    key: Option<&KeyOptions>,
) -> Result<u8> {
    if disks.is_empty() {
        return Err(Error::Invalid("give the pool's directories, or --config FILE".into()));
    }
    point.map_or(Ok(()), |point| check_apart(disks, point))?;
    protect_store_keys(disks)?;
    // Refuse a shape before asking for a passphrase.
    shape.for_disks(disks.len())?;
    let pool = [disks, point.map(Path::to_owned).as_slice()].concat();
    let new = key.map(|key| new_key(key.path().as_deref(), "--key-file", &pool)).transpose()?;
    let geometry = Service::init(disks, shape, new.as_ref())?;
    let sizes = measure(disks);
    say(&describe(disks, &sizes, geometry))?;
    match new.map(|new| new.is_from_file) {
        Some(true) => {
            say("It is encrypted. Mount it with --key-file, or put key_file into its config file.")?
        }
        Some(false) => say(
            "It is encrypted. Mount it with -o encrypted, which refuses any pool in its place that is not.",
        )?,
        None => {}
    }
    warn_of_waste(&sizes, geometry, shape, point);
    Ok(DONE)
}

/// For `mount --create`, whose standard output is not the user's.
pub(super) fn announce(request: &MountRequest, geometry: Geometry) {
    let MountRequest { disks, mountpoint, create, .. } = request;
    let sizes = measure(disks);
    remark(&describe(disks, &sizes, geometry));
    warn_of_waste(&sizes, geometry, create.unwrap_or_default(), Some(mountpoint));
    if is_named_alike(disks, mountpoint) || are_all_mounts(disks, mountpoint) {
        let name = printable(mountpoint);
        log::warn!(
            "the last path, {name}, is taken for the mountpoint, but looks like one more disk. If you forgot the mountpoint, run `detfs unmount {}`, empty the other {} directories, and begin again with the mountpoint last",
            quoted(&name),
            disks.len()
        );
    }
}

/// The disks' sizes, or none. The pool is made by now, so a failure here must not be the command's.
fn measure(disks: &[PathBuf]) -> Vec<u64> {
    let spaces = Service::measure(disks).inspect_err(|error| log::warn!("{error}"));
    spaces.unwrap_or_default().iter().map(|space| space.total).collect()
}

fn describe(disks: &[PathBuf], sizes: &[u64], geometry: Geometry) -> String {
    let holds = match usable(sizes, geometry) {
        0 => String::new(),
        bytes => format!(", and the pool holds about {}", size(bytes)),
    };
    format!(
        "Made a pool of {} disks: width {}, parity {}, mode {}, layout {}. Any {} may fail. Each byte takes {:.2} on disk{holds}.",
        disks.len(),
        geometry.n(),
        geometry.parity(),
        geometry.m(),
        geometry.layout(),
        count(geometry.parity() as u64, "disk"),
        geometry.space_factor()
    )
}

/// A width that was asked for is questioned only if it leaves part of the disks unused.
fn warn_of_waste(sizes: &[u64], geometry: Geometry, shape: Shape, point: Option<&Path>) {
    let fills_the_disks =
        stripe_capacity(sizes, geometry.n()) >= sizes.iter().sum::<u64>() / 20 * 19;
    let better = better(sizes, geometry, shape.mode);
    if let Some((better, _)) = better.filter(|_| shape.width.is_none() || !fills_the_disks) {
        let point = point.map_or("MOUNTPOINT".into(), |point| quoted(&printable(point)));
        log::warn!(
            "with --width {} these disks would hold {} instead of {}, and as many may fail: once the pool is mounted, run `{}`",
            better.n(),
            size(usable(sizes, better)),
            size(usable(sizes, geometry)),
            convert_command(better, &point)
        );
    }
}

/// Whether `point` differs from the disks only in the way that they differ from one another, as
/// /mnt/disk6/tank does from /mnt/disk1/tank and /mnt/disk2/tank.
fn is_named_alike(disks: &[PathBuf], point: &Path) -> bool {
    let parts = |path: &Path| -> Vec<Vec<u8>> {
        path.iter().map(|part| part.as_bytes().to_vec()).collect()
    };
    let (disks, point): (Vec<_>, _) =
        (disks.iter().map(|disk| parts(disk)).collect(), parts(point));
    if disks.iter().any(|disk| disk.len() != point.len()) {
        return false;
    }
    let without_digits = |name: &[u8]| -> Vec<u8> {
        name.iter().copied().filter(|byte| !byte.is_ascii_digit()).collect()
    };
    point.iter().enumerate().all(|(level, name)| {
        let names = || disks.iter().map(|disk| &disk[level]);
        let is_lettered = |other: &Vec<u8>| {
            other.len() == name.len() && other[..other.len() - 1] == name[..name.len() - 1]
        };
        let is_numbered = |other: &Vec<u8>| {
            without_digits(other) == without_digits(name) && name.iter().any(u8::is_ascii_digit)
        };
        if names().all(|other| *other == disks[0][level]) {
            *name == disks[0][level]
        } else {
            // Above a subdirectory that they all have, the disks may be named anyhow.
            let are_numbered =
                names().all(|other| without_digits(other) == without_digits(&disks[0][level]));
            (level + 1 < point.len() && !are_numbered)
                || names().all(is_lettered)
                || names().all(is_numbered)
        }
    })
}

/// Whether a filesystem is mounted at `point`, as at each of the disks.
fn are_all_mounts(disks: &[PathBuf], point: &Path) -> bool {
    let table =
        mount_table().inspect_err(|error| log::debug!("cannot read the mount table: {error}"));
    let table = table.unwrap_or_default();
    let is_mount =
        |path: &Path| table.iter().any(|entry| entry.point == path && entry.kind != "autofs");
    is_mount(point) && disks.iter().all(|disk| is_mount(disk))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_last_disk_is_told_from_a_mountpoint_by_its_name() {
        for (paths, is_disk) in [
            ("/mnt/disk8/tank /mnt/disk9/tank /mnt/disk10/tank", true),
            ("/mnt/red/tank /mnt/blue/tank /mnt/green/tank", true),
            ("/mnt/sda /mnt/sdb /mnt/sdc", true),
            ("/p/disk8 /p/disk9 /p/disk10", true),
            ("/mnt/disk1/tank /mnt/disk2/tank /srv/tank", false),
            ("/mnt/disk1/tank /mnt/disk2/tank /home/me/tank", false),
            ("/mnt/disk1/tank /mnt/disk2/tank /mnt/pools/tank", false),
            ("/p/disk1 /p/disk2 /p/mnt", false),
            ("/p/disk1 /p/disk2 /p/disk", false),
            ("/p/a /p/b /p/pool", false),
        ] {
            let paths: Vec<PathBuf> = paths.split(' ').map(PathBuf::from).collect();
            assert_eq!(is_named_alike(&paths[..2], &paths[2]), is_disk, "{paths:?}");
        }
    }
}
