//! The arguments. The help, the man pages and the completions are all made from this file.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueHint};

use super::snapshot_args::SnapshotCommand;
use crate::code::Layout;
use crate::service::Shape;

/// A self-healing filesystem that stripes files over disks and buckets with the determinant code
#[derive(Parser)]
#[command(
    name = "detfs",
    version,
    max_term_width = 80,
    after_help = "\
Examples:
  detfs plan --disks 6
  detfs mount --create /mnt/disk{1..6}/tank /srv/tank
  detfs status /srv/tank
  detfs scrub --config /etc/detfs/tank.toml

Exit codes:
  0 done or healthy, 1 error, 2 usage, 3 degraded or repairing,
  4 some data unreadable"
)]
pub(super) struct Cli {
    /// Take the disks, the mountpoint and the options from a TOML file
    #[arg(short, long, global = true, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 100)]
    pub(super) config: Option<PathBuf>,
    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show what disks can hold, and the best width for them
    #[command(after_help = "\
Examples:
  detfs plan --disks 8 --parity 2
  detfs plan --sizes 4TB,4TB,8TB,8TB,8TB,12TB,12TB
  detfs plan /mnt/disk{1..6}/tank")]
    Plan(PlanArgs),
    /// Make a pool in empty directories
    #[command(after_help = "\
Examples:
  detfs init /mnt/disk{1..6}/tank
  detfs init --parity 3 --config /etc/detfs/tank.toml
  detfs init --encrypt /mnt/disk{1..6}/tank

A DIR may be a prefix in an S3 bucket, here and in every other command:
  's3://BUCKET/PREFIX?endpoint=URL&region=R&profile=P'")]
    Init {
        /// Encrypt the pool, for good; asks for a passphrase unless there is a key file
        #[arg(long)]
        encrypt: bool,
        /// With --encrypt, take the key from this file
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        key_file: Option<PathBuf>,
        #[command(flatten)]
        shape: ShapeArgs,
        /// One directory on each disk
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        disks: Vec<PathBuf>,
    },
    /// Mount a pool, and go into the background
    #[command(
        override_usage = "detfs mount [OPTIONS] DIR... MOUNTPOINT\n       detfs mount [OPTIONS] --config FILE",
        after_help = "\
Mount options:
  ro, rw, salvage, accept_minority, allow_other, noatime, strictatime,
  nodiratime, suid, dev, noexec, nosymfollow, sync, dirsync, context=LABEL,
  cache_size=64M, grace=5s, spare_after=30min, disk_timeout=30s,
  scrub_every=monthly, rate_limit=none, alert_command=COMMAND, fsname=NAME,
  scrub_download=false, snapshots_hourly=0, snapshots_daily=0,
  snapshots_weekly=0, snapshots_monthly=0, snapshot_directory=.snapshots,
  compression=none|lz4|zstd, encrypted, key_file=FILE

Examples:
  detfs mount --create /mnt/disk{1..6}/tank /srv/tank
  detfs mount -o allow_other,cache_size=512M /mnt/disk*/tank /srv/tank
  detfs mount -o ro,salvage /mnt/disk{1,2,3}/tank /mnt/rescue"
    )]
    Mount {
        /// Stay in the foreground and log to standard error
        #[arg(short, long)]
        foreground: bool,
        /// First make the pool, if the directories hold none, and the mountpoint
        #[arg(long)]
        create: bool,
        #[command(flatten)]
        shape: ShapeArgs,
        #[command(flatten)]
        open: OpenArgs,
        /// The pool's directories in any order, then the mountpoint
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        paths: Vec<PathBuf>,
    },
    /// Unmount, and wait until everything is durable
    #[command(alias = "umount", after_help = "Examples:\n  detfs unmount /srv/tank")]
    Unmount {
        /// Where the pool is mounted
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: Option<PathBuf>,
    },
    /// Move files into a pool, also from the disks that it is on
    #[command(
        override_usage = "detfs move-in [OPTIONS] MOUNTPOINT SOURCE...",
        after_help = "\
What is in each SOURCE goes to the same place below MOUNTPOINT, taken first from
the disk with the least room. A file is deleted from its source only once its
copy is durable, and has been read back from the disks and compared. Nothing in
the pool is overwritten. Interrupt it at any time, and run it again to go on.

