//! The command, from its paths to its exit code.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::mover::{in_pool, measure, move_all, require_health};
use super::room::Room;
use super::sites::Sites;
use super::survey::Survey;
use super::workshop::stale_bytes;
use crate::backend::printable;
use crate::cli::exit::{DONE, FAILED};
use crate::cli::interrupt::say_on_interrupt;
use crate::cli::output::print_page;
use crate::cli::target::Target;
use crate::cli::units::count;
use crate::daemon::{automount_at, mount_around};
use crate::error::{Error, Result};
use crate::size::size;

const USAGE: &str = "usage: detfs move-in MOUNTPOINT SOURCE...";

/// The paths are resolved. `configured` stands for the first, unless that is in a pool.
pub(in crate::cli) fn run(
    paths: &[PathBuf],
    configured: Option<&Path>,
    dry_run: bool,
) -> Result<u8> {
    let (destination, sources) = match (paths.split_first(), configured) {
        (Some((first, _)), Some(point)) if first != point && mount_around(first)?.is_none() => {
            (point, paths)
        }
        (Some((first, sources @ [_, ..])), _) => (first.as_path(), sources),
        _ => return Err(Error::Invalid(USAGE.into())),
    };
    automount_at(destination)?;
    let mount = mount_around(destination)?.ok_or_else(|| {
        Error::Refused(format!("{} is not in a mounted pool; {USAGE}", printable(destination)))
    })?;
    if destination.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
        let name = printable(destination);
        return Err(Error::Refused(format!("{name} does not exist: make it first, with mkdir")));
    }
    let pool = Target::Mounted(mount.clone());
    require_health(&pool)?;
    let rooms = measure(&pool)?;
    let sites = Sites::open(mount, &rooms, destination, sources)?;
    let mut room = Room::new(&rooms, &sites);
    room.refund(stale_bytes(&sites).map_err(in_pool(&sites))?);
    let survey = Survey::take(&sites, room.clone());
    survey.require_fit()?;
    if dry_run {
        print_page(|page| {
            survey.describe(page, &sites);
            page.paragraph("This was a dry run: nothing was changed.");
            survey.leftovers.describe(page, "Would be left where they are");
        })?;
        return Ok(DONE);
    }

    say_on_interrupt(
        "The move has stopped, and nothing is lost. Run the same command again, and it goes on."
            .into(),
    )?;
    // The kernel signals the holder of a lease when a writer comes, which would end the process.
    signal_hook::flag::register(libc::SIGIO, Arc::default())
        .map_err(|error| Error::io("cannot catch signals", error))?;
    print_page(|page| survey.describe(page, &sites))?;
    let report = move_all(&sites, &pool, room, survey.bytes())?;
    print_page(|page| {
        let (files, data) = (count(report.files, "file"), size(report.bytes));
        let outcome = match report.leftovers.count {
            0 => "Nothing is left to move.",
            _ => "See to what is left, and run this again.",
        };
        page.paragraph(&format!("Moved {files} ({data} copied). {outcome}"));
        report.leftovers.describe(page, "Left where they are");
    })?;
    Ok(if report.leftovers.count == 0 { DONE } else { FAILED })
}
