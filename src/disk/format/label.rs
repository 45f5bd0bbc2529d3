//! The label: which pool a directory belongs to, which disk it is, and what the pool looks like.
//!
//! The envelope (magic, checksum, version) is the same in every format version, so that a newer
//! pool is told apart from a damaged one. The two copies are overwritten in place, one after the
//! other, so a power cut leaves at least one.

use std::io;

use serde::{Deserialize, Serialize};

use super::ids::DiskId;
use super::roster::{DiskKind, MEMBERS_MAX, Member, Roster};
use super::{format_1, names};
use crate::backend::{Directory, Open, PAGE_BYTES};
use crate::checksum::Place;
use crate::code::Layout;
use crate::crypto::{Keys, MAC_BYTES, Purpose, Wrapping};
use crate::encoding::{self, RECORD_LIMIT_BYTES};

/// The version that is written. Every earlier one is read.
pub(in crate::disk) const FORMAT_VERSION: u32 = 2;
/// The index may hold snapshots and forwarding files, which any writer must keep right.
const SNAPSHOTS: u64 = 1;
const COMPRESSED: u64 = 1 << 1;
const ENCRYPTED: u64 = 1 << 2;
/// New stripes get the ring layout.
const RING: u64 = 1 << 3;
/// Some member is a metadata-only disk.
const METADATA_ONLY: u64 = 1 << 4;
/// One bit for each feature that a reader must know.
const KNOWN_FEATURES: u64 = SNAPSHOTS | COMPRESSED | ENCRYPTED | RING | METADATA_ONLY;
pub(in crate::disk) const MAGIC: &[u8; 8] = b"detfs\0\r\n";
/// The MAC covers all from the version on.
const VERSION_AT: usize = MAGIC.len() + 8;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::disk) struct Label {
    pub(in crate::disk) disk: DiskId,
    pub(in crate::disk) roster: Roster,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::disk) enum BadLabel {
    Damaged,
    Newer(Newer),
}

/// What a label of a later detfs has that this one does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::disk) enum Newer {
    Version(u32),
    Features(u64),
}

impl Label {
    pub(in crate::disk) fn to_bytes(&self, keys: Option<&Keys>) -> Vec<u8> {
        let mut bytes = [MAGIC.as_slice(), &[0; 8], &FORMAT_VERSION.to_le_bytes()].concat();
        let metadata_only: Vec<DiskId> =
            self.roster.of_kind(DiskKind::MetadataOnly).map(|member| member.id).collect();
        let features = SNAPSHOTS
            | (RING * u64::from(self.roster.geometry.layout() == Layout::Ring))
            | (METADATA_ONLY * u64::from(!metadata_only.is_empty()))
            | (COMPRESSED * u64::from(self.roster.compressed))
            | (ENCRYPTED * u64::from(keys.is_some()));
        encoding::encode_into(&(features, self), &mut bytes);
        if !metadata_only.is_empty() {
            encoding::encode_into(&(metadata_only, &self.roster.quick_disks), &mut bytes);
        }
        assert_eq!(keys.is_some(), self.roster.wrapping.is_some(), "keys and wrapping go together");
        if let Some((keys, wrapping)) = keys.zip(self.roster.wrapping) {
            encoding::encode_into(&wrapping, &mut bytes);
            bytes.extend(keys.mac(Purpose::Label, &[&bytes[VERSION_AT..]]));
        }
        Place::TOP.stamp(&mut bytes[MAGIC.len()..]);
        bytes
    }

