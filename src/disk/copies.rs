//! Tells a pool's disks from copies of them, so that the two are never used as one pool.
//!
//! A copy has its original's pool id and history. What gives it away is a label that is older than
//! the others know it to have been, a root or journal that is, or the original still lying where the
//! disk was last seen. Only an old copy at the disk's own path is taken for the disk, restored from
//! a backup.

use std::path::{Path, PathBuf};

use super::device::Sign;
use super::format::{DiskId, Generation, Member};
use super::probe::Found;
use super::set::OpenOptions;
use crate::backend::{is_other_prefix, is_url, printable};
use crate::error::{Error, Result};

/// Whether a directory that claims to be a member is that member, or some copy of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// The member itself, where it was last seen.
    AtHome,
    /// The member itself, as far as can be told, at another path.
    Moved,
    /// An old copy at the member's own path.
    Restored,
    /// An old copy at another path.
    OldCopy,
    /// Out of date, and still where its own label puts it. The pool has since had the member at
    /// another path, where it is no longer.
    Displaced,
    /// At another path, while the original is still at the member's own.
    Copy,
    /// A disk of the pool that this one was copied from.
    Originals,
}

impl Kind {
    /// Classifies the disk that was found at `path` and claims to be `member`. `at_home` is what is
    /// at the path where the member was last seen, if that too claims to be this member of this
    /// pool.
    pub(super) fn of(member: &Member, path: &Path, found: &Found, at_home: Option<&Found>) -> Self {
        let number = |found: &Found| found.identity.map(|identity| identity.number);
        let own = found.label().and_then(|label| label.roster.member(member.id));
        match (member.is_at(path), is_rolled_back(member, found)) {
            (true, _) if member.path_is_originals => Self::Originals,
            (true, true) => Self::Restored,
            (true, false) => Self::AtHome,
            (false, true) if own.is_some_and(|own| own.is_at(path)) && at_home.is_none() => {
                Self::Displaced
            }
            (false, true) => Self::OldCopy,
            (false, false) if may_be_rolled_back(member, found) => Self::OldCopy,
            (false, false) => match at_home {
                // One directory may have two paths.
                Some(home)
                    if number(home) == number(found) && !is_other_prefix(path, member.path()) =>
                {
                    Self::AtHome
                }
                Some(_) => Self::Copy,
                None => Self::Moved,
            },
        }
    }

    /// The kind that the disk has instead, once it turns out to be an old copy.
    fn rolled_back(self) -> Self {
        match self {
            Self::AtHome => Self::Restored,
            Self::Moved | Self::Copy => Self::OldCopy,
            other => other,
        }
    }

    pub(super) fn is_old(self) -> bool {
        matches!(self, Self::Restored | Self::OldCopy | Self::Displaced)
    }
}

/// The disks that a pool was opened with, and what each turned out to be.
#[derive(Clone)]
pub(crate) struct Origins {
    pub(super) disks: Vec<(DiskId, PathBuf, Kind)>,
    /// Unless the pool was closed, those that have only shards, and so cannot tell whether the last
    /// mount went on with them alone.
    pub(crate) bare: Vec<DiskId>,
    /// Where the pool last had each member.
    pub(super) homes: Vec<(DiskId, PathBuf)>,
    pub(super) metadata_only: Vec<DiskId>,
    /// How many data disks the pool has, found or not.
    pub(super) members: usize,
    pub(super) parity: usize,
    pub(super) options: OpenOptions,
}

