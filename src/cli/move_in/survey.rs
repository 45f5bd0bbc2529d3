//! Goes through a whole move on paper, to tell before anything is changed whether it fits.

use super::leftovers::Leftovers;
use super::order::{Order, Step};
use super::room::Room;
use super::sites::Sites;
use crate::backend::printable;
use crate::cli::page::{Page, plain};
use crate::cli::units::count;
use crate::error::{Error, Result};
use crate::size::size;

#[derive(Clone, Copy, Default)]
struct Tally {
    files: u64,
    bytes: u64,
}

pub(super) struct Survey {
    by_source: Vec<Tally>,
    /// What finds no room, and the first path of that.
    excess: Option<(Tally, String)>,
    linked_elsewhere: u64,
    pub(super) leftovers: Leftovers,
    free_before: u64,
    room_after: Room,
}

impl Survey {
    pub(super) fn take(sites: &Sites, mut room: Room) -> Self {
        let (mut order, free_before) = (Order::new(sites), room.free());
        let mut by_source = vec![Tally::default(); sites.sources.len()];
        let (mut excess, mut linked_elsewhere, mut leftovers) = (None, 0, Leftovers::default());
        while let Some(step) = order.next(&room) {
            let (Step::Move(group) | Step::NoRoom(group)) = &step else {
                match step {
                    Step::Leave(entry, why) => leftovers.add(sites, &entry, why),
                    _ => room.fill(0, 1),
                }
                continue;
            };
            let first = &group.names[0];
            group.names.iter().for_each(|name| by_source[name.source].files += 1);
            by_source[first.source].bytes += group.bytes;
            linked_elsewhere += u64::from(group.is_linked_elsewhere);
            if matches!(step, Step::Move(_)) {
                group.apply_to(&mut room, sites);
                continue;
            }
            let path = || printable(&sites.tree_of(first).path.join(&first.relative));
            let (tally, _) = excess.get_or_insert_with(|| (Tally::default(), path()));
            tally.files += group.names.len() as u64;
            tally.bytes += group.bytes;
        }
        Self { by_source, excess, linked_elsewhere, leftovers, free_before, room_after: room }
    }

    /// The data that the pool has to take.
    pub(super) fn bytes(&self) -> u64 {
        self.by_source.iter().map(|tally| tally.bytes).sum()
    }

    pub(super) fn require_fit(&self) -> Result<()> {
        let Some((excess, example)) = &self.excess else { return Ok(()) };
        Err(Error::Refused(format!(
            "it does not fit, so nothing was moved: {} of the {} would find no room ({}, such as {example}). The pool has {} free now, and would stop with {} free and {} the fullest disk. Free space there, add a disk, see `detfs plan` for a width or mode that holds more, or move fewer directories",
            size(excess.bytes),
            size(self.bytes()),
            count(excess.files, "file"),
            size(self.free_before),
            size(self.room_after.free()),
            self.room_after.fullest()
        )))
    }

    pub(super) fn describe(&self, page: &mut Page, sites: &Sites) {
        let mut rows = vec![plain(["SOURCE", "FILES", "DATA"])];
        for (source, tally) in sites.sources.iter().zip(&self.by_source) {
            rows.push(plain([
                printable(&source.tree.path),
                tally.files.to_string(),
                size(tally.bytes),
            ]));
        }
        page.table("<>>", &rows);
        page.line("");
        page.paragraph(&format!(
            "It fits: the pool takes {}, and will then have about {} free.",
            size(self.bytes()),
            size(self.room_after.free())
        ));
        if self.linked_elsewhere > 0 {
            page.paragraph(&format!(
                "Some hard links are not being moved, so they will no longer be linked to their files in the pool: {}.",
                count(self.linked_elsewhere, "file")
            ));
        }
    }
}
