//! All the disks of an open pool: the members, their paths, the quorum, and epochs.

mod buckets;
mod disks;
mod epoch;
mod features;
mod hard_links;
mod membership;
mod options;
mod quick;
mod quorum;
mod sharing;
mod slot;
mod status;
mod waking;

pub(crate) use disks::Disks;
pub(in crate::disk) use disks::State;
pub(crate) use options::OpenOptions;
pub(in crate::disk) use slot::{DiskSlot, Finding};
pub(crate) use status::{Absence, Foreign, MemberStatus};
