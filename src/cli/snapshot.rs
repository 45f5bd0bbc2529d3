//! The `snapshot` commands.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::args::OpenArgs;
use super::exit::DONE;
use super::interrupt::say_on_interrupt;
use super::options::Options;
use super::output::{no_json, print_json, print_page, remark, say, write_out};
use super::page::plain;
use super::snapshot_args::SnapshotCommand;
use super::target::{Target, wrong_answer};
use super::units::date;
use crate::backend::{printable, resolve};
use crate::daemon::logging::one_line;
use crate::daemon::{
    Client, DifferenceLine, Job, Outcome, SnapshotJob, SnapshotLine, SnapshotOutcome, mount_at,
    name_some,
};
use crate::error::{Error, Result};
use crate::service::quoted;
use crate::size::size;

pub(super) fn run(command: SnapshotCommand<OpenArgs>, options: Options) -> Result<u8> {
    match command {
        SnapshotCommand::Create { words } => {
            let (point, mut names) = split(&words, &options, 0..=1, "create MOUNTPOINT [NAME]")?;
            create(&point, names.pop())
        }
        SnapshotCommand::List { json, open, paths } => {
            let mut target = Target::find_to_look(&paths, options)?;
            target.check_options(&open)?;
            match target.look(Job::Snapshot(SnapshotJob::List))? {
                Outcome::Snapshot(SnapshotOutcome::Listed(lines)) if json => print_json(&lines),
                Outcome::Snapshot(SnapshotOutcome::Listed(lines)) => list(&lines),
                _ => Err(wrong_answer()),
            }
        }
        SnapshotCommand::Delete { words } => {
            let (point, mut names) =
                split(&words, &options, 1..=usize::MAX, "delete MOUNTPOINT NAME...")?;
            names.sort();
            names.dedup();
            let deleted = name_some(&names);
            Target::mounted(&point)?.run(Job::Snapshot(SnapshotJob::Delete(names)))?;
            say(&format!("Deleted {deleted}. The space comes back in the background."))
        }
        SnapshotCommand::Diff { json, words } => {
            let (point, names) = split(&words, &options, 1..=2, "diff MOUNTPOINT OLD [NEW]")?;
            diff(&point, names[0].clone(), names.get(1).cloned(), json)
        }
        SnapshotCommand::Rollback { name, disks, .. } => roll_back(name, &disks, options),
    }
    .map(|()| DONE)
}

/// Splits the arguments into the mountpoint, which the config file may supply, and names.
fn split(
    words: &[OsString],
    options: &Options,
    count: std::ops::RangeInclusive<usize>,
    form: &str,
) -> Result<(PathBuf, Vec<String>)> {
    let is_path = |word: &OsString| -> Result<bool> {
        Ok(options.mountpoint.is_none()
            || word.as_encoded_bytes().contains(&b'/')
            || mount_at(&resolve(word.as_ref()))?.is_some())
    };
    let (point, names) = match words {
        [first, names @ ..] if is_path(first)? => (Some(resolve(first.as_ref())), names),
        names => (options.mountpoint.clone(), names),
    };
    let point = point.filter(|_| count.contains(&names.len())).ok_or_else(|| {
        Error::Invalid(format!(
            "usage: detfs snapshot {form} (a config file's mountpoint may stand for MOUNTPOINT)"
        ))
    })?;
    let text = |name: &OsString| {
        name.to_str().map(str::to_owned).ok_or_else(|| {
            Error::Invalid(format!("{name:?} is not a name for snapshots: choose one in UTF-8"))
        })
    };
    Ok((point, names.iter().map(text).collect::<Result<_>>()?))
}

fn create(point: &Path, name: Option<String>) -> Result<()> {
    let target = Target::mounted(point)?;
    let Outcome::Snapshot(SnapshotOutcome::Created { name, directory, why_unflushed }) =
        target.run(Job::Snapshot(SnapshotJob::Create(name)))?
    else {
        return Err(wrong_answer());
    };
    if let Some(why) = why_unflushed {
        log::warn!("the snapshot may lack the latest writes through mappings: {why}");
    }
    let path = point.join(&directory).join(&name);
    let is_hidden = path
        .symlink_metadata()
        .is_err_and(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory));
    if is_hidden {
        log::warn!(
            "it is not under {}: if the pool has a real {directory}, set snapshot_directory to another name and mount it again",
            printable(&point.join(&directory))
        );
        return say(&format!("Took the snapshot {name}."));
    }
    say(&format!("Took the snapshot {name}. Its files are in {}", printable(&path)))
}

fn list(lines: &[SnapshotLine]) -> Result<()> {
    if lines.is_empty() {
        return say("The pool has no snapshots.");
    }
    let mut rows = vec![plain(["NAME", "TAKEN", "BY", "FREES"])];
    rows.extend(lines.iter().map(|line| {
        let by = if line.scheduled { "schedule" } else { "hand" };
        plain([line.name.clone(), date(line.taken_at), by.into(), size(line.bytes_unique)])
    }));
    print_page(|page| page.table("<<<>", &rows))
}

fn describe(DifferenceLine { change, path, from, directory }: &DifferenceLine) -> String {
    let slash = if *directory && path != "/" { "/" } else { "" };
    let from = from.as_ref().map(|from| format!("{from}{slash} -> ")).unwrap_or_default();
    format!("{change:<7}  {from}{path}{slash}")
}

/// Prints the differences as they come. JSON that an error cuts short is left without its end, so
/// that no program takes it for the whole.
fn diff(point: &Path, old: String, new: Option<String>, as_json: bool) -> Result<()> {
    let Target::Mounted(mount) = Target::mounted(point)? else { return Err(wrong_answer()) };
    let mut is_first = true;
    Client::connect(&mount)?.diff(old, new, |lines| {
        let mut text = String::new();
        for line in &lines {
            if as_json {
                text += if is_first { "[\n  " } else { ",\n  " };
                text += &one_line(&serde_json::to_string(line).map_err(no_json)?);
            } else {
                text += &(one_line(&describe(line)) + "\n");
            }
            is_first = false;
        }
        write_out(&text)
    })?;
    if as_json {
        write_out(if is_first { "[]\n" } else { "\n]\n" })?;
    } else if is_first {
        remark("Nothing differs.");
    }
    Ok(())
}

fn roll_back(name: String, disks: &[PathBuf], options: Options) -> Result<()> {
    if name.contains('/') || (disks.is_empty() && options.disks.is_empty()) {
        return Err(Error::Invalid(
            "usage: detfs snapshot rollback NAME DIR... (a config file may stand for the directories)".into(),
        ));
    }
    let target = Target::find(disks, options)?;
    if let Some(point) = target.mountpoint() {
        return Err(Error::Refused(format!(
            "a rollback needs a pool that is not mounted: run `detfs unmount {}`, and give the pool's directories",
            quoted(&point)
        )));
    }
    say_on_interrupt("The rollback has stopped. At the next mount the files are either all rolled back or all unchanged; `detfs snapshot list` shows a new before-rollback snapshot if they are rolled back.".into())?;
    let outcome = match target.run(Job::Snapshot(SnapshotJob::RollBack(name.clone()))) {
        Err(Error::NoSpace) => Err(Error::Refused(
            "the pool has no room for the rollback, so nothing was changed: mount it, and delete files that no snapshot has, delete other snapshots, or add a disk".into(),
        )),
        other => other,
    };
    let Outcome::Snapshot(SnapshotOutcome::RolledBack { kept }) = outcome? else {
        return Err(wrong_answer());
    };
    say(&format!(
        "Rolled back to {name}. To undo that, roll back to {kept}, which keeps the state from before."
    ))
}
