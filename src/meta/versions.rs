//! Keeps the records that snapshots have, beside the live ones.
//!
//! The first change to a record after a snapshot saves the old value for that snapshot. A snapshot
//! has the first value saved for it or for a later one, and otherwise the live one. Every
//! transaction saves what it must as it ends, so no operation can forget to.
//!
//! A saved value that equals the next is dropped, so that short-lived names leave nothing behind.
//! Inodes are the exception: theirs show which files have changed, and which may have saved extents.

use super::key::{self, KeyPart, Record};
use super::records::{Inode, InodeId};
use super::snapshots::{Moment, RecordKey, SavedFor, SnapshotId, Timeline, saved_table};
use super::view::{Transaction, View, decode_entry, undecodable};
use crate::error::{Error, Result};

/// The bytes of a record, or `None` if there is no such record.
type Value = Option<Box<[u8]>>;

/// It sorts after the first byte of any number in a key.
const PAST_NUMBERS: u8 = u8::MAX;

/// What the keys of all of a record's saved values begin with.
fn saved_prefix(key: &[u8]) -> Vec<u8> {
    let mut saved = key.to_vec();
    saved[0] = saved_table(key[0]).expect("only such records are looked for in snapshots");
    saved
}

fn saved_key(key: &[u8], snapshot: SnapshotId) -> Vec<u8> {
    let mut saved = saved_prefix(key);
    snapshot.put(&mut saved);
    saved
}

fn past_saved(key: &[u8]) -> Vec<u8> {
    let mut saved = saved_prefix(key);
    saved.push(PAST_NUMBERS);
    saved
}

fn parse_saved(saved: &[u8]) -> Result<Value> {
    match saved {
        [0] => Ok(None),
        [1, value @ ..] => Ok(Some(value.into())),
        _ => Err(undecodable::<SavedFor>()),
    }
}

/// Whether a snapshot may have a record of this key.
fn may_have(moment: Moment, key: &[u8]) -> bool {
    key.split_first().is_some_and(|(table, mut parts)| {
        saved_table(*table).is_some()
            && InodeId::take(&mut parts).is_some_and(|id| id <= moment.last_inode)
    })
}

impl View<'_> {
    /// It is read from the index only once.
    pub(crate) fn timeline(&self) -> Result<Timeline> {
        if let Some(timeline) = self.state.timeline.get() {
            return Ok(*timeline);
        }
        let timeline = self.get(&())?.unwrap_or_default();
        Ok(*self.state.timeline.get_or_init(|| timeline))
    }

    /// Goes on without a timeline that cannot be read. Only for a pool that is not written.
    pub(crate) fn forgo_timeline(&self) {
        self.state.timeline.get_or_init(Timeline::default);
    }

    fn live_value(&self, key: &[u8]) -> Result<Value> {
        self.find(&self.overlays(), key, |value| Ok(value.into()))
    }

    /// The value that is saved for just this snapshot.
    fn saved_value(&self, key: &[u8], snapshot: SnapshotId) -> Result<Option<Value>> {
        self.find(&self.overlays(), &saved_key(key, snapshot), parse_saved)
    }

    /// The first value that is saved for this snapshot or a later one, or else the live one.
    fn value_from(&self, key: &[u8], snapshot: SnapshotId) -> Result<Value> {
        let (first, last) = (saved_key(key, snapshot), past_saved(key));
        let saved = self.scan_bytes(&first, &last, 1, |_, saved| parse_saved(saved))?.pop();
        saved.map_or_else(|| self.live_value(key), Ok)
    }

    pub(super) fn value_at(&self, key: &[u8], moment: Moment) -> Result<Value> {
        if may_have(moment, key) { self.value_from(key, moment.snapshot) } else { Ok(None) }
    }

    /// The first `limit` records that a snapshot has between two keys.
    pub(super) fn scan_at<R: Record>(
        &self,
        (first, last): (&[u8], &[u8]),
        limit: usize,
        moment: Moment,
    ) -> Result<Vec<(R::Key, R)>> {
        let next_live = |from: &[u8]| -> Result<Option<Vec<u8>>> {
            Ok(self.scan_bytes(from, last, 1, |key, _| Ok(key.to_vec()))?.pop())
        };
        let live_key_of = |saved: &[u8], _: &[u8]| {
            let mut parts = saved.get(1..).unwrap_or_default();
            R::Key::take(&mut parts).map(|key| key::encode::<R>(&key)).ok_or_else(undecodable::<R>)
        };
        let next_saved = |from: &[u8]| -> Result<Option<Vec<u8>>> {
            Ok(self.scan_bytes(from, &past_saved(last), 1, live_key_of)?.pop())
        };
        let (mut live, mut saved) = (next_live(first)?, next_saved(&saved_prefix(first))?);
        let mut found = Vec::new();
        while found.len() < limit
            && let Some(key) = live.iter().chain(&saved).min().cloned()
            && may_have(moment, &key)
        {
            let value = self.value_from(&key, moment.snapshot)?;
            found.extend(value.map(|value| decode_entry::<R>(&key, &value)).transpose()?);
            if live.as_ref() == Some(&key) {
                live = next_live(&[key.as_slice(), &[0]].concat())?;
            }
            if saved.as_ref() == Some(&key) {
                saved = next_saved(&past_saved(&key))?;
                // Only a key that is not in its shortest form could be found again.
                if saved.as_ref().is_some_and(|next| *next <= key) {
                    return Err(undecodable::<R>());
                }
            }
        }
        Ok(found)
    }
}

