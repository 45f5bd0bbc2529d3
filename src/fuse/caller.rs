//! What a request does not say about its caller.

use fuser::Request;

const CAP_FOWNER: u32 = 3;
const CAP_FSETID: u32 = 4;
const CAP_SYS_ADMIN: u32 = 21;

/// A line of the caller's status in /proc, after its key.
fn status_field(request: &Request, key: &str) -> Option<String> {
    let status = std::fs::read(format!("/proc/{}/status", request.pid())).ok()?;
    String::from_utf8_lossy(&status)
        .lines()
        .find_map(|line| Some(line.strip_prefix(key)?.trim().to_owned()))
}

fn is_capable(request: &Request, capability: u32) -> bool {
    // Only root's capabilities count: anybody can have them in a user namespace of their own.
    let held = || u64::from_str_radix(&status_field(request, "CapEff:")?, 16).ok();
    request.uid() == Some(0) && held().is_none_or(|held| held >> capability & 1 == 1)
}

/// Whether a file of this group may keep its set-group-ID bit through the caller's change.
pub(super) fn is_in_group(request: &Request, gid: u32) -> bool {
    let listed = || {
        status_field(request, "Groups:")
            .is_some_and(|groups| groups.split_whitespace().any(|group| group.parse() == Ok(gid)))
    };
    request.gid() == Some(gid) || is_capable(request, CAP_FSETID) || listed()
}

/// Whether the caller may change the mode of a file of this owner.
pub(super) fn is_owner(request: &Request, uid: u32) -> bool {
    request.uid() == Some(uid) || is_capable(request, CAP_FOWNER)
}

/// Whether the caller may see the names of `trusted.` attributes.
pub(super) fn is_trusted(request: &Request) -> bool {
    is_capable(request, CAP_SYS_ADMIN)
}