Examples:
  detfs move-in --dry-run /srv/tank /mnt/disk{1..6}
  detfs move-in /srv/tank /mnt/disk{1..6}"
    )]
    MoveIn {
        /// Say what would be moved and whether it fits, and change nothing
        #[arg(short = 'n', long)]
        dry_run: bool,
        /// The mountpoint or a directory in the pool, and then the directories to empty into it
        #[arg(value_name = "PATH", value_hint = ValueHint::DirPath)]
        paths: Vec<PathBuf>,
    },
    /// List the mounted pools
    #[command(after_help = "Examples:\n  detfs list")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show the state of a pool and its disks, and what to do next
    #[command(after_help = "\
TARGET may also be any path in a pool, or one of its disks. Without it, shows
the pool of the current directory, or else every mounted pool. READ, WRITE and
CKSUM count each disk's errors.

Examples:
  detfs status
  detfs status --json /mnt/disk*/tank
  detfs status --prometheus --config /etc/detfs/tank.toml")]
    Status {
        /// Print metrics for node_exporter's textfile collector
        #[arg(long, conflicts_with = "json")]
        prometheus: bool,
        #[command(flatten)]
        target: TargetArgs,
    },
    /// Show what happened to a pool, and what was done to it
    #[command(
        after_help = "Examples:\n  detfs history /srv/tank\n  detfs history --json /mnt/disk*/tank"
    )]
    History(TargetArgs),
    /// Show how much each disk reads and writes
    #[command(after_help = "Examples:\n  detfs iostat /srv/tank\n  detfs iostat /srv/tank 5")]
    Iostat {
        /// Print JSON, one line for each report
        #[arg(long)]
        json: bool,
        /// Where the pool is mounted
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: Option<PathBuf>,
        /// Show the rates over each interval this long, and not the totals
        #[arg(value_hint = ValueHint::Other)]
        seconds: Option<PathBuf>,
    },
    /// Rebuild all that is missing, and wait
    #[command(
        after_help = "Examples:\n  detfs repair /srv/tank\n  detfs repair --json /mnt/disk{1..6}/tank"
    )]
    Repair {
        /// Return once the repair has begun; the daemon does the work
        #[arg(long, conflicts_with = "json")]
        no_wait: bool,
        #[command(flatten)]
        target: TargetArgs,
    },
    /// Verify every byte, heal what is wrong, and wait
    #[command(after_help = "\
Examples:
  detfs scrub /srv/tank
  detfs scrub --pause /srv/tank
  detfs scrub -o rate_limit=50M /mnt/disk{1..6}/tank")]
    Scrub {
        /// Download and verify what buckets hold; otherwise only names and sizes are checked there
        #[arg(long, conflicts_with_all = ["pause", "cancel"])]
        download: bool,
        #[command(flatten)]
        how: ScrubArgs,
        #[command(flatten)]
        target: TargetArgs,
    },
    /// Forget the error counts of one disk, or of all
    #[command(
        after_help = "Examples:\n  detfs clear /srv/tank\n  detfs clear /srv/tank /mnt/disk3/tank"
    )]
    Clear {
        /// Where the pool is mounted
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: Option<PathBuf>,
        /// Only this disk
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        disk: Option<PathBuf>,
    },
    /// Change a setting until the next mount
    #[command(
        override_usage = "detfs set [OPTIONS] MOUNTPOINT KEY=VALUE...",
        after_help = "\
The keys are grace, spare_after, scrub_every, rate_limit and compression.

