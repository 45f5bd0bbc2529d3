//! `add`, `remove`, `replace` and `convert`: asks for the change, says what it does to the pool's
//! space, and waits for its work.

use std::ffi::OsStr;
use std::path::Path;

use super::exit::{DONE, exit_code};
use super::interrupt::{how_to_hold_back, say_on_interrupt};
use super::output::say;
use super::target::{Target, wrong_answer};
use super::widths::{better, convert_command};
use crate::backend::{is_url, printable};
use crate::code::{Geometry, Layout};
use crate::daemon::{Change, Job, Outcome, word};
use crate::error::{Error, Result};
use crate::service::{DiskState, DiskStatus, Shape, Status, quoted};
use crate::size::size;

pub(super) fn change(point: &Path, change: Change, no_wait: bool) -> Result<u8> {
    let (target, point) = (Target::mounted(point)?, quoted(&printable(point)));
    let tells_space = matches!(change, Change::Add(_) | Change::Convert(_));
    let is_new = is_misread_by_first_release(&change);
    let before = (tells_space || is_new).then(|| target.status()).transpose()?;
    if is_new && before.as_ref().is_some_and(Status::is_of_first_release) {
        return Err(Error::Refused(
            "the daemon is of detfs 0.1.0, which cannot do this: unmount the pool, mount it again, and repeat the command".into(),
        ));
    }
    target.run(Job::Change(change.clone()))?;
    say_on_interrupt(format!(
        "The change is made, and its work goes on in the background. {}",
        how_to_hold_back(&point)
    ))?;
    // Said before the wait, since the user may interrupt that.
    say(&describe(&change))?;
    if let Some(before) = before.filter(|_| tells_space) {
        let after = target.status()?;
        say(&describe_space(&before, &after))?;
        match change {
            Change::Convert(shape) => warn_of_mode(&before, &after, shape, &point),
            _ => warn_of_width(&after, &point),
        }
        if let Change::Add(new) = &change {
            warn_of_shared_device(&after, new);
        }
        if before.quick_fsync && !after.quick_fsync {
            say(&describe_fsync(&after))?;
        }
    }
    if matches!(change, Change::AddMetadataOnly(_)) {
        say(&describe_fsync(&target.status()?))?;
    }
    if let Change::Replace { new, .. } = &change {
        warn_of_shared_device(&target.status()?, new);
    }
    if no_wait {
        return Ok(DONE);
    }
    let Outcome::Settled(state) = target.run(Job::Settle)? else {
        return Err(wrong_answer());
    };
    say(&format!("Done. The pool is {}.", word(state))).map(|()| exit_code(state))
}

/// Whether a daemon of the first release would accept the change and do something else. It takes a
/// URL for a local path, and knows neither layouts nor compression.
fn is_misread_by_first_release(change: &Change) -> bool {
    match change {
        Change::Add(new) | Change::Replace { new, .. } => is_url(new.as_ref()),
        Change::Convert(shape) => {
            shape.layout.is_some_and(|layout| layout != Layout::Core) || *shape == Shape::default()
        }
        Change::AddMetadataOnly(_) | Change::Remove(_) => false,
    }
}

fn describe(change: &Change) -> String {
    let name = |disk: &OsStr| printable(disk.as_ref());
    let list = "the pool's disks in your config file, fstab or mount command";
    match change {
        Change::Add(disk) => format!("Added {}. Add it to {list}.", name(disk)),
        Change::AddMetadataOnly(disk) => {
            format!("Added {} for metadata only. Add it to {list}.", name(disk))
        }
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
        Change::Convert(Shape { parity: None, mode: None, width: None, layout: None }) => {
            "Old data is being rewritten with the present compression.".into()
        }
        Change::Convert(_) => {
            "New data now gets the new geometry; old data is being converted.".into()
        }
    }
}

fn describe_fsync(status: &Status) -> String {
    if status.quick_fsync {
        "fsync of a small write now waits for the metadata-only disks alone.".into()
    } else {
        format!(
            "fsync waits for the data disks until {} metadata-only disks are in service, each on a device of its own.",
            status.parity + 1
        )
    }
}

