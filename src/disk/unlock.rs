//! Gets the keys of a pool that is being opened. Does no I/O on its disks.
//!
//! Until the keys are there no label can be authenticated. So one label is enough to show that the
//! pool is encrypted, and no number of them can deny it.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::format::{Epoch, PoolId, Roster};
use crate::crypto::{KeySource, Keys, Secret, Wrapping};
use crate::error::{Error, Result};

/// What the labels of one of the pool's disks say of its key.
pub(super) struct Claim<'a> {
    pub(super) disk: String,
    pub(super) has_label: bool,
    /// Each with the active epoch of its label.
    pub(super) wrappings: &'a [(Wrapping, Epoch)],
}

pub(super) struct Unlocked {
    pub(super) keys: Arc<Keys>,
    secret: Secret,
    /// Whether the secret opens each wrapping that was tried, since trying is slow.
    tried: BTreeMap<Wrapping, bool>,
}

fn names<'a>(claims: impl Iterator<Item = &'a Claim<'a>>) -> String {
    claims.map(|claim| claim.disk.as_str()).collect::<Vec<_>>().join(", ")
}

/// `None` for a pool that is not encrypted.
pub(super) fn unlock(
    pool: PoolId,
    claims: &[Claim<'_>],
    source: Option<&dyn KeySource>,
) -> Result<Option<Unlocked>> {
    let mut counts: BTreeMap<Wrapping, usize> = BTreeMap::new();
    for (wrapping, _) in claims.iter().flat_map(|claim| claim.wrappings) {
        *counts.entry(*wrapping).or_default() += 1;
    }
    let is_denied = claims.iter().any(|claim| claim.has_label && claim.wrappings.is_empty());
    if counts.is_empty() && is_denied && source.is_some_and(KeySource::expects_encryption) {
        return Err(Error::Key(format!(
            "pool {pool} is not encrypted, though a key or `encrypted` was given: check that these are the right disks, or leave that out"
        )));
    } else if counts.is_empty() {
        return Ok(None);
    }
    let refusal = |error| match error {
        Error::Key(why) if is_denied => Error::Key(format!(
            "{why} (only {} say so: if it is not encrypted, leave those out)",
            names(claims.iter().filter(|claim| !claim.wrappings.is_empty()))
        )),
        other => other,
    };
    let source = source
        .ok_or_else(|| refusal(Error::Key(format!("pool {pool} is encrypted: give its key"))))?;
    let may_be_passphrase = counts.keys().any(|wrapping| !wrapping.is_from_file);
    let secret = source.secret(&pool.to_string(), may_be_passphrase).map_err(refusal)?;

    let (mut wrappings, mut tried) = (Vec::from_iter(counts), BTreeMap::new());
    wrappings.sort_by_key(|(_, count)| Reverse(*count));
    for (wrapping, _) in wrappings {
        let keys = wrapping.open(pool.0, &secret)?;
        tried.insert(wrapping, keys.is_some());
        if let Some(keys) = keys {
            return Ok(Some(Unlocked { keys: Arc::new(keys), secret, tried }));
        }
    }
    Err(refusal(wrong_key(pool)))
}

pub(crate) fn wrong_key(pool: PoolId) -> Error {
    Error::Key(format!("wrong passphrase or key file for pool {pool}"))
}

/// Gives the roster a wrapping of its active epoch that the secret opens. So a mount never undoes a
/// change of the key, whatever old disks are there. `claims` must be authentic by now.
pub(super) fn choose_wrapping(
    unlocked: Option<Unlocked>,
    claims: &[Claim<'_>],
    roster: &mut Roster,
    salvage: bool,
) -> Result<Option<Arc<Keys>>> {
    let Some(Unlocked { keys, secret, mut tried }) = unlocked else {
        // The label of a disk that the user did not name is seen only now.
        return match names(claims.iter().filter(|claim| !claim.wrappings.is_empty())) {
            none if none.is_empty() => Ok(None),
            disks => Err(Error::Key(format!(
                "the label on {disks} says that pool {} is encrypted, and the others do not: name that disk too, or move it away",
                roster.pool
            ))),
        };
    };
    // Salvage writes nothing, and any key that reads the data will do.
    if salvage {
        return Ok(Some(keys));
    }
    let active = roster.active;
    let copies = claims.iter().flat_map(|claim| claim.wrappings);
    for &(wrapping, _) in copies.filter(|(_, epoch)| *epoch == active) {
        let opens = match tried.get(&wrapping) {
            Some(opens) => *opens,
            None => wrapping.open(keys.pool, &secret)?.is_some(),
        };
        tried.insert(wrapping, opens);
        if opens {
            roster.wrapping = Some(wrapping);
            return Ok(Some(keys));
        }
    }
    let newer =
        claims.iter().filter(|claim| claim.wrappings.iter().any(|(_, epoch)| *epoch == active));
    Err(Error::Key(format!(
        "this key was replaced: give the newer one, which is on {}",
        names(newer)
    )))
}