impl Transaction<'_> {
    /// The only way to change the timeline, since its copy in memory must follow.
    pub(crate) fn edit_timeline<T>(&mut self, edit: impl FnOnce(&mut Timeline) -> T) -> Result<T> {
        let old = self.view().timeline()?;
        let mut new = old;
        let result = edit(&mut new);
        if new != old {
            self.put(&(), &new);
            self.old_timeline.get_or_insert(old);
            self.state.timeline = new.into();
        }
        Ok(result)
    }

    /// Whether a record has been changed that snapshots keep.
    pub(crate) fn has_changed_files(&self) -> bool {
        self.undo.iter().any(|(key, _)| saved_table(key[0]).is_some())
    }

    /// Saves what the changes so far have replaced, if a snapshot has it. Returns whether this
    /// transaction has saved anything.
    pub(crate) fn save_versions(&mut self) -> Result<bool> {
        if self.examined < self.undo.len()
            && self.has_changed_files()
            && let Some(keeper) = self.view().timeline()?.keeper()
        {
            let changes = self.undo[self.examined..].iter();
            let mut changes: Vec<_> =
                changes.filter(|(key, _)| may_have(keeper, key)).cloned().collect();
            // Of several changes to one record, the first has the value from before.
            changes.sort_by(|one, other| one.0.cmp(&other.0));
            changes.dedup_by(|later, first| later.0 == first.0);
            for (key, replaced) in changes {
                let view = self.view();
                let saved = view.saved_value(&key, keeper.snapshot)?;
                let is_saved = saved.is_some();
                let value = match saved.or(replaced.map(|replaced| replaced.value)) {
                    Some(value) => value,
                    None => view.find(&view.overlays()[1..], &key, |value| Ok(value.into()))?,
                };
                self.keep(&key, keeper.snapshot, value, is_saved)?;
            }
        }
        self.examined = self.undo.len();
        Ok(self.has_saved)
    }

    /// Saves an inode for just this snapshot, as extents that are saved for it require. The live
    /// inode must not have been changed in this transaction yet.
    pub(crate) fn save_inode(&mut self, id: InodeId, snapshot: SnapshotId) -> Result<()> {
        let key = key::encode::<Inode>(&id);
        if self.view().saved_value(&key, snapshot)?.is_none() {
            self.keep(&key, snapshot, self.view().value_from(&key, snapshot)?, false)?;
        }
        Ok(())
    }

    /// Takes a saved record from a snapshot, and gives it to the one before if that needs it.
    pub(crate) fn pass_on(
        &mut self,
        RecordKey(key): &RecordKey,
        from: SnapshotId,
        heir: Option<Moment>,
    ) -> Result<()> {
        let is_sound = key.first().is_some_and(|table| saved_table(*table).is_some());
        let value = if is_sound { self.view().saved_value(key, from)? } else { None };
        let value = value.ok_or(Error::Miscount("a saved record that is listed and absent"))?;
        self.drop_saved(key, from);
        let Some(heir) = heir.filter(|heir| may_have(*heir, key)) else { return Ok(()) };
        let own = self.view().saved_value(key, heir.snapshot)?;
        let is_saved = own.is_some();
        self.keep(key, heir.snapshot, own.unwrap_or(value), is_saved)
    }

    /// Makes a live record what it is in a snapshot.
    pub(crate) fn restore<R: Record>(&mut self, key: &R::Key, moment: Moment) -> Result<()> {
        let key = key::encode::<R>(key);
        let value = self.view().value_at(&key, moment)?;
        if value != self.view().live_value(&key)? {
            self.set(key, value);
        }
        Ok(())
    }

    /// Sees to it that a snapshot has this value, which `is_saved` for it already or not.
    fn keep(
        &mut self,
        key: &[u8],
        snapshot: SnapshotId,
        value: Value,
        is_saved: bool,
    ) -> Result<()> {
        let is_needed =
            key[0] == Inode::TABLE || value != self.view().value_from(key, snapshot.next())?;
        if is_needed && !is_saved {
            let saved = value.map_or(vec![0], |value| [&[1], &*value].concat());
            self.set(saved_key(key, snapshot), Some(saved.into()));
            self.put(&(snapshot, RecordKey(key.to_vec())), &SavedFor);
            self.has_saved = true;
        } else if is_saved && !is_needed {
            self.drop_saved(key, snapshot);
        }
        Ok(())
    }

    fn drop_saved(&mut self, key: &[u8], snapshot: SnapshotId) {
        self.set(saved_key(key, snapshot), None);
        self.delete::<SavedFor>(&(snapshot, RecordKey(key.to_vec())));
    }
}