impl Origins {
    /// Refuses a mixture of two copies of the pool. The `stale` disks count as old copies although
    /// their labels look current: labels change only with each epoch, so two copies that were taken
    /// during one mount can have the same labels.
    pub(crate) fn refuse_mixture(&self, stale: &[DiskId]) -> Result<()> {
        if self.options.salvage {
            return Ok(());
        }
        let [mut data, mut metadata_only] = [false, true].map(|wanted| {
            let disks =
                self.disks.iter().filter(|(id, ..)| self.metadata_only.contains(id) == wanted);
            let kinds = disks.map(|(id, path, kind)| {
                (path.as_path(), if stale.contains(id) { kind.rolled_back() } else { *kind })
            });
            kinds.collect::<Vec<_>>()
        });
        refuse_newer_metadata(&data, &metadata_only)?;
        // A metadata-only disk counts for neither side, but may show that there are two.
        let has_copy = data.iter().chain(&metadata_only).any(|(_, kind)| *kind == Kind::Copy);
        metadata_only.retain(|(_, kind)| match kind {
            Kind::AtHome | Kind::Restored => has_copy,
            Kind::Moved => false,
            Kind::OldCopy | Kind::Displaced | Kind::Copy | Kind::Originals => true,
        });
        data.append(&mut metadata_only);
        let OpenOptions { accept_minority, accept_loss, .. } = self.options;
        refuse_mixture(&data, self.members, self.parity, Consent { accept_minority, accept_loss })
            .map_err(|error| match error {
                Error::Mixed(words) => Error::Mixed(words + &self.name_homes(stale)),
                other => other,
            })
    }

    /// Sentences that say where the pool last had each disk of which an old copy was given.
    fn name_homes(&self, stale: &[DiskId]) -> String {
        let name_home = |(id, path, kind): &(DiskId, PathBuf, Kind)| {
            let kind = if stale.contains(id) { kind.rolled_back() } else { *kind };
            let (_, home) = self.homes.iter().find(|(member, _)| member == id)?;
            let (path, home) = (printable(path), printable(home));
            matches!(kind, Kind::OldCopy | Kind::Displaced)
                .then(|| format!(". In place of {path}, the pool last had {home}"))
        };
        self.disks.iter().filter_map(name_home).collect()
    }

    /// Whether a disk's label shows it to be an old copy.
    pub(crate) fn is_old(&self, disk: DiskId) -> bool {
        self.disks.iter().any(|(id, _, kind)| *id == disk && kind.is_old())
    }
}

/// Refuses metadata-only disks that are newer than every data disk, whatever the flags. Their index
/// names shards that are not there, and would have those that are swept away.
fn refuse_newer_metadata(data: &[(&Path, Kind)], metadata_only: &[(&Path, Kind)]) -> Result<()> {
    let names = |disks: &[(&Path, Kind)], is_old: bool| {
        let side = disks.iter().filter(|(_, kind)| kind.is_old() == is_old);
        side.map(|(path, _)| printable(path)).collect::<Vec<_>>().join(", ")
    };
    let (old, new) = (names(data, true), names(metadata_only, false));
    if old.is_empty() || new.is_empty() || !names(data, false).is_empty() {
        return Ok(());
    }
    Err(Error::Mixed(format!(
        "two copies of the pool are mixed, and neither was changed: the old copy on {old} and the newer one on {new}, which is metadata only. Give the newer copy's data disks instead of the old; or, to go back to the old copy, leave out or empty the metadata-only disks"
    )))
}

fn is_rolled_back(member: &Member, found: &Found) -> bool {
    found.label().is_some_and(|label| label.roster.generation() < member.reached)
}

/// Format 1 did not record how far the label of a disk that was away had come. One that is behind
/// what it was last asked to take is then an old copy, unless that very write failed.
fn may_be_rolled_back(member: &Member, found: &Found) -> bool {
    member.reached == Generation(0)
        && found.label().is_some_and(|label| label.roster.generation() < member.last_seen)
}

/// Whether a disk's time of birth shows that it is a copy of the one that was last mounted.
pub(super) fn is_reborn(member: &Member, found: &Found) -> bool {
    let births = member.born.zip(found.identity.and_then(|identity| identity.born));
    births.is_some_and(|(known, now)| known != now)
}

/// The sign that a disk which has just been found is a copy, and so must be checked whole. A copy
/// that is not out of date gives a sign only if the pool is `writable`.
pub(super) fn sign_of_copying(member: &Member, found: &Found, writable: bool) -> Option<Sign> {
    if is_rolled_back(member, found) {
        Some(Sign::OldCopy)
    } else {
        (writable && is_reborn(member, found)).then_some(Sign::Copy)
    }
}

/// How to put disks out of a mount's sight, as verbs.
pub(super) fn how_to_hide<'a>(paths: impl Iterator<Item = &'a Path>) -> &'static str {
    let (buckets, directories): (Vec<&Path>, Vec<_>) = paths.partition(|path| is_url(path));
    match (buckets.is_empty(), directories.is_empty()) {
        (true, _) => "unmount or rename",
        (false, true) => "move, or take the key's access from,",
        (false, false) => "unmount, move, or take the key's access from,",
    }
}

