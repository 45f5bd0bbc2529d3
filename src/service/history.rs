//! The pool's history, as commands and the daemon add to it and read it.

use super::handle::Service;
use super::report::HistoryLine;
use crate::error::Result;
use crate::meta::HistoryEntry;

impl Service {
    /// Adds an entry, which is stored with the pool's next change.
    pub(crate) fn note(&self, event: &str, message: impl Into<String>) {
        self.shared.note(event, message);
    }

    /// The making of the pool, and then the entries that are kept, oldest first.
    pub(crate) fn history(&self) -> Result<Vec<HistoryLine>> {
        let created = HistoryEntry {
            time: self.volume.upkeep()?.created,
            event: "created".into(),
            message: format!("made the pool {}", self.volume.disks().pool),
        };
        let line = |HistoryEntry { time, event, message }| HistoryLine {
            time: time.seconds.max(0) as u64,
            event,
            message,
        };
        let entries = self.shared.history.entries(&self.volume)?;
        Ok([created].into_iter().chain(entries).map(line).collect())
    }
}
