//! Everything a user can say about a pool. The config file and `-o` use the same names, and a later
//! option overrides an earlier one.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::args::OpenArgs;
use super::foreign;
use super::units::{parse_schedule, parse_size, parse_time};
use crate::daemon::{KeyOptions, MountFlags, MountRequest};
use crate::error::{Error, Result};
use crate::service::{KEEP_MAX, Schedule, Shape};
use crate::stripe::Compression;
use crate::volume::{Access, Atime, Settings, check_snapshot_name};

/// Names that take a value, both as config keys and as mount options.
pub(super) const SETTINGS: [&str; 15] = [
    "compression",
    "key_file",
    "cache_size",
    "grace",
    "spare_after",
    "disk_timeout",
    "scrub_every",
    "scrub_download",
    "rate_limit",
    "alert_command",
    "snapshot_directory",
    "snapshots_hourly",
    "snapshots_daily",
    "snapshots_weekly",
    "snapshots_monthly",
];

type Switch = (&'static str, fn(&mut Options));

const SWITCHES: &[Switch] = &[
    ("ro", |options| options.settings.access = read_only(options.settings.access)),
    ("rw", |options| options.settings.access = writable(options.settings.access)),
    ("salvage", |options| options.settings.access = Access::Salvage),
    ("accept_minority", |options| options.settings.accept_minority = true),
    ("encrypted", |options| options.key.is_required = true),
    ("allow_other", |options| options.flags.allow_other = true),
    ("atime", |options| undo_atime(options, Atime::Never)),
    ("noatime", |options| options.flags.access_times.update = Atime::Never),
    ("relatime", |options| options.flags.access_times.update = Atime::WhenStale),
    ("strictatime", |options| options.flags.access_times.update = Atime::Always),
    ("nostrictatime", |options| undo_atime(options, Atime::Always)),
    ("diratime", |options| options.flags.access_times.skip_directories = false),
    ("nodiratime", |options| options.flags.access_times.skip_directories = true),
    ("suid", |options| options.flags.suid = true),
    ("nosuid", |options| options.flags.suid = false),
    ("dev", |options| options.flags.dev = true),
    ("nodev", |options| options.flags.dev = false),
    ("exec", |options| options.flags.no_exec = false),
    ("noexec", |options| options.flags.no_exec = true),
    ("symfollow", |options| options.flags.no_symlinks = false),
    ("nosymfollow", |options| options.flags.no_symlinks = true),
    ("sync", |options| options.flags.sync = true),
    ("async", |options| options.flags.sync = false),
    ("dirsync", |options| options.flags.dir_sync = true),
];

/// Options whose value is an SELinux label.
const LABELS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

const IGNORED: &[&str] = &[
    // Meant for mount(8) and systemd.
    "",
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "nouser",
    "users",
    "nousers",
    "owner",
    "noowner",
    "group",
    "nogroup",
    "comment",
    "helper",
    "uhelper",
    // What holds anyway. Linux falls back on `relatime` after `norelatime`.
    "default_permissions",
    "acl",
    "nomand",
    "norelatime",
    "seclabel",
    // Hints to the kernel that no program can see the effect of.
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "silent",
    "loud",
];

/// Options that mean something elsewhere, and why they cannot here.
const REFUSED: [(&str, &str); 2] = [
    ("mand", "FUSE has no mandatory locks: leave it out, and use advisory locks"),
    ("remount", "it is for mount(8): run `mount -o remount,OPTIONS MOUNTPOINT`"),
];

fn undo_atime(options: &mut Options, undone: Atime) {
    if options.flags.access_times.update == undone {
        options.flags.access_times.update = Atime::default();
    }
}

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
    pub(super) schedule: Schedule,
    pub(super) key: KeyOptions,
    /// The names of the mount options that were given.
    pub(super) named: BTreeSet<String>,
}

pub(super) enum Applied {
    Yes,
    /// Nothing was changed, for this reason. `mount -s` goes on without such an option.
    Unsupported(String),
}

impl Options {
    pub(super) fn into_request(mut self, create: Option<Shape>) -> Result<MountRequest> {
        let Some(mountpoint) = self.mountpoint.take().filter(|_| !self.disks.is_empty()) else {
            return Err(Error::Invalid(
                "give the pool's directories and then the mountpoint, or a config file that names both".into(),
            ));
        };
        Ok(self.into_request_at(mountpoint, create))
    }

    /// Like `into_request`, but needs no disks, which a remount does not name.
    pub(super) fn into_request_at(
        self,
        mountpoint: PathBuf,
        create: Option<Shape>,
    ) -> MountRequest {
        let Self { disks, settings, flags, alert_command, schedule, key, .. } = self;
        MountRequest { disks, mountpoint, settings, flags, alert_command, schedule, key, create }
    }

