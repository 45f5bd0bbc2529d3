//! Hands each command's arguments to the code that carries it out.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::args::{Command, ShapeArgs};
use super::change::change;
use super::exit::DONE;
use super::options::Options;
use super::target::Target;
use super::{config, create, history, iostat, key, list, move_in, plan, set, snapshot, upkeep};
use crate::backend::resolve;
use crate::daemon::{self, Change, Secrets, Started};
use crate::error::{Error, Result};
use crate::service::NOTHING_TO_CONVERT;

pub(super) fn run(command: Command, config_file: Option<&Path>) -> Result<u8> {
    // Leave the config file to the background daemon: it may be a pipe, readable only once.
    if matches!(command, Command::Mount { foreground: false, .. }) && !daemon::is_background() {
        return mount_in_background();
    }
    let mut options = config_file.map(config::load).transpose()?.unwrap_or_default();
    if let Some(open) = command.open_arguments() {
        options.apply_arguments(open)?;
    }
    options.settings.key = Some(Arc::new(Secrets::new(options.key.clone(), false)));
    match command {
        Command::Plan(arguments) => plan::plan(&arguments, config_file, options),
        Command::Init { encrypt, key_file, shape, disks } => {
            options.apply_key_file(key_file.as_deref())?;
            if !encrypt && options.key.expects_encryption() {
                return Err(usage(
                    "a key or `encrypted` is given, so add --encrypt: a pool cannot be encrypted later",
                ));
            }
            let disks = given_or(&disks, options.disks);
            create::init(
                shape.into(),
                &disks,
                options.mountpoint.as_deref(),
                encrypt.then_some(&options.key),
            )
        }
        Command::Mount { create, shape, paths, .. } => {
            if !create && shape != ShapeArgs::default() {
                return Err(usage(
                    "--parity, --mode, --width and --layout go with --create; `detfs convert` changes a pool",
                ));
            }
            if let Some((mountpoint, disks)) = paths.split_last() {
                options.mountpoint = Some(resolve(mountpoint));
                options.disks = given_or(disks, options.disks);
            }
            let request = options.into_request(create.then_some(shape.into()))?;
            daemon::serve(&request, |geometry| create::announce(&request, geometry)).map(|()| DONE)
        }
        Command::Unmount { mountpoint } => {
            let (point, []) =
                split_mountpoint(mountpoint.as_slice(), &options, "unmount MOUNTPOINT")?;
            daemon::unmount(&point).map(|()| DONE)
        }
        Command::MoveIn { dry_run, paths } => {
            move_in::run(&given_or(&paths, Vec::new()), options.mountpoint.as_deref(), dry_run)
        }
        Command::List { json } => list::list(json),
        Command::Status { prometheus, target } => list::status(&target, prometheus, options),
        Command::History(target) => history::history(&target, options),
        Command::Iostat { json, mountpoint, seconds } => {
            let words: Vec<PathBuf> = mountpoint.into_iter().chain(seconds).collect();
            iostat::iostat(&words, json, options)
        }
        Command::Repair { no_wait, target } => upkeep::repair(&target, no_wait, options),
        Command::Scrub { download, how, target } => upkeep::scrub(&target, &how, download, options),
        Command::Clear { mountpoint, disk } => {
            let paths = given_or(&Vec::from_iter(mountpoint.into_iter().chain(disk)), Vec::new());
            match (&paths[..], &options.mountpoint) {
                ([point, disk], _) => upkeep::clear(point, Some(disk)),
                ([disk], Some(point)) if daemon::mount_at(disk)?.is_none() => {
                    upkeep::clear(point, Some(disk))
                }
                ([point], _) | ([], Some(point)) => upkeep::clear(point, None),
                _ => Err(usage("usage: detfs clear MOUNTPOINT [DIR]")),
            }
        }
        Command::Key { command } => key::run(&command, options),
        Command::Set { words } => set::set(&words, &options),
        Command::Snapshot(command) => snapshot::run(command, options),
        Command::Add { metadata_only, arguments } => {
            let (point, [disk]) =
                split_mountpoint(&arguments.paths, &options, "add MOUNTPOINT DIR")?;
            let add = if metadata_only { Change::AddMetadataOnly } else { Change::Add };
            change(&point, add(disk.into()), arguments.no_wait)
        }
        Command::Remove(arguments) => {
            let (point, [disk]) =
                split_mountpoint(&arguments.paths, &options, "remove MOUNTPOINT DIR")?;
            change(&point, Change::Remove(disk.into()), arguments.no_wait)
        }
        Command::Replace(arguments) => {
            let (point, [old, new]) =
                split_mountpoint(&arguments.paths, &options, "replace MOUNTPOINT OLD NEW")?;
            change(&point, Change::Replace { old: old.into(), new: new.into() }, arguments.no_wait)
        }
        Command::Convert { shape, change: arguments } => {
            let split = split_mountpoint(&arguments.paths, &options, "convert MOUNTPOINT");
            // Without a flag it applies the compression, and only a daemon knows if there is any.
            let is_mounted =
                || split.as_ref().is_ok_and(|(point, _)| Target::mounted(point).is_ok());
            if shape == ShapeArgs::default() && !is_mounted() {
                return Err(usage(NOTHING_TO_CONVERT));
            }
            let (point, []) = split?;
            change(&point, Change::Convert(shape.into()), arguments.no_wait)
        }
    }
}

fn usage(message: impl Into<String>) -> Error {
    Error::Invalid(message.into())
}

fn given_or(given: &[PathBuf], configured: Vec<PathBuf>) -> Vec<PathBuf> {
    if given.is_empty() { configured } else { given.iter().map(|path| resolve(path)).collect() }
}

/// Splits the arguments into the mountpoint, which the config file may supply, and `N` more paths.
fn split_mountpoint<const N: usize>(
    paths: &[PathBuf],
    options: &Options,
    form: &str,
) -> Result<(PathBuf, [PathBuf; N])> {
    let mut paths = given_or(paths, Vec::new());
    let point = if paths.len() > N { Some(paths.remove(0)) } else { options.mountpoint.clone() };
    point.zip(paths.try_into().ok()).ok_or_else(|| {
        usage(format!("usage: detfs {form} (a config file's mountpoint may stand for MOUNTPOINT)"))
    })
}

pub(super) fn mount_in_background() -> Result<u8> {
    Ok(match daemon::start_in_background()? {
        Started::Serving => DONE,
        Started::Failed(code) => code,
    })
}
