//! Compares the shards that disks really hold with the stripes' records. Shards that are gone are
//! marked missing, and files that no record names are deleted.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::situation::Situation;
use super::unfinished_shards::UnfinishedShards;
use crate::backend::{Pending, is_shortage};
use crate::disk::{Disk, DiskId, Sign};
use crate::error::{Error, Result};
use crate::stripe::{Folder, ShardName, Store, Stripe, StripeId};
use crate::volume::Volume;

/// Lists something on several disks at once. A disk that cannot is set aside, and surveyed when it
/// returns; where nothing can be set aside, what it holds counts as gone.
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
            disk.set_aside(format!("its shards cannot be listed: {error}"));
            (!volume.disks().is_writable()).then(|| (disk, BTreeSet::new()))
        }
    };
    let listed = started.into_iter().filter_map(finish).collect();
    shortages.check().map_err(|error| Error::io("cannot list the shards", error))?;
    Ok(listed)
}

/// The stripes of a folder, as the surveyed disks turn out to hold them.
pub(super) fn survey(
    volume: &Volume,
    situation: &Situation,
    folder: Folder,
    surveyed: &[Arc<Disk>],
    with_strays: &mut BTreeSet<DiskId>,
    unfinished: &mut UnfinishedShards,
) -> Result<Vec<Stripe>> {
    // In this order: a stripe whose record is read has its files by the time they are listed, and
    // a file that is listed is older than the horizon only if its stripe has been staged.
    let (horizon, finished) = (
        volume.appender().horizon(),
        *folder.stripes().end() < volume.appender().oldest_unsealed(),
    );
    let mut stripes = volume.stripes(folder.stripes(), usize::MAX)?;
    for (disk, mut names) in listings(volume, surveyed, |disk| Store::list_shards(disk, folder))? {
        let mut gone = Vec::new();
        for stripe in &mut stripes {
            let Some(node) = stripe.record.disks.iter().position(|id| *id == disk.id) else {
                continue;
            };
            match (names.remove(&stripe.shard_name(node)), stripe.record.missing.contains(node)) {
                (true, true) => {}
                (false, true) => unfinished.look_into(volume, disk.id)?,
                (true, false) => unfinished.note_present(volume, disk.id, stripe.id)?,
                (false, false) => {
                    unfinished.look_into(volume, disk.id)?;
                    stripe.record.missing.insert(node);
                    gone.push((stripe.id, node));
                }
            }
        }
        // A stripe that was freed after its record was read has rightly lost its shards.
        let mut lost = Vec::new();
        for (id, node) in gone {
            lost.extend(volume.stripe(id)?.map(|_| (id, node)));
        }
        if !lost.is_empty() && !disk.is_blank() {
            disk.doubt(Sign::ShardsGone);
            let count = if volume.disks().is_writable() { lost.len() as u64 } else { 0 };
            disk.blame(count, "a shard that is gone");
        }
        if volume.disks().is_writable() {
            volume.mark_missing(&lost)?;
        }
        // Only a majority can be sure that it knows of every stripe.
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

/// Returns whether a spare copy was kept.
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
