//! Feeds arbitrary bytes to the parser of labels.

use super::label::{FORMAT_VERSION, Label, MAGIC};
use super::names;
use crate::checksum::Place;

/// Returns whether the bytes made a label.
pub(crate) fn label(bytes: &[u8]) -> bool {
    names::parse_shards(&String::from_utf8_lossy(bytes));
    let bare = Label::parse(bytes).is_ok();
    let mut wrapped = [MAGIC.as_slice(), &[0; 8], &FORMAT_VERSION.to_le_bytes(), bytes].concat();
    Place::TOP.stamp(&mut wrapped[MAGIC.len()..]);
    let Ok(label) = Label::parse(&wrapped) else {
        return bare;
    };
    let mut roster = label.roster.clone();
    roster.learn_from(&label.roster);
    roster.descends_from(label.disk, label.roster.active);
    assert_eq!(Label::parse(&label.to_bytes()), Ok(label));
    true
}
