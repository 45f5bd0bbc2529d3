//! What users ask for, and doing it to a volume.

use std::fmt;

use fastrand::Rng;

use crate::error::{Error, Result};
use crate::meta::{FileOffset, InodeId};
use crate::volume::{Allocate, Changes, NewFile, Replace, SetXattr, Volume};

/// A directory, and a name in it.
pub(super) type Place = (InodeId, Vec<u8>);

#[derive(Clone)]
pub(super) struct Data(pub(super) Vec<u8>);

/// Data that compresses repeats itself after so many bytes.
pub(super) const PERIOD: usize = 23;

impl Data {
    /// Noise, about half of whose runs repeat their first bytes, so that they compress.
    pub(super) fn random(random: &mut Rng, length: usize) -> Self {
        const RUN_BYTES: usize = 1500;
        let mut bytes = vec![0; length];
        random.fill(&mut bytes);
        for run in bytes.chunks_mut(RUN_BYTES).filter(|run| run[0] % 2 == 0) {
            (PERIOD..run.len()).for_each(|at| run[at] = run[at - PERIOD]);
        }
        Self(bytes)
    }
}

impl fmt::Debug for Data {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(to, "{} bytes", self.0.len())
    }
}

#[derive(Clone, Debug)]
pub(super) enum Operation {
    /// With a mode, and a link's target.
    Make(Place, u32, Vec<u8>),
    Link(InodeId, Place),
    /// With whether it is meant to be a directory.
    Remove(Place, bool),
    Rename(Place, Place, Replace),
    /// A rename that leaves a whiteout under the old name.
    Whiteout(Place, Place, Replace),
    Write(InodeId, usize, Data),
    Truncate(InodeId, usize),
    Punch(InodeId, usize, usize),
    Share((InodeId, usize), (InodeId, usize), usize),
    SetOwner(InodeId, u32),
    SetXattr(InodeId, Vec<u8>, Option<Data>),
    TakeSnapshot(String),
    DeleteSnapshot(String),
    /// With the name under which the present state is kept.
    RollBack(String, String),
    Open(InodeId),
    Release(InodeId),
}

/// Up to `most`, and as often small as large.
pub(super) fn skewed(random: &mut Rng, most: usize) -> usize {
    let bound = most >> random.u32(..=most.max(1).ilog2()).min(random.u32(..16));
    random.usize(1..=bound.max(1))
}

impl Operation {
    /// Whether it needs room, so that a full pool may refuse it.
    pub(super) fn grows(&self) -> bool {
        use Operation::*;
        matches!(
            self,
            Make(..)
                | Link(..)
                | Whiteout(..)
                | TakeSnapshot(_)
                | RollBack(..)
                | Write(..)
                | Share(..)
                | SetXattr(_, _, Some(_))
        )
    }

    /// Returns what `Tree::after` takes as the answer.
    pub(super) fn perform(&self, volume: &Volume) -> Result<u64> {
        let at = |offset: &usize| FileOffset(*offset as u64);
        let change = |id: &InodeId, changes| volume.set_attributes(*id, changes).map(drop);
        match self {
            Self::Make((parent, name), mode, target) => {
                let new = NewFile { mode: *mode, target, ..NewFile::default() };
                let id = volume.make(*parent, Some(name), new)?.id;
                volume.forget(id, 1);
                return Ok(id.0);
            }
            Self::Link(id, (parent, name)) => volume.forget(volume.link(*id, *parent, name)?.id, 1),
            Self::Remove((parent, name), directory) => volume.remove(*parent, name, *directory)?,
            Self::Rename(from, to, how) => volume.rename((from.0, &from.1), (to.0, &to.1), *how)?,
            Self::Whiteout(from, to, how) => {
                let (from, to) = ((from.0, &*from.1), (to.0, &*to.1));
                let whiteout = volume.rename_with_whiteout(from, to, *how, (0, 0))?;
                return Ok(whiteout.map_or(u64::MAX, |id| id.0));
            }
            Self::Write(id, offset, data) => {
                return Ok(volume.write(*id, at(offset), &data.0, None)? as u64);
            }
            Self::Truncate(id, size) => {
                let changes = Changes { size: Some(*size as u64), ..Changes::default() };
                change(id, changes)?
            }
            Self::Punch(id, offset, length) => {
                let how = Allocate { punch: true, keep_size: true };
                volume.allocate(*id, at(offset), *length as u64, how)?
            }
            Self::Share(from, to, length) => {
                return volume.share((from.0, at(&from.1)), (to.0, at(&to.1)), *length as u64);
            }
            Self::SetOwner(id, uid) => {
                let changes = Changes { uid: Some(*uid), ..Changes::default() };
                change(id, changes)?
            }
            Self::SetXattr(id, name, Some(value)) => {
                volume.set_xattr(*id, name, &value.0, SetXattr::Either, &|_| true)?
            }
            Self::SetXattr(id, name, None) => volume.remove_xattr(*id, name)?,
            Self::TakeSnapshot(name) => {
                return Ok(volume.take_snapshot(Some(name), None)?.moment.snapshot.0.into());
            }
            Self::DeleteSnapshot(name) => {
                // A rollback that is under way may need it.
                while let Err(error) = volume.delete_snapshots(&[name]) {
                    if !matches!(error, Error::Refused(_)) || !volume.continue_rollback()? {
                        return Err(error);
                    }
                }
            }
            Self::RollBack(name, keep_as) => {
                return Ok(volume.begin_rollback(name, Some(keep_as))?.moment.snapshot.0.into());
            }
            Self::Open(id) => volume.lookup(*id, b".").map(|_| ())?,
            Self::Release(id) => volume.forget(*id, 1),
        }
        Ok(u64::MAX)
    }
}