Examples:
  detfs set /srv/tank rate_limit=50M
  detfs set /srv/tank rate_limit=none scrub_every=weekly"
    )]
    Set {
        /// As in the usage line; --config stands for MOUNTPOINT
        #[arg(value_name = "WORD", value_hint = ValueHint::DirPath)]
        words: Vec<OsString>,
    },
    /// Take, list, compare and delete snapshots, or roll back to one
    #[command(
        subcommand,
        after_help = "\
Examples:
  detfs snapshot create /srv/tank monday
  detfs snapshot diff /srv/tank monday
  cp -a /srv/tank/.snapshots/monday/photos /srv/tank/"
    )]
    Snapshot(SnapshotCommand<OpenArgs>),
    /// Add a disk, and spread the data over it
    #[command(
        override_usage = "detfs add [OPTIONS] MOUNTPOINT DIR",
        after_help = "Examples:\n  detfs add /srv/tank /mnt/disk7/tank\n  detfs add --metadata-only /srv/tank /mnt/ssd1/tank"
    )]
    Add {
        /// Keep only the index and the journal on it, so that browsing wakes no other drive
        #[arg(long)]
        metadata_only: bool,
        #[command(flatten)]
        arguments: ChangeArgs,
    },
    /// Move a disk's data to the others and drop it, dead or alive
    #[command(
        override_usage = "detfs remove [OPTIONS] MOUNTPOINT DIR",
        after_help = "Examples:\n  detfs remove /srv/tank /mnt/disk3/tank"
    )]
    Remove(ChangeArgs),
    /// Put a new disk in an old one's place, dead or alive
    #[command(
        override_usage = "detfs replace [OPTIONS] MOUNTPOINT OLD NEW",
        after_help = "Examples:\n  detfs replace /srv/tank /mnt/disk3/tank /mnt/disk7/tank"
    )]
    Replace(ChangeArgs),
    /// Change parity, mode, width or layout, or compress old data
    #[command(
        override_usage = "detfs convert [OPTIONS] MOUNTPOINT",
        after_help = "Old data also gets the present compression; without options, only that.\n\nExamples:\n  detfs convert /srv/tank\n  detfs convert --parity 3 /srv/tank\n  detfs convert --no-wait --width 8 --mode 3 /srv/tank"
    )]
    Convert {
        #[command(flatten)]
        shape: ShapeArgs,
        #[command(flatten)]
        change: ChangeArgs,
    },
    /// Change the passphrase or key file of an encrypted pool
    #[command(after_help = "\
Examples:
  detfs key change /srv/tank
  detfs key change --key-file old.key --new-key-file new.key /mnt/disk*/tank")]
    Key {
        #[command(subcommand)]
        command: KeyCommand,
    },
}

#[derive(Subcommand)]
pub(super) enum KeyCommand {
    /// Put another passphrase or key file in the place of the present one; no data is rewritten
    #[command(after_help = "\
Keep both keys until it has succeeded, and the old one while any disk is away.

Examples:
  detfs key change /srv/tank
  detfs key change --key-file old.key --new-key-file new.key /mnt/disk*/tank")]
    Change {
        /// Take the new key from this file, and do not ask for a passphrase
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        new_key_file: Option<PathBuf>,
        #[command(flatten)]
        open: OpenArgs,
        /// A mountpoint, or the directories of a pool that is not mounted
        #[arg(value_name = "TARGET", value_hint = ValueHint::DirPath)]
        paths: Vec<PathBuf>,
    },
}

impl Command {
    pub(super) fn open_arguments(&self) -> Option<&OpenArgs> {
        match self {
            Self::Mount { open, .. } | Self::Key { command: KeyCommand::Change { open, .. } } => {
                Some(open)
            }
            Self::Snapshot(
                SnapshotCommand::List { open, .. } | SnapshotCommand::Rollback { open, .. },
            ) => Some(open),
            Self::Status { target, .. }
            | Self::History(target)
            | Self::Repair { target, .. }
            | Self::Scrub { target, .. } => Some(&target.open),
            _ => None,
        }
    }
}

#[derive(Args)]
pub(super) struct PlanArgs {
    /// Print the geometry and the cost of a rebuild as JSON
    #[arg(long)]
    pub(super) json: bool,
    /// Number of disks
    #[arg(long, value_name = "N")]
    pub(super) disks: Option<usize>,
    /// Size of each disk, to predict the usable space
    #[arg(long, value_name = "SIZE", value_delimiter = ',', num_args = 1..)]
    pub(super) sizes: Vec<String>,
    #[command(flatten)]
    pub(super) shape: ShapeArgs,
    /// One directory on each disk, to be measured; it need not exist yet
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath, conflicts_with_all = ["disks", "sizes"])]
    pub(super) paths: Vec<PathBuf>,
}