/// The flags with which the owner lets newer disks overwrite old ones.
#[derive(Clone, Copy)]
struct Consent {
    accept_minority: bool,
    accept_loss: bool,
}

/// Refuses disks that belong to two copies of a pool. Without `consent`, old disks are brought up
/// to date only at their own paths, and only if they outnumber neither the parity nor the other
/// disks.
fn refuse_mixture(
    disks: &[(&Path, Kind)],
    members: usize,
    parity: usize,
    consent: Consent,
) -> Result<()> {
    use Kind::*;
    let count = |kind| disks.iter().filter(|(_, own)| *own == kind).count();
    let sides = |kinds: &[Kind]| {
        let names = |wanted| {
            let side = disks.iter().filter(|(_, kind)| kinds.contains(kind) == wanted);
            side.map(|(path, _)| printable(path)).collect::<Vec<_>>().join(", ")
        };
        (names(true), names(false))
    };
    let are_buckets = |wanted| disks.iter().any(|(path, _)| is_url(path) == wanted);
    let (place, copy_back) = match (are_buckets(true), are_buckets(false)) {
        (false, _) => ("directory", "`cp -an STAND-IN/detfs.shards.* OLD/`"),
        (true, false) => ("prefix", "the objects under detfs.shards.*"),
        (true, true) => ("directory or prefix", "all that is under detfs.shards.*"),
    };
    let hide = how_to_hide(disks.iter().map(|(path, _)| *path));
    let restored = count(Restored);
    // An old disk elsewhere may be somebody's backup. It is overwritten, even with consent, only if
    // neither the old nor the newer disks are enough to mount alone, and either no disk is at home
    // or the old ones were the pool's own.
    let elsewhere = count(OldCopy) + count(Displaced);
    let larger_side = elsewhere.max(disks.len() - elsewhere);
    let is_neither_enough = larger_side + parity < members;
    let is_needed = is_neither_enough && (count(AtHome) + restored == 0 || count(OldCopy) == 0);
    // The newest label is what marks a disk as the original's, so that disk is not on its side.
    let (old, new) = sides(&[OldCopy, Displaced, Restored, Originals]);
    let problem = if elsewhere > 0 && is_neither_enough && !is_needed {
        format!(
            "the old copy on {old} and the newer one on {new}. Give the disks of one of them only; or, if the old disks were given up too soon, copy back the shards of those that stood in for them ({copy_back}), and {hide} those first"
        )
    } else if elsewhere > 0 && !is_needed {
        format!(
            "the old copy on {old} and the newer one on {new}. Give the disks of one of them only, and an empty {place} for any disk that it lacks"
        )
    } else if elsewhere > 0 && !consent.accept_loss {
        format!(
            "the old copy on {old} and the newer one on {new}. Neither has enough disks alone. Give the rest of one of them; or, if they are one copy that was taken while the pool was in use, or the old disks were given up too soon, mount with --accept-loss to have the newer overwrite the old"
        )
    } else if restored > parity && !consent.accept_loss {
        format!(
            "the old copy on {old} and the newer one on {new}. Give the disks of one of them only; or, if the newer has no other disks left, mount with --accept-loss to have it overwrite the old. If other disks stood in for the old ones, first copy back their shards ({copy_back})"
        )
    } else if 2 * restored > disks.len() && !consent.accept_minority {
        format!(
            "the old copy on {old} and the newer one on {new}. Give the disks of one of them only, or --accept-minority to have the newer overwrite the old"
        )
    } else if count(Originals) > 0 || (count(Copy) > 0 && count(AtHome) + restored > 0) {
        let originals: &[Kind] = if count(Originals) > 0 {
            &[Originals, OldCopy, Displaced]
        } else {
            &[AtHome, Restored]
        };
        let (original, copy) = sides(originals);
        format!(
            "the copy on {copy} and the original on {original}. Give the disks of one of them only; for a copied disk to take its original's place, first {hide} that original"
        )
    } else {
        return Ok(());
    };
    Err(Error::Mixed(format!(
        "two copies of the pool are mixed, and neither was changed: {problem}"
    )))
}

