//! `status` and `list`: the state of one pool, or of all that are mounted.

use std::time::SystemTime;

use serde_json::json;

use super::args::TargetArgs;
use super::exit::{DONE, FAILED, exit_code};
use super::metrics;
use super::options::Options;
use super::output::{print, print_json, print_page, say};
use super::page::{Cell, Tone, plain};
use super::status::{PlacedStatus, describe_status, state_cell};
use super::target::{Target, no_thread, wrong_answer};
use crate::backend::printable;
use crate::daemon::{Job, Outcome, mount_around, pool_mounts};
use crate::error::{Error, Result};
use crate::service::{DiskState, Status};
use crate::size::size;

/// Each mounted pool's mountpoint, and its daemon's answer. All are asked at once.
fn ask_all() -> Result<Vec<(String, Result<Status>)>> {
    let mut asked = Vec::new();
    for mount in pool_mounts()? {
        let point = printable(&mount.point);
        let thread = std::thread::Builder::new().spawn(move || Target::Mounted(mount).status());
        asked.push((point, thread.map_err(no_thread)?));
    }
    let answers = asked.into_iter().map(|(point, thread)| (point, thread.join()));
    Ok(answers.map(|(point, answer)| (point, answer.expect("a panic ends the process"))).collect())
}

pub(super) fn status(arguments: &TargetArgs, prometheus: bool, options: Options) -> Result<u8> {
    let mut target = if arguments.paths.is_empty() && options.disks.is_empty() {
        // A directory that was deleted is in no pool.
        let here = std::env::current_dir().ok();
        match here.map(|here| mount_around(&here)).transpose()?.flatten() {
            Some(mount) => Target::Mounted(mount),
            None => return status_of_all(arguments, prometheus),
        }
    } else {
        Target::find_to_look(&arguments.paths, options)?
    };
    target.check_options(&arguments.open)?;
    let Outcome::Status(status) = target.look(Job::Status)? else {
        return Err(wrong_answer());
    };
    let pool = PlacedStatus { mountpoint: target.mountpoint(), status: *status };
    if arguments.json {
        print_json(&pool)
    } else {
        print_pools(std::slice::from_ref(&pool), prometheus)
    }?;
    Ok(exit_code(pool.status.state))
}

/// Exits with the code of the pool that is worst off.
fn status_of_all(arguments: &TargetArgs, prometheus: bool) -> Result<u8> {
    let Some(first) = pool_mounts()?.into_iter().next() else {
        return Err(Error::Refused(
            "no pool is mounted: to look at one that is not, give one of its directories or --config FILE".into(),
        ));
    };
    Target::Mounted(first).check_options(&arguments.open)?;
    let (mut pools, mut code) = (Vec::new(), DONE);
    for (point, answer) in ask_all()? {
        code = code.max(answer.as_ref().map_or(FAILED, |status| exit_code(status.state)));
        match answer {
            Ok(status) => pools.push(PlacedStatus { mountpoint: Some(point), status }),
            Err(error) => log::error!("{error}"),
        }
    }
    if arguments.json { print_json(&pools) } else { print_pools(&pools, prometheus) }.map(|()| code)
}

fn print_pools(pools: &[PlacedStatus], prometheus: bool) -> Result<()> {
    if prometheus {
        let describe =
            |pool: &PlacedStatus| metrics::describe(&pool.status, pool.mountpoint.as_deref());
        return print(&metrics::merge(pools.iter().map(describe)));
    }
    print_page(|page| {
        for (place, pool) in pools.iter().enumerate() {
            if place > 0 {
                page.line("");
            }
            describe_status(page, pool, SystemTime::now());
        }
    })
}

pub(super) fn list(as_json: bool) -> Result<u8> {
    let pools = ask_all()?;
    if as_json {
        let entry = |(point, answer)| match answer {
            Ok(status) => json!(PlacedStatus { mountpoint: Some(point), status }),
            Err::<_, Error>(error) => {
                json!({ "mountpoint": point, "state": "unreachable", "error": error.to_string() })
            }
        };
        print_json(&pools.into_iter().map(entry).collect::<Vec<_>>())?;
    } else if pools.is_empty() {
        say("No pool is mounted.")?;
    } else {
        let mut rows =
            vec![plain(["MOUNTPOINT", "STATE", "ONLINE", "MAY FAIL", "SIZE", "STORED", "FREE"])];
        rows.extend(pools.iter().map(|(point, answer)| row(point, answer)));
        print_page(|page| page.table("<<>>>>>", &rows))?;
    }
    Ok(DONE)
}

fn row(point: &str, answer: &Result<Status>) -> Vec<Cell> {
    let mut row = vec![point.into()];
    match answer {
        Ok(status) => {
            let online = status.disks.iter().filter(|disk| disk.state == DiskState::Online).count();
            row.push(state_cell(status.state));
            row.extend(plain([
                format!("{online}/{}", status.disks.len()),
                status.tolerance.to_string(),
            ]));
            row.extend(plain(
                [status.bytes_total, status.bytes_stored, status.bytes_free].map(size),
            ));
        }
        Err(error) => {
            row.push(Cell("unreachable".into(), Tone::Bad));
            row.extend(plain(["-"; 5]));
            row.push(error.to_string().into());
        }
    }
    row
}
