//! Compares the shards that disks really hold with the stripes' records. Shards that are gone, or
//! are listed with the wrong size, are marked missing, and files that no record names are deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::situation::Situation;
use super::unfinished_shards::UnfinishedShards;
use crate::backend::{Pending, is_shortage};
use crate::disk::{Disk, DiskId, Sign};
use crate::error::{Error, Result};
use crate::stripe::{Folder, ShardName, Store, Stripe, StripeId};
use crate::volume::Volume;

/// Lists folders or shards on several disks at once. A disk whose listing fails is set aside, and
/// is surveyed again when it returns. A read-only pool cannot set disks aside, so there the disk is
/// taken to hold nothing.
pub(super) fn listings<'a, T>(
    volume: &Volume,
    disks: &'a [Arc<Disk>],
    list: impl Fn(&Arc<Disk>) -> Pending<BTreeSet<T>>,
) -> Result<Vec<(&'a Arc<Disk>, BTreeSet<T>)>> {
    let shortages = volume.disks().shortages().mark();
    let started: Vec<_> = disks.iter().map(|disk| (disk, list(disk))).collect();
    let finish = |(disk, pending): (&'a Arc<Disk>, Pending<BTreeSet<T>>)| match pending.wait() {
        Ok(names) => Some((disk, names)),
        Err(error) if is_shortage(&error) => None,
        Err(error) => {
            disk.set_aside_after(&error, format!("its shards cannot be listed: {error}"));
            (!volume.disks().is_writable()).then(|| (disk, BTreeSet::new()))
        }
    };
    let listed = started.into_iter().filter_map(finish).collect();
    shortages.check().map_err(|error| Error::io("cannot list the shards", error))?;
    Ok(listed)
}

/// Returns the stripes of one shard folder, with the shards that the `surveyed` disks lack marked
/// as missing. Deletes stray files, and adds to `with_strays` the disks where some must stay for
/// now.
pub(super) fn survey(
    volume: &Volume,
    situation: &Situation,
    folder: Folder,
    surveyed: &[Arc<Disk>],
    with_strays: &mut BTreeSet<DiskId>,
    unfinished: &mut UnfinishedShards,
) -> Result<Vec<Stripe>> {
    // The order matters: horizon, then records, then files. A stripe has its files before its
    // record, so a recorded shard that is not listed is really gone. And a listed file below the
    // horizon belongs to a stripe that had been opened already, so `sweep` can tell if it is in
    // use.
    let (horizon, finished) = (
        volume.appender().horizon(),
        *folder.stripes().end() < volume.appender().oldest_unsealed(),
    );
    let mut stripes = volume.stripes(folder.stripes(), usize::MAX)?;
    for (disk, listed) in listings(volume, surveyed, |disk| Store::list_shards(disk, folder))? {
        let mut sizes: BTreeMap<ShardName, Option<u64>> = listed.into_iter().collect();
        let mut gone = Vec::new();
        for stripe in &mut stripes {
            let Some(node) = stripe.record.disks.iter().position(|id| *id == disk.id) else {
                continue;
            };
            let is_there = (sizes.remove(&stripe.shard_name(node)))
                .is_some_and(|size| size.is_none_or(|size| size == stripe.file_bytes()));
            match (is_there, stripe.record.missing.contains(node)) {
                (true, true) => {}
                (false, true) => unfinished.look_into(volume, disk.id),
                (true, false) => unfinished.note_present(volume, disk.id, stripe.id),
                (false, false) => {
                    unfinished.look_into(volume, disk.id);
                    stripe.record.missing.insert(node);
                    gone.push((stripe.id, node));
                }
            }
        }
        let names: BTreeSet<ShardName> = sizes.into_keys().collect();
        // A stripe that was freed after its record was read has rightly lost its shards.
        let mut lost = Vec::new();
        for (id, node) in gone {
            lost.extend(volume.stripe(id)?.map(|_| (id, node)));
        }
        if !lost.is_empty() && !disk.is_blank() {
            disk.doubt(Sign::ShardsGone);
            let count = if volume.disks().is_writable() { lost.len() as u64 } else { 0 };
            disk.blame_for_gone_shards(count);
        }
        if volume.disks().is_writable() {
            volume.mark_missing(&lost)?;
        }
        // Without a majority of the disks the metadata may be out of date, and a file that looks
        // stray may belong to a newer stripe.
        if volume.disks().is_writable() && volume.disks().has_majority(Disk::is_in_service) {
            if sweep(volume, situation, disk, names, horizon)? {
                with_strays.insert(disk.id);
            }
            if finished && stripes.is_empty() {
                Store::delete_folder(disk, folder);
            }
        } else if !names.is_empty() {
            with_strays.insert(disk.id);
        }
    }
    Ok(stripes)
}

/// Deletes the `strays`, the shard files that the records do not place on this disk, unless they
/// may still be needed. Returns whether any was kept for a sealed stripe.
fn sweep(
    volume: &Volume,
    situation: &Situation,
    disk: &Disk,
    strays: BTreeSet<ShardName>,
    horizon: StripeId,
) -> Result<bool> {
    let (mut unwanted, mut kept) = (Vec::new(), false);
    for shard in
        strays.into_iter().filter(|shard| !volume.appender().may_be_staged(*shard, horizon))
    {
        // The record is read again, as the stripe may have been sealed since. A spare copy of a
        // shard is kept for as long as its stripe is short of any.
        let wanted = |stripe: &Stripe| {
            let node = stripe.nodes().find(|&node| stripe.shard_name(node) == shard);
            node.is_some_and(|node| {
                stripe.record.disks[node] == disk.id
                    || stripe.record.damaged
                    || situation.lost(stripe).count() > 0
            })
        };
        if volume.stripe(shard.stripe)?.iter().any(wanted) {
            kept = true;
        } else {
            unwanted.push((disk.id, shard));
        }
    }
    if !unwanted.is_empty() {
        volume.reclaimer().queue_deletes(unwanted);
        volume.free_stripes()?;
    }
    Ok(kept)
}
