//! What one listing shows of the leases and the files.

use std::collections::BTreeMap;
use std::io;
use std::time::SystemTime;

use super::keys::{Area, LeaseName, Term, Version};
use super::requests::Link;
use crate::backend::store::{Depth, Object};

pub(super) type Versions = BTreeMap<Version, Object>;

pub(super) struct Listing {
    /// Each with the time of its last renewal.
    pub(super) leases: BTreeMap<LeaseName, SystemTime>,
    files: BTreeMap<String, Versions>,
    /// By the server's clock, like all times here.
    pub(super) now: SystemTime,
}

impl Listing {
    pub(super) fn take(link: &Link, area: Area) -> io::Result<Self> {
        let page = link.list(area.prefix(), Depth::Folder)?;
        let mut listing = Self { leases: BTreeMap::new(), files: BTreeMap::new(), now: page.now };
        for object in page.objects {
            if let Some(lease) = LeaseName::parse(&object.name) {
                listing.leases.insert(lease, object.modified);
            } else if let Some((file, version)) = Version::parse(&object.name) {
                listing.files.entry(file.to_owned()).or_default().insert(version, object);
            }
        }
        Ok(listing)
    }

    pub(super) fn versions(&self, file: &str) -> &Versions {
        static NONE: Versions = Versions::new();
        self.files.get(file).unwrap_or(&NONE)
    }

    /// The newest version of each file.
    pub(super) fn heads(&self) -> BTreeMap<String, Version> {
        let newest = |(file, versions): (&String, &Versions)| {
            Some((file.clone(), *versions.last_key_value()?.0))
        };
        self.files.iter().filter_map(newest).collect()
    }

    /// The greatest term that has left any object.
    pub(super) fn last_term(&self) -> Option<Term> {
        let written = self.heads().into_values().map(|version| version.term);
        written.chain(self.leases.keys().map(|lease| lease.term)).max()
    }

    /// Two paths that give the same number lead to one store. A copy lacks the term that has
    /// been begun since, and most often has other times too.
    pub(super) fn identity(&self) -> (u64, u64) {
        let newest = self.files.values().flatten().max_by_key(|(version, _)| **version);
        self.last_term().zip(newest).map_or((0, 0), |(term, (_, object))| {
            let age = object.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            (term.number ^ u64::from(term.nonce) << 32, age.as_nanos() as u64)
        })
    }
}
