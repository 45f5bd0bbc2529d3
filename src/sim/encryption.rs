//! Encrypted pools: their key, forgery, and the search of what is written to them.

use std::sync::Arc;

use fastrand::Rng;

use super::file::Inode;
use super::operation::PERIOD;
use crate::backend::PAGE_BYTES;
use crate::checksum::Place;
use crate::crypto::{Cost, KeySource, NewKey, Secret};
use crate::disk::names;

pub(super) const PASSPHRASE: &str = "the first passphrase";
/// Where a label's fields begin that come after its pool's id. Forging the earlier ones makes
/// another pool's disk, or a newer format's.
pub(super) const LABEL_EPOCH_AT: usize = 31;

pub(super) fn new_key(passphrase: &str) -> NewKey {
    NewKey { secret: Secret::new(passphrase.into()), is_from_file: false, cost: Cost::LEAST }
}

pub(super) fn source(passphrase: &str) -> Option<Arc<dyn KeySource>> {
    Some(Arc::new(new_key(passphrase).secret))
}

/// Whether the bytes hold a long name, a link's target, an attribute or content as the simulator
/// makes them. All of those repeat themselves.
pub(super) fn shows_plain_text(bytes: &[u8]) -> bool {
    bytes.windows(PERIOD + 8).step_by(8).any(|window| {
        let start = &window[..8];
        start == &window[PERIOD..] && !start.contains(&0) && !start.contains(&0xff)
    })
}

/// Flips a bit in a file, and puts right the plain checksum that covers it, if there is one.
pub(super) fn forge(name: &str, file: &mut Inode, random: &mut Rng) {
    let mut bytes = vec![0; file.size()];
    file.read(&mut bytes, 0);
    let is_label = names::LABELS.contains(&name);
    let first = if is_label { LABEL_EPOCH_AT } else { 8 };
    let end = if name == names::INDEX && random.bool() { 2 * PAGE_BYTES } else { usize::MAX };
    let Some(at) = random.choice(first..end.min(bytes.len())) else { return };
    let page = at - at % PAGE_BYTES..bytes.len().min((at + 1).next_multiple_of(PAGE_BYTES));
    let stamped = match name {
        _ if is_label => 8..bytes.len(),
        _ if names::JOURNALS.contains(&name) => page,
        names::INDEX if at < 2 * PAGE_BYTES => page,
        _ => 0..bytes.len().min(64),
    };
    let covered = stamped.start + 8..stamped.end;
    let before = bytes.get(covered.clone()).map(|bytes| Place::TOP.checksum(bytes));
    bytes[at] ^= 1 << random.u8(..8);
    file.overwrite(&bytes[at..=at], at);
    if let Some((before, sum)) = before.zip(bytes[stamped.start..].first_chunk()) {
        let sum = u64::from_le_bytes(*sum) ^ before ^ Place::TOP.checksum(&bytes[covered]);
        file.overwrite(&sum.to_le_bytes(), stamped.start);
    }
    file.evict();
}
