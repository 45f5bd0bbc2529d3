//! What a request does not say about its caller.

use fuser::Request;

const CAP_FOWNER: u32 = 3;
const CAP_FSETID: u32 = 4;
const CAP_SYS_ADMIN: u32 = 21;

/// What a request does say about its caller.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    pid: u32,
    uid: Option<u32>,
    gid: Option<u32>,
}

pub(super) fn of(request: &Request) -> Caller {
    Caller { pid: request.pid(), uid: request.uid(), gid: request.gid() }
}

/// A line of the caller's status in /proc, after its key.
fn status_field(caller: Caller, key: &str) -> Option<String> {
    let status = std::fs::read(format!("/proc/{}/status", caller.pid)).ok()?;
    String::from_utf8_lossy(&status)
        .lines()
        .find_map(|line| Some(line.strip_prefix(key)?.trim().to_owned()))
}

fn is_capable(caller: Caller, capability: u32) -> bool {
    // Only root's capabilities count: anybody can have them in a user namespace of their own.
    let held = || u64::from_str_radix(&status_field(caller, "CapEff:")?, 16).ok();
    caller.uid == Some(0) && held().is_none_or(|held| held >> capability & 1 == 1)
}

/// Whether a file of this group may keep its set-group-ID bit through the caller's change.
pub(super) fn is_in_group(caller: Caller, gid: u32) -> bool {
    let listed = || {
        status_field(caller, "Groups:")
            .is_some_and(|groups| groups.split_whitespace().any(|group| group.parse() == Ok(gid)))
    };
    caller.gid == Some(gid) || is_capable(caller, CAP_FSETID) || listed()
}

/// Whether the caller may change the mode of a file of this owner.
pub(super) fn is_owner(caller: Caller, uid: u32) -> bool {
    caller.uid == Some(uid) || is_capable(caller, CAP_FOWNER)
}

/// Whether the caller may see the names of `trusted.` attributes.
pub(super) fn is_trusted(caller: Caller) -> bool {
    is_capable(caller, CAP_SYS_ADMIN)
}
