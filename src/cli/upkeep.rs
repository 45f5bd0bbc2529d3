//! `repair`, `scrub` and `clear`.

use std::path::Path;

use super::args::{ScrubArgs, TargetArgs};
use super::exit::{DONE, exit_code};
use super::interrupt::{how_to_hold_back, say_on_interrupt};
use super::options::Options;
use super::output::{print_json, print_page, remark, say};
use super::status::{describe_repair, describe_scrub};
use super::target::{Target, wrong_answer};
use crate::backend::printable;
use crate::daemon::{Job, Outcome};
use crate::error::{Error, Result};
use crate::service::quoted;

/// The target, and its mountpoint as a word for the shell.
fn find(
    arguments: &TargetArgs,
    no_wait: bool,
    options: Options,
) -> Result<(Target, Option<String>)> {
    let target = Target::find(&arguments.paths, options)?;
    target.check_options(&arguments.open)?;
    let point = target.mountpoint().map(|point| quoted(&point));
    if no_wait && point.is_none() {
        return Err(Error::Invalid(
            "--no-wait leaves the work to the daemon of a mounted pool: mount it first, or leave that out".into(),
        ));
    }
    Ok((target, point))
}

pub(super) fn repair(arguments: &TargetArgs, no_wait: bool, options: Options) -> Result<u8> {
    let (target, point) = find(arguments, no_wait, options)?;
    let afterwards = match point {
        Some(point) => format!("The repair goes on in the background. {}", how_to_hold_back(&point)),
        None => "The repair has stopped, and what it rebuilt is kept. Run it again or mount the pool, and it goes on.".into(),
    };
    if no_wait {
        target.run(Job::BeginRepair)?;
        return say(&afterwards).map(|()| DONE);
    }
    say_on_interrupt(afterwards)?;
    let Outcome::Repaired(report) = target.run(Job::Repair)? else {
        return Err(wrong_answer());
    };
    if arguments.json {
        print_json(&report)
    } else {
        print_page(|page| describe_repair(page, &report))
    }?;
    Ok(exit_code(report.state))
}

pub(super) fn scrub(
    arguments: &TargetArgs,
    how: &ScrubArgs,
    download: bool,
    options: Options,
) -> Result<u8> {
    let (target, point) = find(arguments, how.no_wait, options)?;
    let afterwards = match point {
        Some(point) => format!(
            "The scrub goes on in the background. `detfs scrub --pause {point}` pauses it, and `detfs scrub --cancel {point}` ends it."
        ),
        None => "The scrub has stopped. It goes on at the next mount, unless you run `detfs scrub --cancel` on the directories.".into(),
    };
    if !(how.pause || how.cancel || download)
        && target.mountpoint().is_some()
        && target.status()?.scrub_paused
    {
        remark("This resumes the paused scrub. To check all from the start, --cancel it first.");
    }
    let (job, said) = if how.pause {
        (Job::PauseScrub, "The scrub is paused, over remounts too, until `detfs scrub` resumes it.")
    } else if how.cancel {
        (Job::CancelScrub, "The scrub is cancelled. The time to the next one counts from now.")
    } else if how.no_wait {
        (if download { Job::BeginDownloadingScrub } else { Job::BeginScrub }, afterwards.as_str())
    } else {
        say_on_interrupt(afterwards)?;
        let job = if download { Job::DownloadingScrub } else { Job::Scrub };
        let Outcome::Scrubbed(report) = target.run(job)? else {
            return Err(wrong_answer());
        };
        if arguments.json {
            print_json(&report)
        } else {
            print_page(|page| describe_scrub(page, &report))
        }?;
        return Ok(exit_code(report.state));
    };
    target.run(job)?;
    say(said).map(|()| DONE)
}

pub(super) fn clear(point: &Path, disk: Option<&Path>) -> Result<u8> {
    Target::mounted(point)?.run(Job::Clear(disk.map(Into::into)))?;
    let whose = disk.map_or("all disks".into(), printable);
    say(&format!("Cleared the error counts of {whose}.")).map(|()| DONE)
}
