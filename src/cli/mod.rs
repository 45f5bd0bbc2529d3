//! The command line: arguments, the config file, output for people and programs, exit codes.
//!
//! Results go to standard output and everything else to standard error. A failure is one line.
mod args;
mod change;
mod commands;
mod config;
mod create;
mod exit;
mod foreign;
mod generator;
mod helper;
mod history;
mod interrupt;
mod iostat;
mod key;
mod list;
#[cfg(test)]
mod manual;
mod metrics;
mod move_in;
mod options;
mod output;
mod page;
mod plan;
mod rebuild_plan;
mod set;
mod snapshot;
mod snapshot_args;
mod status;
mod stores;
mod target;
mod textfile;
mod units;
mod upkeep;
mod urls;
mod widths;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

use self::args::{Cli, Command, MountHelper};
use self::exit::{FAILED, USAGE};
use crate::backend::looks_like_url;
use crate::daemon::{helper_process, logging};
use crate::error::Error;

/// The whole `detfs` command. It takes over the process, and is not meant for other programs.
pub fn run() -> ExitCode {
    logging::abort_on_panic();
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let result = match arguments.get(1) {
        Some(first) if first == helper_process::FLAG => {
            return helper_process::main(&arguments[2..]);
        }
        Some(first) if first == generator::FLAG => {
            logging::init(false);
            generator::run(&arguments[2..])
        }
        Some(first) if first == textfile::FLAG => {
            logging::init(false);
            textfile::run(&arguments[2..])
        }
        Some(first) if first == "--umount-helper" && arguments.len() > 2 => {
            logging::init(false);
            crate::daemon::umount_and_wait(arguments[2].as_ref(), &arguments[3..])
        }
        Some(first) if first == helper::FLAG => {
            logging::init(true);
            helper::run(&MountHelper::parse_from(&arguments[1..]))
        }
        // mount.fuse3 passes no flag. Every source starts with a slash or a URL, and no command does.
        Some(first)
            if first.as_encoded_bytes().starts_with(b"/") || looks_like_url(first.as_ref()) =>
        {
            logging::init(true);
            helper::run(&MountHelper::parse_from(arguments))
        }
        // Before anything can quote a URL that holds a secret.
        _ if let Err(error) = urls::check_arguments(&arguments) => {
            logging::init(false);
            Err(error)
        }
        _ => {
            let Cli { config, command } = Cli::parse_from(arguments);
            logging::init(matches!(command, Command::Mount { .. }));
            commands::run(command, config.as_deref())
        }
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        log::error!("{error}");
        if matches!(error, Error::Invalid(_)) { USAGE } else { FAILED }
    }))
}
