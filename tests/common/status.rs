//! Reading the JSON that `detfs status` prints.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::rig::Rig;

pub(crate) fn number(json: &Value) -> u64 {
    json.as_u64().unwrap_or_else(|| panic!("{json} is no count"))
}

pub(crate) fn rebuilt(status: &Value) -> u64 {
    number(&status["repaired"]["bytes_rebuilt"])
}

fn find_disk<'a>(status: &'a Value, path: &Path) -> Option<&'a Value> {
    let mut disks = status["disks"].as_array().unwrap().iter();
    disks.find(|disk| disk["path"] == path.to_str().unwrap())
}

/// What a status says of the disk at a path, which must be a member.
pub(crate) fn disk_at<'a>(status: &'a Value, path: &Path) -> &'a Value {
    find_disk(status, path).unwrap_or_else(|| panic!("{path:?} is not in {status:#}"))
}

/// The state of the disk at a path, or `None` if the pool has no disk there.
pub(crate) fn disk_state<'a>(status: &'a Value, path: &Path) -> Option<&'a str> {
    find_disk(status, path)?["state"].as_str()
}

/// The errors of all kinds that are counted against each disk.
pub(crate) fn errors(rig: &Rig) -> Vec<u64> {
    let status = rig.status();
    let sum = |disk: &PathBuf| {
        let counts = disk_at(&status, disk)["errors"].as_object().unwrap();
        counts.values().map(number).sum()
    };
    rig.disks.iter().map(sum).collect()
}

pub(crate) fn wait_disk(rig: &Rig, disk: usize, state: &str) -> Value {
    rig.wait_status(&format!("disk {disk} is {state}"), |status| {
        disk_at(status, &rig.disks[disk])["state"] == state
    })
}

/// A status's advice, joined.
pub(crate) fn advice(status: &Value) -> String {
    let lines = status["advice"].as_array().unwrap().iter();
    lines.map(|line| line.as_str().unwrap()).collect::<Vec<_>>().join("\n")
}
