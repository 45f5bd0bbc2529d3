//! Everything a user can say about a pool. The config file and `-o` share one vocabulary, and the
//! last word wins.

use std::path::PathBuf;

use super::args::OpenArgs;
use super::units::{parse_schedule, parse_size, parse_time};
use crate::daemon::MountFlags;
use crate::error::{Error, Result};
use crate::volume::{Access, Settings};

/// Names that take a value, both as config keys and as mount options.
pub(super) const SETTINGS: [&str; 7] = [
    "cache_size",
    "grace",
    "spare_after",
    "disk_timeout",
    "scrub_every",
    "rate_limit",
    "alert_command",
];

type Switch = (&'static str, fn(&mut Options));

const SWITCHES: [Switch; 16] = [
    ("ro", |options| options.settings.access = read_only(options.settings.access)),
    ("rw", |options| options.settings.access = writable(options.settings.access)),
    ("salvage", |options| options.settings.access = Access::Salvage),
    ("accept_minority", |options| options.settings.accept_minority = true),
    ("allow_other", |options| options.flags.allow_other = true),
    ("atime", |options| options.settings.atime = true),
    ("relatime", |options| options.settings.atime = true),
    ("noatime", |options| options.settings.atime = false),
    ("suid", |options| options.flags.suid = true),
    ("nosuid", |options| options.flags.suid = false),
    ("dev", |options| options.flags.dev = true),
    ("nodev", |options| options.flags.dev = false),
    ("exec", |options| options.flags.no_exec = false),
    ("noexec", |options| options.flags.no_exec = true),
    ("sync", |options| options.flags.sync = true),
    ("async", |options| options.flags.sync = false),
];

/// Options meant for mount(8) and systemd, or for what always holds anyway.
const IGNORED: [&str; 17] = [
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "nouser",
    "users",
    "owner",
    "group",
    "comment",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "default_permissions",
    "acl",
];

fn read_only(access: Access) -> Access {
    if access == Access::Salvage { access } else { Access::ReadOnly }
}

fn writable(access: Access) -> Access {
    if access == Access::Salvage { access } else { Access::ReadWrite }
}

/// Paths are resolved.
#[derive(Clone, Debug, Default)]
pub(super) struct Options {
    pub(super) disks: Vec<PathBuf>,
    pub(super) mountpoint: Option<PathBuf>,
    pub(super) settings: Settings,
    pub(super) flags: MountFlags,
    pub(super) alert_command: Option<String>,
}

impl Options {
    pub(super) fn apply_arguments(&mut self, arguments: &OpenArgs) -> Result<()> {
        self.settings.accept_minority |= arguments.accept_minority;
        arguments.options.iter().try_for_each(|list| self.apply_list(list)).map_err(Error::Invalid)
    }

    /// Applies mount options that are separated by commas.
    pub(super) fn apply_list(&mut self, list: &str) -> Result<(), String> {
        for option in list.split(',').map(str::trim) {
            let (name, value) = option
                .split_once('=')
                .map_or((option, None), |(name, value)| (name.trim(), Some(value)));
            match (SWITCHES.iter().find(|(known, _)| *known == name), value) {
                (Some((_, switch)), None) => switch(self),
                (Some(_), Some(_)) => {
                    return Err(format!("the mount option {name} takes no value"));
                }
                _ if IGNORED.contains(&name)
                    || name.starts_with("x-")
                    || name.starts_with("X-") => {}
                (_, Some(value)) if name == "fsname" && !value.is_empty() => {
                    self.flags.source = Some(value.to_owned())
                }
                (_, Some(value)) if SETTINGS.contains(&name) => self.set(name, value)?,
                _ if SETTINGS.contains(&name) || name == "fsname" => {
                    return Err(format!(
                        "the mount option {name} needs a value: write {name}=VALUE"
                    ));
                }
                _ => {
                    let known = SWITCHES
                        .iter()
                        .map(|(known, _)| *known)
                        .chain(SETTINGS)
                        .chain(IGNORED)
                        .chain(["fsname"]);
                    let hint = nearest(name, known)
                        .map_or("see `detfs mount --help`".into(), |near| {
                            format!("did you mean `{near}`?")
                        });
                    return Err(format!("unknown mount option `{name}`: {hint}"));
                }
            }
        }
        Ok(())
    }

    /// Sets one of [`SETTINGS`].
    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        self.parse_into(name, value).map_err(|problem| format!("{name}: {problem}"))
    }

    fn parse_into(&mut self, name: &str, value: &str) -> Result<(), String> {
        let settings = &mut self.settings;
        match name {
            "cache_size" => settings.cache_bytes = parse_bulk(value)?,
            "grace" => settings.grace = parse_time(value)?,
            "spare_after" => settings.spare_after = parse_time(value)?,
            "disk_timeout" => {
                settings.disk_timeout = Some(parse_time(value)?)
                    .filter(|time| !time.is_zero())
                    .ok_or("it must be more than 0")?;
            }
            "scrub_every" => settings.scrub_every = parse_schedule(value)?,
            "rate_limit" => {
                settings.rate_limit = match value.trim().to_lowercase().as_str() {
                    "none" | "off" | "unlimited" | "false" => None,
                    _ => Some(parse_bulk(value.trim().trim_end_matches("/s"))?)
                        .filter(|&rate| rate > 0),
                };
            }
            "alert_command" if value.contains('\0') => {
                return Err("it holds a NUL character".into());
            }
            "alert_command" => {
                self.alert_command =
                    Some(value.to_owned()).filter(|command| !command.trim().is_empty())
            }
            _ => unreachable!("{name} is not in SETTINGS"),
        }
        Ok(())
    }
}

