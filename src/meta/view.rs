//! Reading and changing records, through the overlay and the index as if they were one.

use std::ops::{Bound, RangeInclusive};
use std::sync::Arc;

use super::index::{Mirrors, Tree};
use super::journal::Item;
use super::key;
use super::key::Record;
use super::overlay::{Change, Changes, Overlay};
use crate::encoding;
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct State {
    pub(super) active: Overlay,
    /// Older changes, while a checkpoint writes them.
    pub(super) frozen: Arc<Changes>,
    pub(super) tree: Tree,
    pub(super) sequence: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    state: &'a State,
    mirrors: &'a Mirrors,
}

fn undecodable<R: Record>() -> Error {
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
        Self { state, mirrors }
    }

    /// The changes that are not in the index yet, the newer set first.
    fn overlays(&self) -> [&'a Changes; 2] {
        [&self.state.active.changes, &self.state.frozen]
    }

    pub(crate) fn get<R: Record>(&self, key: &R::Key) -> Result<Option<R>> {
        let key = key::encode::<R>(key);
        if let Some(change) = self.overlays().iter().find_map(|changes| changes.get(key.as_slice()))
        {
            return change.value.as_deref().map(decode_value).transpose();
        }
        let found = self.state.tree.last_within(self.mirrors, Bound::Included(&key))?;
        found
            .filter(|entry| entry.key() == key)
            .map(|entry| decode_value(entry.value()))
            .transpose()
    }

    /// The first `limit` records in a range, ascending.
    pub(crate) fn scan<R: Record>(
        &self,
        range: RangeInclusive<R::Key>,
        limit: usize,
    ) -> Result<Vec<(R::Key, R)>> {
        let (first, last) = (key::encode::<R>(range.start()), key::encode::<R>(range.end()));
        let mut found = Vec::new();
        if first > last {
            return Ok(found);
        }
        let bounds = (Bound::Included(first.as_slice()), Bound::Included(last.as_slice()));
        let mut overlays =
            self.overlays().map(|changes| changes.range::<[u8], _>(bounds).peekable());
        let mut cursor = self.state.tree.cursor(self.mirrors, &first, &last);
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
                        change
                            .value
                            .as_deref()
                            .map(|value| decode_entry(key, value))
                            .transpose()?,
                    );
                }
                (_, stored) => {
                    found.extend(
                        stored
                            .map(|stored| decode_entry(stored.key(), stored.value()))
                            .transpose()?,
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
    state: &'a mut State,
    mirrors: &'a Mirrors,
    undo: Vec<(Vec<u8>, Option<Change>)>,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(state: &'a mut State, mirrors: &'a Mirrors) -> Self {
        Self { state, mirrors, undo: Vec::new() }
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

    fn set(&mut self, key: Vec<u8>, value: Option<Box<[u8]>>) {
        debug_assert!(Item::Change(&key, value.as_deref()).is_sound(), "too large to replay");
        let old = self.state.active.set(&key, value);
        self.undo.push((key, old));
    }

    pub(super) fn finish(self, keep: bool) {
        if keep {
            self.state.sequence += u64::from(!self.undo.is_empty());
            return;
        }
        for (key, old) in self.undo.into_iter().rev() {
            self.state.active.restore(&key, old);
        }
    }
}