    /// With `keys`, a label of their pool must be authentic. Any other label is taken at its word.
    pub(in crate::disk) fn parse(bytes: &[u8], keys: Option<&Keys>) -> Result<Self, BadLabel> {
        let verified = bytes.strip_prefix(MAGIC).and_then(|rest| Place::TOP.verify(rest));
        let (version, mut body) =
            verified.and_then(<[u8]>::split_first_chunk).ok_or(BadLabel::Damaged)?;
        let label = match u32::from_le_bytes(*version) {
            1 => format_1::decode_label(body).map(|(disk, roster)| Self { disk, roster }),
            FORMAT_VERSION => match encoding::decode_next::<u64>(&mut body) {
                Some(features) if features & !KNOWN_FEATURES != 0 => {
                    return Err(BadLabel::Newer(Newer::Features(features)));
                }
                features => features.and_then(|features| Self::decode(features, body)),
            },
            version => return Err(BadLabel::Newer(Newer::Version(version))),
        };
        let is_authentic = |label: &Self| {
            keys.filter(|keys| keys.pool == label.roster.pool.0).is_none_or(|keys| {
                let signed = bytes[VERSION_AT..].split_last_chunk::<MAC_BYTES>();
                label.roster.wrapping.is_some()
                    && signed.is_some_and(|(text, mac)| keys.verify(Purpose::Label, &[text], mac))
            })
        };
        label.filter(Self::is_sound).filter(is_authentic).ok_or(BadLabel::Damaged)
    }

    fn decode(features: u64, mut body: &[u8]) -> Option<Self> {
        let mut label: Self = encoding::decode_next(&mut body)?;
        if features & RING != 0 {
            label.roster.geometry = label.roster.geometry.with_layout(Layout::Ring).ok()?;
        }
        if features & METADATA_ONLY != 0 {
            let (metadata_only, quick): (Vec<DiskId>, _) = encoding::decode_next(&mut body)?;
            for id in metadata_only {
                label.roster.member_mut(id)?.kind = DiskKind::MetadataOnly;
            }
            label.roster.quick_disks = quick;
        }
        if features & ENCRYPTED != 0 {
            let wrapping = encoding::decode_next(&mut body).filter(Wrapping::is_sound)?;
            (label.roster.wrapping, body) = (Some(wrapping), body.get(MAC_BYTES..)?);
        }
        label.roster.compressed = features & COMPRESSED != 0;
        body.is_empty().then_some(label)
    }

    fn is_sound(&self) -> bool {
        let roster = &self.roster;
        let is_metadata_only = |member: &Member| member.kind == DiskKind::MetadataOnly;
        // A pool at the limit has one member more while a disk is being replaced.
        roster.members.len() <= MEMBERS_MAX + 1
            && roster.members.is_sorted_by(|one, next| one.id < next.id)
            && roster.member(self.disk).is_some()
            && roster.history.is_sorted()
            && roster.quick_disks.is_sorted_by(|one, next| one < next)
            && roster.quick_disks.iter().all(|id| roster.member(*id).is_some_and(is_metadata_only))
    }

    /// Reads one copy. A copy that is gone is as damaged as one that is wrong.
    pub(in crate::disk) fn read(
        directory: &dyn Directory,
        name: &str,
        keys: Option<&Keys>,
    ) -> io::Result<Result<Self, BadLabel>> {
        let file = match directory.open(name, Open::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Err(BadLabel::Damaged));
            }
            other => other?,
        };
        file.drop_cache()?;
        let mut bytes = vec![0; file.size()?.min(RECORD_LIMIT_BYTES as u64) as usize];
        let length = file.read_at(&mut bytes, 0)?;
        Ok(Self::parse(&bytes[..length], keys))
    }

    pub(in crate::disk) fn write(
        &self,
        directory: &dyn Directory,
        keys: Option<&Keys>,
    ) -> io::Result<()> {
        let bytes = self.to_bytes(keys);
        // Overwrite a bad copy first, so that a power cut cannot tear the only good one.
        let mut order = names::LABELS;
        if !matches!(Self::read(directory, order[1], keys), Ok(Ok(_))) {
            order.reverse();
        }
        for name in order {
            let file = directory.open(name, Open::Write)?;
            // Pad the write to the end of its page: a partial write to an unreadable sector fails,
            // while a whole one replaces it.
            let end = file.size()?.min(bytes.len().next_multiple_of(PAGE_BYTES) as u64) as usize;
            file.write_at(&[&bytes, &vec![0; end.saturating_sub(bytes.len())]], 0)?;
            file.resize(bytes.len() as u64)?;
            file.sync()?;
        }
        Ok(())
    }
}
