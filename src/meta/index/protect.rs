//! A page of the index as it is stored: its checksum and, in an encrypted pool, its encryption.
//!
//! There the checksum is a MAC. It names the very version of the page, so that an older one does not
//! pass although it is authentic. Bitmaps tell only which pages are used, and are not encrypted.

use super::page::{CAPACITY_BYTES, INDEX_PAGE_BYTES, PageNumber, Pointer, page_place};
use crate::crypto::{Fresh, Keys, Purpose, SEED_BYTES, Seed, TAG_BYTES};
use crate::disk::Disks;
use crate::error::Result;

/// An encrypted page ends with its seed and its tag.
const TRAILER_BYTES: usize = SEED_BYTES + TAG_BYTES;
const TEXT_BYTES: usize = INDEX_PAGE_BYTES - TRAILER_BYTES;

/// How many bytes of entries a page holds.
pub(crate) fn capacity_bytes(disks: &Disks) -> usize {
    CAPACITY_BYTES - if disks.keys.is_some() { TRAILER_BYTES } else { 0 }
}

pub(super) fn checksum(disks: &Disks, page: PageNumber, stored: &[u8]) -> u64 {
    let Some(keys) = &disks.keys else { return page_place(disks.pool, page).checksum(stored) };
    let mac = keys.mac(Purpose::Pointer, &[&page.0.to_le_bytes(), stored]);
    u64::from_le_bytes(std::array::from_fn(|at| mac[at]))
}

/// The bytes to write for a page, and the pointer to them.
pub(crate) fn store(disks: &Disks, page: PageNumber, plain: &[u8]) -> Result<(Pointer, Vec<u8>)> {
    let stored = match disks.keys.as_ref().filter(|_| page.holds_entries()) {
        Some(keys) => encrypt(keys, Fresh::draw(&*disks.machine)?, page, plain),
        None => plain.to_vec(),
    };
    Ok((Pointer { page, checksum: checksum(disks, page, &stored) }, stored))
}

pub(crate) fn encrypt(keys: &Keys, fresh: Fresh, page: PageNumber, plain: &[u8]) -> Vec<u8> {
    let mut text = Vec::with_capacity(INDEX_PAGE_BYTES);
    text.extend(&plain[..TEXT_BYTES]);
    let seed = keys.seed(fresh, Purpose::IndexPage, &[], &text);
    let cipher = keys.cipher(Purpose::IndexPage, &page.0.to_le_bytes(), seed);
    let tag = cipher.encrypt((0, 0), &[], &mut text);
    text.extend([seed.0, tag].as_flattened());
    text
}

/// The plain bytes of a page of the tree, if it is authentic.
pub(crate) fn decrypt(keys: &Keys, page: PageNumber, mut stored: Vec<u8>) -> Option<Vec<u8>> {
    let (text, trailer) = stored.split_at_mut_checked(TEXT_BYTES)?;
    let (seed, tag) = trailer.split_first_chunk()?;
    let cipher = keys.cipher(Purpose::IndexPage, &page.0.to_le_bytes(), Seed(*seed));
    cipher.decrypt((0, 0), &[], text, tag).then(|| {
        stored.truncate(TEXT_BYTES);
        stored
    })
}
