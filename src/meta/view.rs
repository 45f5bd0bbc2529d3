//! Reading and changing records, through the overlay and the index as if they were one.

use std::ops::{Bound, RangeInclusive};
use std::sync::{Arc, OnceLock};

use super::index::{Mirrors, Tree};
use super::journal::Item;
use super::key;
use super::key::Record;
use super::overlay::{Change, Changes, Overlay};
use super::snapshots::{Moment, Timeline, saved_table};
use crate::encoding;
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct State {
    pub(super) active: Overlay,
    /// Older changes, while a checkpoint writes them.
    pub(super) frozen: Arc<Changes>,
    pub(super) tree: Tree,
    pub(super) sequence: u64,
    /// A copy of that record, once it has been read.
    pub(super) timeline: OnceLock<Timeline>,
}

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(super) state: &'a State,
    mirrors: &'a Mirrors,
    /// The snapshot whose inodes, entries and attributes it shows in place of the live ones.
    moment: Option<Moment>,
}

pub(super) fn undecodable<R: Record>() -> Error {
    Error::Unreadable(format!(
        "a record of table {} makes no sense: the metadata is damaged",
        R::TABLE
    ))
}

fn decode_value<R: Record>(value: &[u8]) -> Result<R> {
    encoding::decode(value).filter(R::is_sound).ok_or_else(undecodable::<R>)
}

pub(super) fn decode_entry<R: Record>(key: &[u8], value: &[u8]) -> Result<(R::Key, R)> {
    Ok((key::decode::<R>(key).ok_or_else(undecodable::<R>)?, decode_value(value)?))
}

impl<'a> View<'a> {
    pub(super) fn new(state: &'a State, mirrors: &'a Mirrors) -> Self {
        Self { state, mirrors, moment: None }
    }

    /// The view of a snapshot, or with `None` of the live files.
    pub(crate) fn as_of(&self, moment: Option<Moment>) -> Self {
        Self { moment, ..*self }
    }

    pub(crate) fn moment(&self) -> Option<Moment> {
        self.moment
    }

    fn moment_of<R: Record>(&self) -> Option<Moment> {
        self.moment.filter(|_| saved_table(R::TABLE).is_some())
    }

    /// The changes that are not in the index yet, the newer set first.
    pub(super) fn overlays(&self) -> [&'a Changes; 2] {
        [&self.state.active.changes, &self.state.frozen]
    }

    pub(crate) fn get<R: Record>(&self, key: &R::Key) -> Result<Option<R>> {
        let key = key::encode::<R>(key);
        match self.moment_of::<R>() {
            Some(moment) => self.value_at(&key, moment)?.as_deref().map(decode_value).transpose(),
            None => self.find(&self.overlays(), &key, decode_value),
        }
    }

    /// Looks for a key in these overlays, and then in the index.
    pub(super) fn find<T>(
        &self,
        overlays: &[&Changes],
        key: &[u8],
        decode: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(change) = overlays.iter().find_map(|changes| changes.get(key)) {
            return change.value.as_deref().map(decode).transpose();
        }
        let found = self.state.tree.last_within(self.mirrors, Bound::Included(key))?;
        found.filter(|entry| entry.key() == key).map(|entry| decode(entry.value())).transpose()
    }

    /// The first `limit` records in a range, ascending.
    pub(crate) fn scan<R: Record>(
        &self,
        range: RangeInclusive<R::Key>,
        limit: usize,
    ) -> Result<Vec<(R::Key, R)>> {
        let (first, last) = (key::encode::<R>(range.start()), key::encode::<R>(range.end()));
        match self.moment_of::<R>() {
            Some(moment) => self.scan_at::<R>((&first, &last), limit, moment),
            None => self.scan_bytes(&first, &last, limit, decode_entry::<R>),
        }
    }