#[derive(Args)]
#[group(multiple = false)]
pub(super) struct ScrubArgs {
    /// Return once the scrub has begun; the daemon does the work
    #[arg(long, conflicts_with = "json")]
    pub(super) no_wait: bool,
    /// Stop the scrub where it is, until the next `detfs scrub`
    #[arg(long, conflicts_with = "json")]
    pub(super) pause: bool,
    /// Give the scrub up
    #[arg(long, conflicts_with = "json")]
    pub(super) cancel: bool,
}

#[derive(Args, Clone, Copy, Default, PartialEq)]
pub(super) struct ShapeArgs {
    /// How many disks may fail [new pools: 2, or 1 below four disks]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// A lower mode rebuilds with fewer reads and takes more space; see `detfs plan`
    #[arg(long, value_name = "M")]
    mode: Option<usize>,
    /// How many disks a stripe spans [new pools: all, at most 12]
    #[arg(long, value_name = "N")]
    width: Option<usize>,
    /// Ring rebuilds with fewer reads, core computes less [new pools: ring with a bucket, else core]
    #[arg(long, value_name = "LAYOUT", value_parser = layouts())]
    layout: Option<Layout>,
}

fn layouts() -> impl TypedValueParser<Value = Layout> {
    let named = |name: String| Layout::ALL.into_iter().find(|layout| layout.name() == name);
    PossibleValuesParser::new(Layout::ALL.map(Layout::name))
        .try_map(move |name| named(name).ok_or("there is no such layout"))
}

impl From<ShapeArgs> for Shape {
    fn from(ShapeArgs { parity, mode, width, layout }: ShapeArgs) -> Self {
        Self { parity, mode, width, layout }
    }
}

#[derive(Args, Default)]
pub(super) struct OpenArgs {
    /// Mount options, separated by commas; they override the config file
    #[arg(short = 'o', long = "options", value_name = "OPTIONS")]
    pub(super) options: Vec<String>,
    /// Write without a majority of the disks; the others must never be written on their own
    #[arg(long)]
    pub(super) accept_minority: bool,
    /// Go on although more disks than the parity are gone for good; what only they held is lost.
    /// Implies --accept-minority: if they were written without these, the two cannot be merged
    #[arg(long)]
    pub(super) accept_loss: bool,
    /// Take the key of an encrypted pool from this file, and do not ask for a passphrase
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub(super) key_file: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct TargetArgs {
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) open: OpenArgs,
    /// A mountpoint, or the directories of a pool that is not mounted
    #[arg(value_name = "TARGET", value_hint = ValueHint::DirPath)]
    pub(super) paths: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct ChangeArgs {
    /// Return once the change is recorded; the work goes on in the daemon either way
    #[arg(long)]
    pub(super) no_wait: bool,
    /// As in the usage line; --config stands for MOUNTPOINT
    #[arg(value_name = "PATH", value_hint = ValueHint::DirPath)]
    pub(super) paths: Vec<PathBuf>,
}

/// Mount a pool, called the way mount(8) calls a helper
#[derive(Parser)]
#[command(name = "mount.fuse.detfs", bin_name = "mount.fuse.detfs")]
pub(super) struct MountHelper {
    /// A config file, or the pool's directories joined by colons
    pub(super) source: OsString,
    /// Where to mount
    pub(super) mountpoint: PathBuf,
    /// Mount options, separated by commas
    #[arg(short = 'o')]
    pub(super) options: Vec<String>,
    /// Check the arguments, and do not mount
    #[arg(short = 'f')]
    pub(super) fake: bool,
    /// Leave out unknown mount options, with a warning
    #[arg(short = 's', overrides_with = "sloppy")]
    pub(super) sloppy: bool,
    /// Mount in this mount namespace: a process id, or a file like /proc/PID/ns/mnt
    #[arg(short = 'N', value_name = "NAMESPACE")]
    pub(super) namespace: Option<PathBuf>,
    /// Ignored
    #[arg(short = 'n', short_alias = 'v', action = clap::ArgAction::Count)]
    _ignored: u8,
    /// Ignored
    #[arg(short = 't', value_name = "TYPE")]
    _kind: Option<String>,
}
