//! The arguments of the `snapshot` commands.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Subcommand, ValueHint};

/// It is generic over the arguments that open a pool, which all commands share.
#[derive(Subcommand)]
pub(super) enum SnapshotCommand<Open: clap::Args> {
    /// Take a snapshot of the whole pool
    #[command(
        override_usage = "detfs snapshot create [OPTIONS] MOUNTPOINT [NAME]",
        after_help = "\
Without NAME it is named by the time in UTC. Its files are then under
MOUNTPOINT/.snapshots/NAME, which no listing of MOUNTPOINT shows.

Examples:
  detfs snapshot create /srv/tank
  detfs snapshot create /srv/tank before-upgrade"
    )]
    Create {
        /// As in the usage line; --config stands for MOUNTPOINT
        #[arg(value_name = "WORD", value_hint = ValueHint::DirPath)]
        words: Vec<OsString>,
    },
    /// List the snapshots, and what deleting each would free
    #[command(after_help = "\
FREES counts what only that snapshot holds. What several share is freed with
the last of them.

Examples:
  detfs snapshot list /srv/tank")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        open: Open,
        /// Where the pool is mounted, or the directories of one that is not
        #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::DirPath)]
        paths: Vec<PathBuf>,
    },
    /// Delete snapshots: all that are named, or none
    #[command(
        override_usage = "detfs snapshot delete [OPTIONS] MOUNTPOINT NAME...",
        after_help = "Examples:\n  detfs snapshot delete /srv/tank before-upgrade"
    )]
    Delete {
        /// As in the usage line; --config stands for MOUNTPOINT
        #[arg(value_name = "WORD", value_hint = ValueHint::DirPath)]
        words: Vec<OsString>,
    },
    /// Show what was added, removed, changed and renamed
    #[command(
        override_usage = "detfs snapshot diff [OPTIONS] MOUNTPOINT OLD [NEW]",
        after_help = "\
Without NEW, compares the snapshot OLD with the live files.

Examples:
  detfs snapshot diff /srv/tank monday
  detfs snapshot diff --json /srv/tank monday tuesday"
    )]
    Diff {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// As in the usage line; --config stands for MOUNTPOINT
        #[arg(value_name = "WORD", value_hint = ValueHint::DirPath)]
        words: Vec<OsString>,
    },
    /// Return a pool that is not mounted to a snapshot
    #[command(after_help = "\
The present state is first kept as a snapshot, and none is deleted. To get
only some files back, copy them out of MOUNTPOINT/.snapshots/NAME instead.

Examples:
  detfs snapshot rollback monday /mnt/disk{1..6}/tank
  detfs snapshot rollback monday --config /etc/detfs/tank.toml")]
    Rollback {
        #[command(flatten)]
        open: Open,
        /// The snapshot to return to
        #[arg(value_hint = ValueHint::Other)]
        name: String,
        /// The pool's directories in any order
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
        disks: Vec<PathBuf>,
    },
}