fn describe_space(before: &Status, after: &Status) -> String {
    let Status { width, parity, mode, layout, .. } = after;
    format!(
        "The pool has {} disks: width {width}, parity {parity}, mode {mode}, layout {layout}. Usable space: {} before, {} after.",
        after.disks.iter().filter(|disk| !disk.metadata_only).count(),
        size(before.bytes_total),
        size(after.bytes_total)
    )
}

/// Warns if a new disk shares a device with one that stays, unless the whole pool is on one.
fn warn_of_shared_device(status: &Status, new: &OsStr) {
    let new = printable(new.as_ref());
    let Some(own) = status.disks.iter().find(|disk| disk.path == new) else { return };
    let device = status.shared_devices.iter().find(|device| device.disks.contains(&own.id));
    let Some(device) = device.filter(|device| device.disks.len() < status.disks.len()) else {
        return;
    };
    let stays = |disk: &&DiskStatus| {
        disk.id != own.id && !disk.metadata_only && disk.state != DiskState::Draining
    };
    if let Some(other) = status.disks.iter().filter(stays).find(|it| device.disks.contains(&it.id))
    {
        log::warn!(
            "{new} shares a device with {}, and is lost with it: `detfs status` says what that costs",
            other.path
        );
    }
}

fn geometry(status: &Status) -> Option<Geometry> {
    let sizes = Geometry::new(status.width, status.width.checked_sub(status.parity)?, status.mode);
    sizes.ok()?.with_layout(status.layout).ok()
}

fn warn_of_width(status: &Status, point: &str) {
    let data = status.disks.iter().filter(|disk| !disk.metadata_only);
    let staying = data.filter(|disk| disk.state != DiskState::Draining);
    let sizes: Vec<u64> = staying.map(|disk| disk.bytes_total).collect();
    // A disk that is away has no size, and `convert` would be refused.
    let present = geometry(status).filter(|_| !sizes.contains(&0));
    if let Some((better, gain)) = present.and_then(|present| better(&sizes, present, None)) {
        warn(status, better, gain, point);
    }
}

/// Names the default mode if the mode that was kept holds less. If the pool has shrunk for no more
/// parity, names the next mode up.
fn warn_of_mode(before: &Status, after: &Status, asked: Shape, point: &str) {
    let Some(present) = geometry(after) else { return };
    let in_mode = |mode| {
        Shape {
            width: Some(after.width),
            parity: Some(after.parity),
            mode,
            layout: Some(after.layout),
        }
        .for_disks(after.width)
        .ok()
    };
    let shrank = after.bytes_total < before.bytes_total / 100 * 99 && after.parity <= before.parity;
    let usual =
        in_mode(None).filter(|usual| usual.m() > present.m() && (shrank || asked.mode.is_none()));
    let next = || in_mode(Some(present.m() + 1)).filter(|_| shrank && asked.mode.is_none());
    if let Some(better) = usual.or_else(next) {
        warn(after, better, present.space_factor() / better.space_factor(), point);
    }
}

fn warn(status: &Status, better: Geometry, gain: f64, point: &str) {
    log::warn!(
        "at width {} and mode {} the pool would hold about {} instead of {}, and as many disks may fail: run `{}`",
        better.n(),
        better.m(),
        size((status.bytes_total as f64 * gain) as u64),
        size(status.bytes_total),
        convert_command(better, point)
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_first_release_would_misread_is_told_from_what_it_knows() {
        let convert =
            |parity, layout| Change::Convert(Shape { parity, layout, ..Shape::default() });
        let replace = |new: &str| Change::Replace { old: "/a".into(), new: new.into() };
        for (change, is_misread) in [
            (convert(Some(1), Some(Layout::Ring)), true),
            (convert(None, None), true),
            (Change::Add("s3://tank/d".into()), true),
            (replace("s3://tank/d"), true),
            (convert(Some(1), None), false),
            (convert(Some(1), Some(Layout::Core)), false),
            (Change::Add("/b".into()), false),
            (replace("/b"), false),
        ] {
            assert_eq!(is_misread_by_first_release(&change), is_misread, "{change:?}");
        }
    }
}
