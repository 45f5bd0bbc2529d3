//! `set`: changes settings of a mounted pool, all of them or none.

use std::ffi::OsString;
use std::path::Path;

use super::exit::DONE;
use super::foreign;
use super::options::{Options, SETTINGS, nearest, split_option};
use super::output::say;
use super::target::Target;
use crate::backend::resolve;
use crate::daemon::{Job, NewSettings};
use crate::error::{Error, Result};
use crate::service::{Setting, listed};

type Take = fn(&Options, &mut NewSettings);

/// The settings that a running daemon can change, and how each is taken from parsed options.
/// `alert_command` is none of them: root in a container may reach the control socket, and must not
/// get to run a command outside it.
const CHANGEABLE: [(&str, Take); 5] = [
    ("grace", |given, new| new.settings.push(Setting::Grace(given.settings.grace))),
    ("spare_after", |given, new| {
        new.settings.push(Setting::SpareAfter(given.settings.spare_after))
    }),
    ("scrub_every", |given, new| {
        new.settings.push(Setting::ScrubEvery(given.settings.scrub_every))
    }),
    ("rate_limit", |given, new| new.settings.push(Setting::RateLimit(given.settings.rate_limit))),
    ("compression", |given, new| {
        new.settings.push(Setting::Compression(given.settings.compression))
    }),
];

pub(super) fn set(words: &[OsString], options: &Options) -> Result<u8> {
    let is_pair = |word: &OsString| {
        word.to_string_lossy().split_once('=').is_some_and(|(key, _)| !key.contains('/'))
    };
    let (point, pairs) = match words {
        [first, pairs @ ..] if !is_pair(first) => (Some(resolve(Path::new(first))), pairs),
        pairs => (options.mountpoint.clone(), pairs),
    };
    let Some(point) = point.filter(|_| !pairs.is_empty()) else {
        return Err(Error::Invalid(format!(
            "usage: detfs set MOUNTPOINT KEY=VALUE...; {}",
            keys()
        )));
    };
    let new = parse(pairs).map_err(Error::Invalid)?;
    let said = format!(
        "Set {} until the next mount. To keep that, put it into the config file or the mount options.",
        new.described
    );
    Target::mounted(&point)?.run(Job::Set(new))?;
    say(&said).map(|()| DONE)
}

fn keys() -> String {
    format!("the keys are {}", listed(&CHANGEABLE.map(|(name, _)| name)))
}

fn parse(pairs: &[OsString]) -> Result<NewSettings, String> {
    let (mut new, mut described) = (NewSettings::default(), Vec::new());
    for pair in pairs {
        let pair = pair.to_str().ok_or("a setting must be UTF-8 text")?;
        let (name, value) = split_option(pair);
        let (_, take) =
            CHANGEABLE.iter().find(|(known, _)| *known == name).ok_or_else(|| refusal(name))?;
        let value = value.ok_or_else(|| format!("{name} needs a value: write {name}=VALUE"))?;
        let mut given = Options::default();
        given.set(name, value)?;
        take(&given, &mut new);
        described.push(pair);
    }
    Ok(NewSettings { described: listed(&described), ..new })
}

fn refusal(name: &str) -> String {
    if SETTINGS.contains(&name) {
        return format!(
            "{name} is fixed while the pool is mounted: unmount it, and mount it with the new value"
        );
    }
    let near = || {
        nearest(name, CHANGEABLE.map(|(name, _)| name))
            .map(|near| format!("did you mean `{near}`?"))
    };
    format!("cannot set `{name}`: {}", foreign::explain(name).or_else(near).unwrap_or_else(keys))
}
