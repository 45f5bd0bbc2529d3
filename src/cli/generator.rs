//! A systemd generator that orders each `detfs@NAME.service` after the mounts of its disks, and
//! after the network if one is a bucket.
//!
//! The template unit cannot know the disks, and a `nofail` mount is not covered by
//! `local-fs.target`. Only order is added, never a requirement, so a dead disk stops nothing.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::config;
use super::exit::DONE;
use crate::backend::{is_url, printable};
use crate::error::{Error, Result};

pub(super) const FLAG: &str = "--systemd-generator";
const LONGEST_UNIT_NAME: usize = 255;

/// The arguments are the folder of config files and the folder to write units to.
pub(super) fn run(arguments: &[OsString]) -> Result<u8> {
    let [configs, units] = arguments else {
        return Err(Error::Invalid(format!(
            "{FLAG} takes a folder of config files and an output folder"
        )));
    };
    let unreadable =
        |error| Error::io(format!("cannot list {}", printable(configs.as_ref())), error);
    let entries = match std::fs::read_dir(configs) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(DONE),
        entries => entries.map_err(unreadable)?,
    };
    for entry in entries {
        let file = entry.map_err(unreadable)?.path();
        if let Some(name) =
            file.file_name().and_then(OsStr::to_str).and_then(|name| name.strip_suffix(".toml"))
            && let Err(error) =
                write_drop_in(&file, &Path::new(units).join(format!("detfs@{name}.service.d")))
        {
            // One bad file must not cost the other pools their order.
            log::warn!("{error}");
        }
    }
    Ok(DONE)
}

fn write_drop_in(file: &Path, folder: &Path) -> Result<()> {
    let options = config::load(file)?;
    // Any folder above a disk may be a mountpoint. Naming them all is harmless, since systemd
    // ignores `After=` for a unit that does not exist.
    let directories = options.disks.iter().filter(|disk| !is_url(disk));
    let folders = directories.flat_map(|disk| disk.ancestors());
    let folders =
        folders.chain(options.mountpoint.iter().flat_map(|point| point.ancestors().skip(1)));
    let folders = folders.chain(options.key.file.iter().flat_map(|file| file.ancestors().skip(1)));
    let mounts: BTreeSet<String> = folders.filter_map(mount_unit).collect();
    let mut text: String = mounts.iter().map(|unit| format!("After={unit}\n")).collect();
    if options.disks.iter().any(|disk| is_url(disk)) {
        text.push_str("Wants=network-online.target\nAfter=network-online.target\n");
    }
    std::fs::create_dir_all(folder)
        .and_then(|()| std::fs::write(folder.join("disks.conf"), format!("[Unit]\n{text}")))
        .map_err(|error| Error::io(format!("cannot write {}", printable(folder)), error))
}

/// The name that `systemd-escape --path --suffix=mount` gives; none for the root.
fn mount_unit(path: &Path) -> Option<String> {
    let bytes = path.as_os_str().as_bytes().strip_prefix(b"/").filter(|rest| !rest.is_empty())?;
    let escape = |(place, &byte): (usize, &u8)| match byte {
        b'/' => "-".into(),
        b'.' if place > 0 => ".".into(),
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b':' | b'_' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    Some(bytes.iter().enumerate().map(escape).collect::<String>() + ".mount")
        .filter(|name| name.len() <= LONGEST_UNIT_NAME)
}
