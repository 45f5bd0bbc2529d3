//! Each command, from its arguments to its exit code.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::args::{ChangeArgs, Command, ShapeArgs, TargetArgs};
use super::options::Options;
use super::output::{json, print};
use super::status::{describe_repair, describe_scrub, describe_status};
use super::target::Target;
use super::{DONE, config, exit_code, metrics, plan};
use crate::backend::{printable, resolve};
use crate::daemon::{self, Change, Job, Outcome, Started, word};
use crate::error::{Error, Result};
use crate::service::{Service, Shape, Status};

pub(super) fn run(command: Command, config_file: Option<&Path>) -> Result<u8> {
    // Leave the config file to the background daemon: it may be a pipe, readable only once.
    if matches!(command, Command::Mount { foreground: false, .. }) && !daemon::is_background() {
        return mount_in_background();
    }
    let mut options = config_file.map(config::load).transpose()?.unwrap_or_default();
    match command {
        Command::Plan { disks, sizes, shape } => {
            let configured = config_file.filter(|_| sizes.is_empty()).map(|_| options.disks.len());
            print(&plan::describe(disks.or(configured), &sizes, shape.into())?).map(|()| DONE)
        }
        Command::Init { shape, disks } => init(shape.into(), &disks, options),
        Command::Mount { create, shape, open, paths, .. } => {
            if !create && shape != ShapeArgs::default() {
                return Err(usage(
                    "--parity, --mode and --width go with --create; `detfs convert` changes a pool",
                ));
            }
            options.apply_arguments(&open)?;
            if let Some((mountpoint, disks)) = paths.split_last() {
                options.mountpoint = Some(resolve(mountpoint));
                options.disks = given_or(disks, options.disks);
            }
            daemon::serve(&options.into_request(create.then_some(shape.into()))?).map(|()| DONE)
        }
        Command::Unmount { mountpoint } => {
            let (point, []) =
                split_mountpoint(mountpoint.as_slice(), &options, "unmount MOUNTPOINT")?;
            daemon::unmount(&point).map(|()| DONE)
        }
        Command::Status { prometheus, target } => report(Job::Status, &target, prometheus, options),
        Command::Repair(target) => report(Job::Repair, &target, false, options),
        Command::Scrub(target) => report(Job::Scrub, &target, false, options),
        Command::Add(arguments) => {
            let (point, [disk]) =
                split_mountpoint(&arguments.paths, &options, "add MOUNTPOINT DIR")?;
            change(&point, Change::Add(disk.into()), &arguments)
        }
        Command::Remove(arguments) => {
            let (point, [disk]) =
                split_mountpoint(&arguments.paths, &options, "remove MOUNTPOINT DIR")?;
            change(&point, Change::Remove(disk.into()), &arguments)
        }
        Command::Replace(arguments) => {
            let (point, [old, new]) =
                split_mountpoint(&arguments.paths, &options, "replace MOUNTPOINT OLD NEW")?;
            change(&point, Change::Replace { old: old.into(), new: new.into() }, &arguments)
        }
        Command::Convert { shape, change: arguments } => {
            if shape == ShapeArgs::default() {
                return Err(usage("say what to change: --parity, --mode or --width"));
            }
            let (point, []) = split_mountpoint(&arguments.paths, &options, "convert MOUNTPOINT")?;
            change(&point, Change::Convert(shape.into()), &arguments)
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

fn init(shape: Shape, disks: &[PathBuf], options: Options) -> Result<u8> {
    let disks = given_or(disks, options.disks);
    if disks.is_empty() {
        return Err(usage("give the pool's directories, or --config FILE"));
    }
    if let Some(point) = &options.mountpoint {
        daemon::check_apart(&disks, point)?;
    }
    let geometry = Service::init(&disks, shape)?;
    print(&[format!(
        "Made a pool of {} disks: width {}, parity {}, mode {}. Each byte takes {:.2} on disk.",
        disks.len(),
        geometry.n(),
        geometry.parity(),
        geometry.m(),
        geometry.space_factor()
    )])?;
    Ok(DONE)
}

pub(super) fn mount_in_background() -> Result<u8> {
    Ok(match daemon::start_in_background()? {
        Started::Serving => DONE,
        Started::Failed(code) => code,
    })
}

#[derive(serde::Serialize)]
struct PlacedStatus<'a> {
    mountpoint: Option<&'a str>,
    #[serde(flatten)]
    status: &'a Status,
}

fn report(job: Job, arguments: &TargetArgs, prometheus: bool, mut options: Options) -> Result<u8> {
    options.apply_arguments(&arguments.open)?;
    let target = Target::find(&arguments.paths, options)?;
    let mountpoint = target.mountpoint();
    let mountpoint = mountpoint.as_deref();
    if mountpoint.is_some()
        && (arguments.open.accept_minority
            || arguments.open.accept_loss
            || !arguments.open.options.is_empty())
    {
        return Err(usage(
            "a mounted pool keeps the options it was mounted with: leave out -o, --accept-minority and --accept-loss",
        ));
    }
    let (state, lines) = match target.run(job)? {
        Outcome::Status(status) if arguments.json => {
            (status.state, json(&PlacedStatus { mountpoint, status: &status })?)
        }
        Outcome::Status(status) if prometheus => {
            (status.state, metrics::describe(&status, mountpoint))
        }
        Outcome::Status(status) => (status.state, describe_status(&status, mountpoint)),
        Outcome::Repaired(report) => {
            (report.state, if arguments.json { json(&report)? } else { describe_repair(&report) })
        }
        Outcome::Scrubbed(report) => {
            (report.state, if arguments.json { json(&report)? } else { describe_scrub(&report) })
        }
        Outcome::Changed | Outcome::Settled(_) => return Err(wrong_answer()),
    };
    print(&lines).map(|()| exit_code(state))
}

fn change(point: &Path, change: Change, arguments: &ChangeArgs) -> Result<u8> {
    let name = |disk: &OsStr| printable(disk.as_ref());
    let list = "the pool's disks in your config file, fstab or mount command";
    let recorded = match &change {
        Change::Add(disk) => format!("Added {}. Add it to {list}.", name(disk)),
        Change::Remove(disk) => format!(
            "Removing {}. Once it is gone from `detfs status`, take it out of {list}.",
            name(disk)
        ),
        Change::Replace { old, new } if old == new => format!("Rebuilding {}.", name(new)),
        Change::Replace { old, new } => {
            let (old, new) = (name(old), name(new));
            format!(
                "Replacing {old}. Add {new} to {list}; take {old} out once it is gone from `detfs status`."
            )
        }
        Change::Convert(_) => {
            "New data now gets the new geometry; old data is being converted.".into()
        }
    };
    let target = Target::mounted(point)?;
    target.run(Job::Change(change))?;
    // Said before the wait, since the user may interrupt that.
    print(&[recorded])?;
    if arguments.no_wait {
        return Ok(DONE);
    }
    let Outcome::Settled(state) = target.run(Job::Settle)? else {
        return Err(wrong_answer());
    };
    print(&[format!("Done. The pool is {}.", word(state))]).map(|()| exit_code(state))
}

pub(super) fn wrong_answer() -> Error {
    Error::Refused("the daemon answered another question: is it another version of detfs?".into())
}