    /// Like `scan`, for the live records between two keys. `decode` is given each key and value.
    pub(super) fn scan_bytes<T>(
        &self,
        first: &[u8],
        last: &[u8],
        limit: usize,
        decode: impl Fn(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        if first > last {
            return Ok(found);
        }
        let bounds = (Bound::Included(first), Bound::Included(last));
        let mut overlays =
            self.overlays().map(|changes| changes.range::<[u8], _>(bounds).peekable());
        let mut cursor = self.state.tree.cursor(self.mirrors, first, last);
        while found.len() < limit {
            let changed = overlays
                .iter_mut()
                .filter_map(|changes| changes.peek().copied())
                .min_by_key(|(key, _)| *key);
            match (changed, cursor.peek()?) {
                (None, None) => break,
                (Some((key, change)), stored)
                    if stored.as_ref().is_none_or(|stored| **key <= *stored.key()) =>
                {
                    if stored.is_some_and(|stored| **key == *stored.key()) {
                        cursor.advance();
                    }
                    for changes in &mut overlays {
                        changes.next_if(|(other, _)| *other == key);
                    }
                    found.extend(
                        change.value.as_deref().map(|value| decode(key, value)).transpose()?,
                    );
                }
                (_, stored) => {
                    found.extend(
                        stored.map(|stored| decode(stored.key(), stored.value())).transpose()?,
                    );
                    cursor.advance();
                }
            }
        }
        Ok(found)
    }

    pub(crate) fn first<R: Record>(
        &self,
        range: RangeInclusive<R::Key>,
    ) -> Result<Option<(R::Key, R)>> {
        Ok(self.scan(range, 1)?.pop())
    }

    /// The last record in a range.
    pub(crate) fn last<R: Record>(
        &self,
        range: RangeInclusive<R::Key>,
    ) -> Result<Option<(R::Key, R)>> {
        let (first, last) = (key::encode::<R>(range.start()), key::encode::<R>(range.end()));
        debug_assert!(self.moment_of::<R>().is_none(), "snapshots are not searched backward");
        let mut end = Bound::Included(last.as_slice());
        loop {
            // Of equal keys `max_by_key` takes the later, so the newest overlay must come last.
            let overlays = self.overlays().into_iter().rev();
            let changed = overlays
                .filter_map(|changes| changes.range::<[u8], _>((Bound::Unbounded, end)).next_back())
                .max_by_key(|(key, _)| *key);
            let changed = changed.filter(|(key, _)| ***key >= *first);
            let stored = self
                .state
                .tree
                .last_within(self.mirrors, end)?
                .filter(|stored| *stored.key() >= *first);
            match changed
                .filter(|(key, _)| stored.as_ref().is_none_or(|stored| ***key >= *stored.key()))
            {
                Some((key, Change { value: None, .. })) => end = Bound::Excluded(key),
                Some((key, Change { value: Some(value), .. })) => {
                    return decode_entry(key, value).map(Some);
                }
                None => {
                    return stored
                        .map(|stored| decode_entry(stored.key(), stored.value()))
                        .transpose();
                }
            }
        }
    }
}

/// Changes that take effect together. Its view shows them as they are made.
pub(crate) struct Transaction<'a> {
    pub(super) state: &'a mut State,
    mirrors: &'a Mirrors,
    pub(super) undo: Vec<(Vec<u8>, Option<Change>)>,
    /// What the timeline was, if it has been changed.
    pub(super) old_timeline: Option<Timeline>,
    /// How many changes of `undo` have had what they replace saved for snapshots.
    pub(super) examined: usize,
    pub(super) has_saved: bool,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(state: &'a mut State, mirrors: &'a Mirrors) -> Self {
        Self { state, mirrors, undo: Vec::new(), old_timeline: None, examined: 0, has_saved: false }
    }

    pub(crate) fn count_changes(&self) -> usize {
        self.undo.len()
    }

    pub(crate) fn view(&self) -> View<'_> {
        View::new(self.state, self.mirrors)
    }

    pub(crate) fn put<R: Record>(&mut self, key: &R::Key, record: &R) {
        self.set(key::encode::<R>(key), Some(encoding::encode(record).as_slice().into()));
    }

    pub(crate) fn delete<R: Record>(&mut self, key: &R::Key) {
        self.set(key::encode::<R>(key), None);
    }

    /// Like `delete`, for a record that seldom exists: if it does not, nothing is added to the
    /// journal.
    pub(crate) fn delete_if_there<R: Record>(&mut self, key: &R::Key) -> Result<()> {
        if self.view().get::<R>(key)?.is_some() {
            self.delete::<R>(key);
        }
        Ok(())
    }

    /// Changes a record, which starts as its default if there is none.
    pub(crate) fn modify<R: Record + Default, T>(
        &mut self,
        key: &R::Key,
        change: impl FnOnce(&mut R) -> T,
    ) -> Result<T> {
        let mut record = self.view().get(key)?.unwrap_or_default();
        let result = change(&mut record);
        self.put(key, &record);
        Ok(result)
    }

    pub(super) fn set(&mut self, key: Vec<u8>, value: Option<Box<[u8]>>) {
        debug_assert!(Item::Change(&key, value.as_deref()).is_sound(), "too large to replay");
        let old = self.state.active.set(&key, value);
        self.undo.push((key, old));
    }

    pub(super) fn finish(self, keep: bool) {
        if keep {
            self.state.sequence += u64::from(!self.undo.is_empty());
            return;
        }
        if let Some(timeline) = self.old_timeline {
            self.state.timeline = timeline.into();
        }
        for (key, old) in self.undo.into_iter().rev() {
            self.state.active.restore(&key, old);
        }
    }
}
