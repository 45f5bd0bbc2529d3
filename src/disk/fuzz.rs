//! Feeds arbitrary bytes to the parser of labels.

use super::format::{FORMAT_VERSION, Label, MAGIC, names};
use crate::checksum::Place;
use crate::crypto::{Constant, Cost, NewKey, Secret, Wrapping};

/// Returns whether the bytes made a label.
pub(crate) fn label(bytes: &[u8]) -> bool {
    names::parse_shards(&String::from_utf8_lossy(bytes));
    let bare = Label::parse(bytes, None).is_ok();
    let wrapped = |version: u32| {
        let mut wrapped = [MAGIC.as_slice(), &[0; 8], &version.to_le_bytes(), bytes].concat();
        Place::TOP.stamp(&mut wrapped[MAGIC.len()..]);
        Label::parse(&wrapped, None).ok()
    };
    let Some(mut label) = (1..=FORMAT_VERSION).find_map(wrapped) else {
        return bare;
    };
    let mut roster = label.roster.clone();
    roster.learn_from(&label.roster);
    roster.descends_from(label.disk, label.roster.active);

    let keys = Constant::keys(label.roster.pool.0);
    if label.roster.wrapping.is_none() {
        let plain = label.to_bytes(None);
        assert_eq!(Label::parse(&plain, None).as_ref(), Ok(&label));
        assert!(Label::parse(&plain, Some(&keys)).is_err(), "a label passed without a MAC");
        let new = NewKey { secret: Secret::new(vec![1]), is_from_file: true, cost: Cost::LEAST };
        label.roster.wrapping = Wrapping::new(&keys, &new, &Constant).ok();
    }
    let mut signed = label.to_bytes(Some(&keys));
    assert_eq!(Label::parse(&signed, Some(&keys)).as_ref(), Ok(&label));
    let at = signed.len() - 1 - Place::TOP.checksum(bytes) as usize % (signed.len() - 16);
    signed[at] ^= 1;
    Place::TOP.stamp(&mut signed[MAGIC.len()..]);
    let forged = Label::parse(&signed, Some(&keys));
    assert!(
        !forged.is_ok_and(|forged| forged.roster.pool == label.roster.pool),
        "a forgery passed"
    );
    true
}