    pub(super) fn apply_arguments(&mut self, arguments: &OpenArgs) -> Result<()> {
        self.settings.accept_minority |= arguments.accept_minority;
        self.settings.accept_loss |= arguments.accept_loss;
        arguments
            .options
            .iter()
            .try_for_each(|list| self.apply_list(list))
            .map_err(Error::Invalid)?;
        self.apply_key_file(arguments.key_file.as_deref())
    }

    pub(super) fn apply_key_file(&mut self, file: Option<&Path>) -> Result<()> {
        if let Some(file) = file {
            self.key.file = Some(key_path(file).map_err(Error::Invalid)?);
        }
        Ok(())
    }

    /// Applies mount options that are separated by commas.
    pub(super) fn apply_list(&mut self, list: &str) -> Result<(), String> {
        split_list(list).into_iter().try_for_each(|option| match self.apply_one(option)? {
            Applied::Yes => Ok(()),
            Applied::Unsupported(reason) => Err(reason),
        })
    }

    pub(super) fn apply_one(&mut self, option: &str) -> Result<Applied, String> {
        let (name, value) = split_option(option);
        if let Some((_, reason)) = REFUSED.iter().find(|(refused, _)| *refused == name) {
            return Ok(Applied::Unsupported(format!(
                "cannot use the mount option {name}: {reason}"
            )));
        }
        if let Some(reason) = foreign::explain(name) {
            return Ok(Applied::Unsupported(format!(
                "cannot use the mount option {name}: {reason}"
            )));
        }
        let valued = SETTINGS.into_iter().chain(LABELS).chain(["fsname"]);
        match (SWITCHES.iter().find(|(known, _)| *known == name), value) {
            (Some((_, switch)), None) => switch(self),
            (Some(_), Some(_)) => return Err(format!("the mount option {name} takes no value")),
            _ if IGNORED.contains(&name) || name.starts_with("x-") || name.starts_with("X-") => {
                return Ok(Applied::Yes);
            }
            (_, Some(value)) if name == "fsname" && !value.is_empty() => {
                self.flags.source = Some(value.to_owned())
            }
            (_, Some(value)) if SETTINGS.contains(&name) => self.set(name, value)?,
            (_, Some(value)) if LABELS.contains(&name) => {
                self.flags.labels.insert(name.to_owned(), parse_label(name, value)?);
            }
            _ if valued.clone().any(|known| known == name) => {
                return Err(format!("the mount option {name} needs a value: write {name}=VALUE"));
            }
            _ => {
                let switches = SWITCHES.iter().map(|(known, _)| *known);
                let hint = nearest(name, switches.chain(valued).chain(IGNORED.iter().copied()))
                    .map_or("see `detfs mount --help`".into(), |near| {
                        format!("did you mean `{near}`?")
                    });
                return Ok(Applied::Unsupported(format!("unknown mount option `{name}`: {hint}")));
            }
        }
        self.named.insert(name.to_owned());
        Ok(Applied::Yes)
    }

    /// Sets one of [`SETTINGS`].
    pub(super) fn set(&mut self, name: &str, value: &str) -> Result<(), String> {
        self.parse_into(name, value).map_err(|problem| format!("{name}: {problem}"))
    }

    fn parse_into(&mut self, name: &str, value: &str) -> Result<(), String> {
        let settings = &mut self.settings;
        match name {
            "cache_size" => settings.cache_bytes = parse_bulk(value)?,
            "compression" => settings.compression = parse_compression(value)?,
            "key_file" => {
                self.key.file = (!value.is_empty()).then(|| key_path(value.as_ref())).transpose()?
            }
            "grace" => settings.grace = parse_time(value)?,
            "spare_after" => settings.spare_after = parse_time(value)?,
            "disk_timeout" => {
                settings.disk_timeout = Some(parse_time(value)?)
                    .filter(|time| !time.is_zero())
                    .ok_or("it must be more than 0")?;
            }
            "scrub_every" => {
                settings.scrub_every = parse_schedule(value)?;
                let number = value.trim().strip_suffix('m').map(str::trim_end);
                if let Some(number) = number.filter(|number| number.parse::<f64>().is_ok()) {
                    log::warn!(
                        "scrub_every: in `{value}`, m stands for minutes, so the disks will hardly rest: write `monthly` or a time like `60days`; if you mean it, `{number}min`"
                    );
                }
            }
            "scrub_download" => {
                settings.scrub_download = match value.trim().to_lowercase().as_str() {
                    "true" | "yes" | "on" => true,
                    "false" | "no" | "off" => false,
                    _ => return Err(format!("`{value}` is neither true nor false")),
                };
            }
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
            "snapshot_directory" => {
                check_snapshot_name(value).map_err(|error| error.to_string())?;
                settings.snapshot_directory = value.to_owned();
            }
            "snapshots_hourly" => self.schedule.hourly = parse_keep(value)?,
            "snapshots_daily" => self.schedule.daily = parse_keep(value)?,
            "snapshots_weekly" => self.schedule.weekly = parse_keep(value)?,
            "snapshots_monthly" => self.schedule.monthly = parse_keep(value)?,
            _ => unreachable!("{name} is not in SETTINGS"),
        }
        Ok(())
    }
}

