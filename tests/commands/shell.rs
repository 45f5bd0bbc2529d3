//! Running detfs as a user types it.

use serde_json::Value;

use crate::common::*;

/// Runs detfs in the rig's directory, with arguments that the shell expands. In what it prints, the
/// paths are made relative to that directory.
#[track_caller]
pub(crate) fn detfs(rig: &Rig, arguments: &str, code: i32) -> Ran {
    let script = format!("exec \"$0\" {arguments}");
    let ran = run(command("bash").args(["-c", &script, DETFS]).current_dir(&rig.top));
    assert_eq!(ran.code, code, "detfs {arguments}\n{}{}", ran.out, ran.err);
    let [out, err] = [ran.out, ran.err].map(|text| relative(rig, &text));
    Ran { code, out, err }
}

pub(crate) fn relative(rig: &Rig, text: &str) -> String {
    text.replace(&format!("{}/", rig.top.display()), "")
}

#[track_caller]
pub(crate) fn json(rig: &Rig, arguments: &str) -> Value {
    serde_json::from_str(&detfs(rig, arguments, 0).out).unwrap()
}

/// Runs a script that sees no other test's pool, with `detfs` on its path.
pub(crate) fn alone(rig: &Rig, script: &str) -> String {
    let setup = format!(
        "mkdir bin; cp '{DETFS}' bin; PATH=$PWD/bin:$PATH; export DETFS_STATE_DIR=$PWD/state"
    );
    relative(rig, &sandboxed(rig, &format!("{setup}\n{script}")))
}

#[track_caller]
pub(crate) fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in\n{text}");
    }
}
