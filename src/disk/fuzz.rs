//! Feeds arbitrary bytes to the parser of labels.

use super::format::{FORMAT_VERSION, Label, MAGIC, names};
use crate::checksum::Place;

/// Returns whether the bytes made a label.
pub(crate) fn label(bytes: &[u8]) -> bool {
    names::parse_shards(&String::from_utf8_lossy(bytes));
    let bare = Label::parse(bytes).is_ok();
    let wrapped = |version: u32| {
        let mut wrapped = [MAGIC.as_slice(), &[0; 8], &version.to_le_bytes(), bytes].concat();
        Place::TOP.stamp(&mut wrapped[MAGIC.len()..]);
        Label::parse(&wrapped).ok()
    };
    let Some(label) = (1..=FORMAT_VERSION).find_map(wrapped) else {
        return bare;
    };
    let mut roster = label.roster.clone();
    roster.learn_from(&label.roster);
    roster.descends_from(label.disk, label.roster.active);
    assert_eq!(Label::parse(&label.to_bytes()), Ok(label));
    true
}