#[cfg(test)]
mod tests {
    use super::Kind::*;
    use super::*;
    use crate::backend::Local;
    use crate::disk::probe::{Content, examine};

    #[test]
    fn a_disk_that_was_away_in_format_1_is_told_from_its_backup() {
        let pool = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/format-1-degraded");
        let [mut away, present] =
            ["d0", "d1"].map(|disk| examine(&Local, &pool.join(disk)).unwrap());
        let member = present.label().unwrap().roster.member(DiskId(0)).unwrap();
        assert_eq!(member.reached, Generation(0));
        assert_eq!(Kind::of(member, Path::new("/elsewhere"), &away, None), Moved);
        let Content::Disk { label: Some(label), .. } = &mut away.content else {
            panic!("no label")
        };
        label.roster.active = label.roster.history[0];
        label.roster.history.truncate(1);
        assert_eq!(Kind::of(member, Path::new("/elsewhere"), &away, None), OldCopy);
    }

    #[test]
    fn only_disks_of_one_copy_go_together() {
        for (kinds, parity, accept_minority, passes) in [
            (&[AtHome, Moved, AtHome][..], 1, false, true),
            (&[Copy, Copy, Moved], 1, false, true),
            (&[Restored, AtHome], 1, false, true),
            (&[Restored, Restored, AtHome], 2, true, true),
            (&[Restored, Restored, AtHome], 2, false, false),
            (&[Restored, Restored, AtHome, AtHome, AtHome], 1, true, false),
            (&[OldCopy, AtHome, AtHome], 2, true, false),
            (&[Copy, AtHome, AtHome], 2, true, false),
            (&[Copy, Copy, AtHome], 2, true, false),
            (&[AtHome, AtHome, Originals], 2, true, false),
        ] {
            let disks: Vec<_> = kinds.iter().map(|kind| (Path::new("/d"), *kind)).collect();
            assert_eq!(
                refuse_mixture(
                    &disks,
                    disks.len(),
                    parity,
                    Consent { accept_minority, accept_loss: false }
                )
                .is_ok(),
                passes,
                "{kinds:?}"
            );
        }
    }

    #[test]
    fn the_refusal_of_an_old_bucket_names_where_the_pool_last_had_it() {
        let disk = |id, url: &str, kind| (DiskId(id), PathBuf::from(url), kind);
        let origins = Origins {
            bare: Vec::new(),
            disks: vec![
                disk(0, "s3://t/a", AtHome),
                disk(1, "s3://t/b", AtHome),
                disk(2, "s3://t/c", OldCopy),
            ],
            homes: vec![(DiskId(2), "s3://t/cc".into())],
            metadata_only: Vec::new(),
            members: 3,
            parity: 1,
            options: OpenOptions {
                write: true,
                salvage: false,
                accept_minority: false,
                accept_loss: false,
                timeout: Default::default(),
            },
        };
        let said = origins.refuse_mixture(&[]).unwrap_err().to_string();
        assert!(said.contains("last had s3://t/cc") && !said.contains("director"), "{said}");
    }

    #[test]
    fn accepting_a_loss_never_lets_a_live_disk_overwrite_a_backup_elsewhere() {
        for (kinds, passes) in [
            (&[Restored, Restored, AtHome, AtHome], true),
            (&[OldCopy, OldCopy, Copy, Moved], true),
            (&[Displaced, Displaced, AtHome, AtHome], true),
            (&[Displaced, AtHome, AtHome, AtHome], false),
            (&[Displaced, OldCopy, AtHome, AtHome], false),
            (&[OldCopy, OldCopy, OldCopy, Moved], false),
            (&[OldCopy, Copy, Copy, Copy], false),
            (&[OldCopy, OldCopy, AtHome, AtHome], false),
            (&[Copy, Copy, AtHome, AtHome], false),
        ] {
            let disks = kinds.map(|kind| (Path::new("/d"), kind));
            let consent = Consent { accept_minority: true, accept_loss: true };
            assert_eq!(refuse_mixture(&disks, 4, 1, consent).is_ok(), passes, "{kinds:?}");
        }
    }
}