/// A size for which a few bytes can only mean a forgotten unit.
pub(super) fn parse_bulk(value: &str) -> Result<u64, String> {
    match parse_size(value)? {
        bytes @ 1..1024 => {
            Err(format!("`{value}` is only {bytes} bytes: add a unit, as in {bytes}M"))
        }
        bytes => Ok(bytes),
    }
}

/// The known word that `word` is most likely a slip for.
pub(super) fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored =
        known.into_iter().map(|candidate| (strsim::jaro_winkler(&word, candidate), candidate));
    scored
        .filter(|(score, _)| *score > 0.75)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn parse(list: &str) -> Result<Options, String> {
        let mut options = Options::default();
        options.apply_list(list).map(|()| options)
    }

    #[test]
    fn the_last_word_wins_except_over_salvage() {
        assert_eq!(parse("ro,rw").unwrap().settings.access, Access::ReadWrite);
        assert_eq!(parse("rw,ro").unwrap().settings.access, Access::ReadOnly);
        for list in ["ro,salvage", "salvage,ro", "salvage,rw"] {
            assert_eq!(parse(list).unwrap().settings.access, Access::Salvage, "{list}");
        }
        assert_eq!(
            parse("suid,dev,nosuid").unwrap().flags,
            MountFlags { dev: true, ..MountFlags::default() }
        );
    }

    #[test]
    fn every_setting_is_a_mount_option() {
        let list = "defaults,nofail,_netdev,x-systemd.after=/a,cache_size=1G,grace=200ms,spare_after=1h,disk_timeout=2,\
                    scrub_every=never,rate_limit=10MB/s,alert_command=a=b c";
        let Options { settings, alert_command, .. } = parse(list).unwrap();
        assert_eq!(
            (settings.cache_bytes, settings.rate_limit, settings.scrub_every),
            (1 << 30, Some(10_000_000), None)
        );
        assert_eq!(
            [settings.grace, settings.spare_after, settings.disk_timeout],
            [200, 3_600_000, 2000].map(Duration::from_millis)
        );
        assert_eq!(alert_command.as_deref(), Some("a=b c"));
    }

    #[test]
    fn mistakes_name_the_way_out() {
        for (list, message) in [
            ("allow-other", "unknown mount option `allow-other`: did you mean `allow_other`?"),
            ("zzz", "unknown mount option `zzz`: see `detfs mount --help`"),
            ("grace", "the mount option grace needs a value: write grace=VALUE"),
            ("ro=0", "the mount option ro takes no value"),
            ("cache_size=512", "cache_size: `512` is only 512 bytes: add a unit, as in 512M"),
            ("disk_timeout=0", "disk_timeout: it must be more than 0"),
        ] {
            assert_eq!(parse(list).unwrap_err(), message);
        }
    }
}