/// Splits at commas, but not within a value in double quotes. The quotes in an alert command are
/// the shell's, and hold nothing together.
pub(super) fn split_list(mut list: &str) -> Vec<&str> {
    let mut options = Vec::new();
    loop {
        let quoted_bytes = list
            .split_once("=\"")
            .filter(|(name, _)| !name.contains([',', '=']) && name.trim() != "alert_command")
            .and_then(|(_, rest)| Some(list.len() - rest.split_once('"')?.1.len()))
            .unwrap_or(0);
        let Some(comma) = list[quoted_bytes..].find(',').map(|place| quoted_bytes + place) else {
            options.push(list.trim());
            return options;
        };
        options.push(list[..comma].trim());
        list = &list[comma + 1..];
    }
}

/// An option's name, and its value if it has one.
pub(super) fn split_option(option: &str) -> (&str, Option<&str>) {
    option.split_once('=').map_or((option, None), |(name, value)| (name.trim(), Some(value)))
}

/// Links are not followed, since /dev/stdin and a shell's `<(...)` are links that lead to no path.
pub(super) fn key_path(file: &Path) -> Result<PathBuf, String> {
    std::path::absolute(file).map_err(|error| format!("cannot find the key file: {error}"))
}

fn parse_compression(value: &str) -> Result<Compression, String> {
    let word = value.trim().to_lowercase();
    let word = if ["off", "no", "false"].contains(&word.as_str()) { "none" } else { &word };
    let known = Compression::ALL.into_iter().find(|known| known.to_string() == word);
    known.ok_or_else(|| format!("`{value}` is no algorithm of detfs: write lz4, zstd or none"))
}

fn parse_label(name: &str, value: &str) -> Result<String, String> {
    let label = value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value);
    if label.is_empty() || label.contains(['"', '\0']) {
        return Err(format!(
            "{name}: `{value}` is no label: write {name}=\"USER:ROLE:TYPE:LEVEL\""
        ));
    }
    Ok(label.to_owned())
}

fn parse_keep(value: &str) -> Result<u32, String> {
    let count = value.trim().parse().ok().filter(|count| *count <= KEEP_MAX);
    count
        .ok_or_else(|| format!("`{value}` is not a number to keep: write one from 0 to {KEEP_MAX}"))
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
    fn each_access_time_option_undoes_only_its_opposite() {
        for (list, update) in [
            ("noatime,atime", Atime::WhenStale),
            ("strictatime,atime", Atime::Always),
            ("strictatime,nostrictatime", Atime::WhenStale),
            ("noatime,nostrictatime,norelatime", Atime::Never),
        ] {
            assert_eq!(parse(list).unwrap().flags.access_times.update, update, "{list}");
        }
    }

    #[test]
    fn quotes_hold_a_label_together() {
        let list = r#"context="u:r:t:s0:c1,c2",noexec,x-a="b,ro",rootcontext=u:r:t,alert_command="a,sync,x-""#;
        let Options { flags, settings, alert_command, .. } = parse(list).unwrap();
        assert_eq!(flags.labels["context"], "u:r:t:s0:c1,c2");
        assert_eq!(flags.labels["rootcontext"], "u:r:t");
        assert!(flags.no_exec && flags.sync);
        assert_eq!((settings.access, alert_command.as_deref()), (Access::ReadWrite, Some("\"a")));
    }

    #[test]
    fn mistakes_name_the_way_out() {
        for (list, message) in [
            ("allow-other", "unknown mount option `allow-other`: did you mean `allow_other`?"),
            ("zzz", "unknown mount option `zzz`: see `detfs mount --help`"),
            ("grace", "the mount option grace needs a value: write grace=VALUE"),
            ("context", "the mount option context needs a value: write context=VALUE"),
            ("context=\"a,b", r#"context: `"a` is no label: write context="USER:ROLE:TYPE:LEVEL""#),
            (
                "compression=gzip",
                "compression: `gzip` is no algorithm of detfs: write lz4, zstd or none",
            ),
            ("scrub_download=all", "scrub_download: `all` is neither true nor false"),
            ("ro=0", "the mount option ro takes no value"),
            ("cache_size=512", "cache_size: `512` is only 512 bytes: add a unit, as in 512M"),
            ("disk_timeout=0", "disk_timeout: it must be more than 0"),
        ] {
            assert_eq!(parse(list).unwrap_err(), message);
        }
    }
}
