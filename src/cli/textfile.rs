//! Writes a pool's metrics to a file for node_exporter, and says so there if the pool is stopped.
//!
//! A stopped pool is neither opened nor automounted, so its identity is not known. The two metrics
//! that are always written go by the name of its config file instead.

use std::ffi::OsString;
use std::path::Path;
use std::time::SystemTime;

use super::exit::DONE;
use super::target::Target;
use super::{config, metrics};
use crate::backend::printable;
use crate::daemon::mount_at;
use crate::error::{Error, Result};

pub(super) const FLAG: &str = "--write-metrics";

/// The arguments are the config file `NAME.toml`, and the folder to write `detfs-NAME.prom` to.
pub(super) fn run(arguments: &[OsString]) -> Result<u8> {
    let [config_file, folder] = arguments else {
        return Err(Error::Invalid(format!("{FLAG} takes a config file and an output folder")));
    };
    let (config_file, folder) = (Path::new(config_file), Path::new(folder));
    let name = config_file.file_stem().unwrap_or_default().to_string_lossy();
    let asked = ask_daemon(config_file);
    let mut lines = asked.as_ref().ok().cloned().flatten().unwrap_or_default();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    for (metric, help, value) in [
        ("up", "1 if the pool is mounted and its daemon answered.", u64::from(!lines.is_empty())),
        ("collected_timestamp_seconds", "When the pool's metrics were written.", now),
    ] {
        lines.push(format!("# HELP detfs_{metric} {help}"));
        lines.push(format!("# TYPE detfs_{metric} gauge"));
        lines.push(format!("detfs_{metric}{{{}}} {value}", &metrics::label("name", &name)[1..]));
    }
    // node_exporter must never see half a file.
    let [new, file] = ["new", "prom"].map(|ending| folder.join(format!("detfs-{name}.{ending}")));
    std::fs::create_dir_all(folder)
        .and_then(|()| std::fs::write(&new, lines.join("\n") + "\n"))
        .and_then(|()| std::fs::rename(&new, &file))
        .map_err(|error| Error::io(format!("cannot write {}", printable(&file)), error))?;
    asked.map(|_| DONE)
}

/// The pool's metrics, or `None` if it is not mounted.
fn ask_daemon(config_file: &Path) -> Result<Option<Vec<String>>> {
    let point = config::load(config_file)?.mountpoint.ok_or_else(|| {
        Error::Invalid(format!("{} names no mountpoint: add one", printable(config_file)))
    })?;
    let Some(mount) = mount_at(&point)? else {
        return Ok(None);
    };
    Ok(Some(metrics::describe(&Target::Mounted(mount).status()?, Some(&printable(&point)))))
}
