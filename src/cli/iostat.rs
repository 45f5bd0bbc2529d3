//! `iostat`: what each disk is asked to do, in all or in each interval.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::json;

use super::exit::DONE;
use super::options::Options;
use super::output::{no_json, write_out};
use super::page::{Page, plain};
use super::stores::describe_stores;
use super::target::{Target, wrong_answer};
use super::units::parse_time;
use crate::backend::IoCounts;
use crate::daemon::logging::one_line;
use crate::daemon::{Job, Outcome};
use crate::error::{Error, Result};
use crate::service::DiskIo;
use crate::size::size;

const INTERVAL_MIN: Duration = Duration::from_millis(100);

pub(super) fn iostat(words: &[PathBuf], as_json: bool, options: Options) -> Result<u8> {
    let (paths, interval) = match words {
        [only] if options.mountpoint.is_some() && parse_interval(only).is_ok() => {
            (&[][..], Some(only))
        }
        [_, seconds] => (&words[..1], Some(seconds)),
        _ => (words, None),
    };
    let interval = interval.map(|word| parse_interval(word)).transpose()?;
    if paths.is_empty() && options.mountpoint.is_none() {
        return Err(Error::Invalid("usage: detfs iostat MOUNTPOINT [SECONDS]".into()));
    }
    let target = Target::find_to_look(paths, options)?;
    if target.mountpoint().is_none() {
        return Err(Error::Refused(
            "the pool is not mounted, so it does no I/O: mount it first".into(),
        ));
    }
    let sample = || match target.run(Job::IoCounts)? {
        Outcome::IoCounts(disks) => Ok((disks, Instant::now())),
        _ => Err(wrong_answer()),
    };
    let (mut before, mut since) = sample()?;
    let Some(interval) = interval else {
        return report(&before, None, as_json).map(|_| DONE);
    };
    loop {
        std::thread::sleep(interval);
        let (disks, now) = sample()?;
        let changes: Vec<DiskIo> = disks.iter().map(|disk| change(disk, &before)).collect();
        if !report(&changes, Some((now - since).as_secs_f64()), as_json)? {
            return Ok(DONE);
        }
        (before, since) = (disks, now);
    }
}

fn parse_interval(word: &std::path::Path) -> Result<Duration> {
    match parse_time(&word.to_string_lossy()).map_err(Error::Invalid)? {
        time if time < INTERVAL_MIN => {
            Err(Error::Invalid("give an interval of 0.1 seconds or more".into()))
        }
        time => Ok(time),
    }
}

fn numbers(counts: IoCounts) -> [u64; 5] {
    [counts.reads, counts.bytes_read, counts.writes, counts.bytes_written, counts.syncs]
}

/// What a disk has done since an earlier sample. One that was away meanwhile counts from zero.
fn change(disk: &DiskIo, before: &[DiskIo]) -> DiskIo {
    let earlier =
        before.iter().find(|other| other.id == disk.id).map(|other| numbers(other.counts));
    let now = numbers(disk.counts);
    let earlier = earlier.filter(|then| then.iter().zip(now).all(|(then, now)| *then <= now));
    let [reads, bytes_read, writes, bytes_written, syncs] =
        std::array::from_fn(|place| now[place] - earlier.unwrap_or_default()[place]);
    let then = before.iter().find(|other| other.id == disk.id).and_then(|other| other.store);
    let store = disk.store.map(|now| now.combine(then.unwrap_or_default(), u64::saturating_sub));
    DiskIo {
        counts: IoCounts { reads, bytes_read, writes, bytes_written, syncs },
        store,
        ..disk.clone()
    }
}

/// Prints the counts, which with `seconds` are those of one interval. Returns whether anybody reads.
fn report(disks: &[DiskIo], seconds: Option<f64>, as_json: bool) -> Result<bool> {
    if as_json {
        let text = serde_json::to_string(&json!({ "seconds": seconds, "disks": disks }));
        return write_out(&(one_line(&text.map_err(no_json)?) + "\n"));
    }
    let unit = if seconds.is_some() { "/s" } else { "" };
    let headings =
        ["READS", "READ", "WRITES", "WRITTEN", "SYNCS"].map(|name| format!("{name}{unit}"));
    let row = |name: &str, numbers: [u64; 5]| {
        let [reads, read, writes, written, syncs] =
            numbers.map(|number| (number as f64 / seconds.unwrap_or(1.0)).round() as u64);
        plain([
            name.into(),
            reads.to_string(),
            size(read),
            writes.to_string(),
            size(written),
            syncs.to_string(),
        ])
    };
    let total =
        std::array::from_fn(|place| disks.iter().map(|disk| numbers(disk.counts)[place]).sum());
    let mut rows = vec![plain(["DISK".into()].into_iter().chain(headings))];
    rows.extend(disks.iter().map(|disk| row(&disk.path, numbers(disk.counts))));
    rows.push(row("all", total));
    let mut page = Page::new();
    page.table("<>>>>>", &rows);
    describe_stores(&mut page, disks.iter().map(|disk| (&*disk.path, disk.store)), seconds);
    if seconds.is_some() {
        page.line("");
    }
    write_out(page.text())
}
