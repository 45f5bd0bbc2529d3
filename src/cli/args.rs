//! The arguments. The help, the man pages and the completions are all made from this file.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};

use crate::service::Shape;

/// A self-healing filesystem that stripes files over directories with the determinant code
#[derive(Parser)]
#[command(
    name = "detfs",
    version,
    disable_help_subcommand = true,
    after_help = "\
Examples:
  detfs plan --disks 6
  detfs mount --create /mnt/disk{1..6}/tank /srv/tank
  detfs status /srv/tank
  detfs scrub --config /etc/detfs/tank.toml

Exit codes:
  0 done or healthy, 1 error, 2 usage, 3 degraded or repairing, 4 some data unreadable"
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
    /// Show each mode's space and rebuild cost beside Reed-Solomon
    #[command(after_help = "\
Examples:
  detfs plan --disks 8 --parity 2
  detfs plan --sizes 4TB,4TB,8TB,8TB,8TB,12TB,12TB --width 6")]
    Plan {
        /// Number of disks
        #[arg(long, value_name = "N")]
        disks: Option<usize>,
        /// Size of each disk, to predict the usable space
        #[arg(long, value_name = "SIZE", value_delimiter = ',', num_args = 1..)]
        sizes: Vec<String>,
        #[command(flatten)]
        shape: ShapeArgs,
    },
    /// Make a pool in empty directories
    #[command(after_help = "\
Examples:
  detfs init /mnt/disk{1..6}/tank
  detfs init --parity 3 --config /etc/detfs/tank.toml")]
    Init {
        #[command(flatten)]
        shape: ShapeArgs,
        /// One directory on each disk
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        disks: Vec<PathBuf>,
    },
    /// Mount a pool, and go into the background once the mount answers
    #[command(
        override_usage = "detfs mount [OPTIONS] DIR... MOUNTPOINT\n       detfs mount [OPTIONS] --config FILE",
        after_help = "\
Mount options:
  ro, rw, salvage, accept_minority, allow_other, noatime, strictatime, nodiratime,
  suid, dev, noexec, nosymfollow, sync, dirsync, context=LABEL,
  cache_size=64M, grace=5s, spare_after=30min, disk_timeout=30s, scrub_every=monthly,
  rate_limit=none, alert_command=COMMAND, fsname=NAME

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
    /// Unmount, and wait until everything is durable and the pool is released
    #[command(alias = "umount", after_help = "Examples:\n  detfs unmount /srv/tank")]
    Unmount {
        /// Where the pool is mounted
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: Option<PathBuf>,
    },
    /// Show the state of the pool and its disks, and what to do next
    #[command(after_help = "\
Examples:
  detfs status /srv/tank
  detfs status --json /mnt/disk*/tank
  detfs status --prometheus --config /etc/detfs/tank.toml")]
    Status {
        /// Print metrics for node_exporter's textfile collector
        #[arg(long, conflicts_with = "json")]
        prometheus: bool,
        #[command(flatten)]
        target: TargetArgs,
    },
    /// Rebuild all that is missing, and wait
    #[command(
        after_help = "Examples:\n  detfs repair /srv/tank\n  detfs repair --json /mnt/disk{1..6}/tank"
    )]
    Repair(TargetArgs),
    /// Verify every byte, heal what is wrong, and wait
    #[command(
        after_help = "Examples:\n  detfs scrub /srv/tank\n  detfs scrub -o rate_limit=50M /mnt/disk{1..6}/tank"
    )]
    Scrub(TargetArgs),
    /// Add a disk, and spread the data over it
    #[command(
        override_usage = "detfs add [OPTIONS] MOUNTPOINT DIR",
        after_help = "Examples:\n  detfs add /srv/tank /mnt/disk7/tank"
    )]
    Add(ChangeArgs),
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
    /// Change parity, mode or width, for new data at once and for old data in the background
    #[command(
        override_usage = "detfs convert [OPTIONS] MOUNTPOINT",
        after_help = "Examples:\n  detfs convert --parity 3 /srv/tank\n  detfs convert --no-wait --width 8 --mode 3 /srv/tank"
    )]
    Convert {
        #[command(flatten)]
        shape: ShapeArgs,
        #[command(flatten)]
        change: ChangeArgs,
    },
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
}

impl From<ShapeArgs> for Shape {
    fn from(ShapeArgs { parity, mode, width }: ShapeArgs) -> Self {
        Self { parity, mode, width }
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
