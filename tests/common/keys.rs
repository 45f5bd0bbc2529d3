//! Key files, for encrypted pools.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::rig::Rig;

/// What every key file of the tests begins with.
pub(crate) const SECRET: &str = "correct horse battery";

/// Makes a key file beside the disks, whose content depends on its name. Returns its path.
pub(crate) fn key_file(rig: &Rig, name: &str) -> String {
    let file = rig.top.join(name);
    fs::write(&file, format!("{SECRET} {name}\n")).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
    file.to_str().unwrap().into()
}
