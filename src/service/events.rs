//! Turns changes of state into events, and reports each once, to the listener and the history.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use super::report::{DiskState, Event, RepairTraffic};
use crate::backend::printable;
use crate::disk::{Disk, DiskId, Disks};
use crate::maintenance::SharedStatus;
use crate::meta::InodeId;
use crate::size::size;
use crate::stripe::Traffic;

pub(super) type Listener = Box<dyn Fn(Event) + Send + Sync>;

/// The listener, and the state that it was last told of.
#[derive(Default)]
pub(super) struct Events {
    pub(super) listener: Option<Listener>,
    /// Each member's disk, or `None` if it was reported as lost.
    disks: BTreeMap<DiskId, Option<Weak<Disk>>>,
    damaged: BTreeSet<InodeId>,
    traffic: Traffic,
}

impl RepairTraffic {
    pub(super) fn between(before: Traffic, after: Traffic) -> Self {
        Self {
            bytes_rebuilt: after.rebuilt - before.rebuilt,
            bytes_collected: after.collected - before.collected,
            bytes_read: after.read - before.read,
            bytes_read_reed_solomon: after.reed_solomon - before.reed_solomon,
            read_runs: after.runs - before.runs,
        }
    }
}

impl Events {
    fn tell(&self, shared: &SharedStatus, event: Event) {
        let message = match &event {
            Event::DiskLost { path, state } => format!("{path} is {}", state.word()),
            Event::DiskReturned { path } => format!("{path} is back in service"),
            Event::RepairFinished { traffic } if traffic.bytes_rebuilt == 0 => {
                "a repair brought the index of a disk up to date".into()
            }
            Event::RepairFinished { traffic } => format!(
                "a repair rebuilt {} and read {}",
                size(traffic.bytes_rebuilt),
                size(traffic.bytes_read)
            ),
            Event::DataDamaged { files } => what_is_damaged(files),
        };
        shared.note(event.name(), message);
        if let Some(listener) = &self.listener {
            listener(event);
        }
    }

    pub(super) fn note_disks(&mut self, shared: &SharedStatus, disks: &Disks) {
        for member in disks.members() {
            let (id, path) = (member.id, printable(&member.path));
            let serving =
                member.disk.as_ref().filter(|_| member.absence.is_none()).map(Arc::downgrade);
            // A disk that was just added has not been lost, though it is not in service yet.
            if !self.disks.contains_key(&id)
                && member.disk.as_ref().is_some_and(|disk| disk.is_candidate())
            {
                continue;
            }
            let before = self.disks.insert(id, serving.clone());
            // It may have gone and come back between two looks.
            let replaced =
                matches!((&before, &serving), (Some(Some(old)), Some(new)) if !old.ptr_eq(new));
            if replaced || (serving.is_none() && !matches!(before, Some(None))) {
                self.tell(
                    shared,
                    Event::DiskLost {
                        path: path.clone(),
                        state: member
                            .absence
                            .as_ref()
                            .map_or(DiskState::Missing, DiskState::of_absent),
                    },
                );
            }
            if replaced || (serving.is_some() && matches!(before, Some(None))) {
                log::info!("disk {path} is back in service");
                self.tell(shared, Event::DiskReturned { path });
            }
        }
    }

    /// Reports newly damaged files. While `counting`, the list is still growing, so only its first
    /// entries are reported and the rest wait until it is complete.
    pub(super) fn note_damage(&mut self, shared: &SharedStatus, counting: bool) {
        if counting && !self.damaged.is_empty() {
            return;
        }
        let findings = shared.findings.lock();
        // Damaged metadata is entered under the root's inode, which is never a damaged file.
        let damaged: BTreeSet<InodeId> = findings
            .damaged
            .iter()
            .copied()
            .chain(findings.metadata_damaged.then_some(InodeId::ROOT))
            .collect();
        drop(findings);
        if !damaged.is_subset(&self.damaged) {
            let files = shared.damaged_files();
            log::error!("{}; see `detfs status`", what_is_damaged(&files));
            self.tell(shared, Event::DataDamaged { files });
        }
        self.damaged = damaged;
    }

    /// To be called when no repair is under way. `caught_up` is whether an index was rebuilt.
    pub(super) fn note_repair_end(&mut self, shared: &SharedStatus, now: Traffic, caught_up: bool) {
        let traffic = RepairTraffic::between(self.traffic, now);
        if caught_up || traffic.bytes_rebuilt > 0 {
            log::info!(
                "repair done: {} bytes rebuilt from {} read",
                traffic.bytes_rebuilt,
                traffic.bytes_read
            );
            self.traffic = now;
            self.tell(shared, Event::RepairFinished { traffic });
        }
    }
}

/// With no file to name, it is the metadata.
fn what_is_damaged(files: &[String]) -> String {
    match files.len() {
        0 => "the metadata is damaged".into(),
        count => format!("data is damaged; files affected: {count}"),
    }
}
