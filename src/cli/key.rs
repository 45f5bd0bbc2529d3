//! `key change`, and getting a new key for that or for `init --encrypt`.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::args::KeyCommand;
use super::exit::DONE;
use super::options::{Options, key_path};
use super::output::{remark, say};
use super::target::{Target, wrong_answer};
use crate::backend::{Local, printable, resolve};
use crate::crypto::{Cost, NewKey, SecretPrint};
use crate::daemon::{Job, Outcome, ask_terminal, has_terminal, mount_around, read_key_file};
use crate::error::{Error, Result};

/// A shorter secret gets a warning.
const SECRET_MIN_BYTES: usize = 8;

/// Reads a new key from a file, or else asks for it twice. `flag` is how a file is given, and the
/// file may lie in none of `pool`, which are the disks and the mountpoint.
pub(super) fn new_key(file: Option<&Path>, flag: &str, pool: &[PathBuf]) -> Result<NewKey> {
    let secret = match file {
        Some(file) => {
            let resolved = resolve(file);
            // A bind mount may lead into the mounted pool by another path.
            let own = mount_around(&resolved)?.map(|mount| mount.device);
            let is_its_mount = |place: &Path| {
                own.is_some() && mount_around(place).is_ok_and(|it| it.map(|it| it.device) == own)
            };
            let is_around = |place: &&PathBuf| resolved.starts_with(place) || is_its_mount(place);
            if let Some(place) = pool.iter().find(is_around) {
                return Err(Error::Invalid(format!(
                    "the key file {} is inside {}: keep it apart from the pool and its disks",
                    printable(file),
                    printable(place)
                )));
            }
            let secret = read_key_file(file)?;
            let device =
                |path: &Path| Some(path.ancestors().find_map(|it| it.metadata().ok())?.dev());
            let root = device(Path::new("/"));
            if device(file) != root && pool.iter().any(|place| device(place) == device(file)) {
                log::warn!(
                    "the key file is on one of the pool's drives, and would be lost with it"
                );
            }
            secure(file).map_err(|error| {
                Error::io(format!("cannot make the key file {} durable", printable(file)), error)
            })?;
            remark(
                "Keep a copy of the key file elsewhere. If it is lost, the data cannot be recovered, by anybody.",
            );
            secret
        }
        None if has_terminal() => {
            remark("If you forget the passphrase, the data cannot be recovered, by anybody.");
            let secret = ask_terminal("New passphrase:")?;
            if ask_terminal("The same again:")? != secret {
                return Err(Error::Refused(
                    "the two passphrases differ, and nothing was changed".into(),
                ));
            }
            secret
        }
        None => {
            return Err(Error::Invalid(format!(
                "there is no terminal to ask for a passphrase on: give {flag}"
            )));
        }
    };
    if (1..SECRET_MIN_BYTES).contains(&secret.length()) {
        log::warn!(
            "this key is short, and whoever has one of the disks can try guesses: `detfs key change` sets another"
        );
    }
    Ok(NewKey { secret, is_from_file: file.is_some(), cost: Cost::USUAL })
}

/// Makes a new key file durable, since a power cut must not keep the labels and lose their key.
/// Warns if it is exposed, or will not last.
fn secure(file: &Path) -> io::Result<()> {
    let (name, found) = (printable(file), file.metadata()?);
    if !found.is_file() || i128::from(rustix::fs::statfs(file)?.f_type) == libc::TMPFS_MAGIC.into()
    {
        log::warn!("{name} will not outlive a reboot: make sure that the key is kept elsewhere");
    }
    if !found.is_file() {
        return Ok(());
    } else if found.mode() & 0o044 != 0 {
        log::warn!("other users can read {name}: run chmod 600 on it");
    }
    let resolved = resolve(file);
    for path in [Some(file), resolved.parent()].into_iter().flatten() {
        match File::open(path).and_then(|opened| opened.sync_all()) {
            Err(error) if cannot_be_synced(&error) => log::debug!("{}: {error}", printable(path)),
            other => other?,
        }
    }
    Ok(())
}

/// The filesystem is read-only or has no sync, or the user may not list the folder, and so hardly
/// made the file just now.
fn cannot_be_synced(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::ROFS | Errno::INVAL | Errno::NOTSUP | Errno::ACCESS)
    )
}

pub(super) fn run(command: &KeyCommand, options: Options) -> Result<u8> {
    let KeyCommand::Change { new_key_file, open, paths } = command;
    let (source, configured) = (options.settings.key.clone(), options.mountpoint.clone());
    let target = Target::find(paths, options)?;
    target.check_options(open)?;
    let Outcome::WrappedKey(old) = target.run(Job::WrappedKey)? else {
        return Err(wrong_answer());
    };
    let source = source.expect("every command has a source of keys");
    let keys = old.open(&source.secret(&old.pool.to_string(), !old.wrapping.is_from_file)?)?;

    let mut pool = Vec::from_iter(configured);
    match &target {
        Target::Offline { disks, .. } => pool.extend(disks.iter().cloned()),
        Target::Mounted(mount) => {
            pool.push(mount.point.clone());
            let status = target.status()?;
            if status.read_only {
                return Err(Error::Refused(
                    "the pool is read-only, so its key was not changed: see `detfs status`".into(),
                ));
            }
            pool.extend(status.disks.into_iter().map(|disk| disk.path.into()));
        }
    }
    let file = new_key_file.as_deref().map(key_path).transpose().map_err(Error::Invalid)?;
    let new = new_key(file.as_deref(), "--new-key-file", &pool)?;
    let (change, print) = (old.change(&keys, &new, &Local)?, SecretPrint::of(&new.secret));
    remark("Keep both keys until this has succeeded.");
    let changed = target.run(Job::ChangeKey(change, file.map(Into::into), print)).map_err(|error| {
        Error::Refused(format!(
            "{error}; either key may be in force: keep both, and run `detfs key change` again with whichever it accepts"
        ))
    });
    let Outcome::KeyChanged(behind) = changed? else {
        return Err(wrong_answer());
    };
    say(
        "Changed the key. If a key_file or a credential holds the old one, change that before the next mount. Copies of the disks that were made earlier need the old key.",
    )?;
    for disk in behind {
        say(&format!(
            "{disk} is away, and still holds the old key: by itself it opens only with that, until it is back in service. Keep the old key till then."
        ))?;
    }
    Ok(DONE)
}
