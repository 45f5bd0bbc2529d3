//! Words the way out for disks that were written apart from the others.
//!
//! A side is given up by deleting its metadata. That is advised only if the rest can stand alone,
//! since otherwise it may be all the metadata that the pool has.

use super::format::Roster;
use super::listed::Probe;
use super::set::Disks;
use crate::backend::is_url;
use crate::error::Error;

const KEEP_ALL: &str = "Delete nothing: too few other disks are here to stand without these. Bring back the rest, or mount these without the others";

/// How to make disks forget their history, given their printable paths.
pub(crate) fn how_to_give_up(names: &[impl AsRef<str>]) -> &'static str {
    let buckets = names.iter().filter(|name| is_url(name.as_ref().as_ref())).count();
    if buckets == 0 {
        "delete detfs.index, detfs.journal.* and detfs.label.* there"
    } else if buckets == names.len() {
        "delete the objects under detfs.meta/ and detfs.bulk/ there"
    } else {
        "delete detfs.index, detfs.journal.* and detfs.label.* in each directory, and the objects under detfs.meta/ and detfs.bulk/ in each bucket"
    }
}

fn give_up(names: &[String]) -> String {
    format!(
        "To give up the side of {}, {}, but do not empty them, since the other side may need their shards; the next mount may then need --accept-minority",
        names.join(", "),
        how_to_give_up(names)
    )
}

/// How to give up the disks named `lost`, if the rest are enough for the side that has `roster`.
pub(super) fn offer(probes: &[Probe], roster: &Roster, lost: &[String]) -> Option<String> {
    let stays = |id| {
        probes.iter().any(|it| it.disk_of(roster.pool) == Some(id) && !lost.contains(&it.name()))
    };
    let lacking = roster.voters().filter(|member| !stays(member.id)).count();
    (lacking <= roster.losses_allowed()).then(|| give_up(lost))
}

/// Joins the offers that could be made, or says that there is none.
pub(super) fn way_out(offers: impl IntoIterator<Item = Option<String>>) -> String {
    let offers: Vec<String> = offers.into_iter().flatten().collect();
    if offers.is_empty() { KEEP_ALL.into() } else { offers.join(". Or else: ") }
}

/// The error for disks, given by name, whose index was written apart from the pool.
pub(crate) fn written_apart(disks: &Disks, names: &[String]) -> Error {
    let stands = disks.require_quorum(|disk| !names.contains(&disk.name())).is_ok();
    Error::Refused(format!(
        "the pool's history has diverged: the index on {} was written apart from the other disks; mount with -o ro,salvage to see the newer side. {}",
        names.join(", "),
        way_out([stands.then(|| give_up(names))])
    ))
}
