//! What a store held when it was opened.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, OnceLock};

use super::keys::{Area, BULK, META, Version};
use super::listing::Listing;
use super::requests::Link;
use super::versions::Versioned;
use crate::backend::store::Depth;

/// How often to start again when a writer elsewhere deletes versions as they are read.
const TRIES_MAX: usize = 4;
/// More than enough names to show that a prefix is somebody else's.
const FOLDERS_MAX: usize = 8;
/// How the name of a folder of shards begins.
const SHARDS: &str = "detfs.shards.";

#[derive(Clone)]
pub(super) struct Survey {
    /// The newest version of each file, damaged or not.
    pub(super) heads: BTreeMap<String, Version>,
    /// The files whose headers are sound. The others count as deleted.
    pub(super) files: BTreeMap<String, Versioned>,
    /// Those of them that have lost pages.
    pub(super) harmed: Vec<String>,
    pub(super) identity: (u64, u64),
    /// What `other_names` gave, once it was needed.
    pub(super) other_names: Arc<OnceLock<Vec<String>>>,
}

impl Survey {
    pub(super) fn take(link: &Link, mut listing: Listing) -> io::Result<Self> {
        for _ in 0..TRIES_MAX {
            let survey = Self::read(link, &listing)?;
            if survey.harmed.is_empty() && survey.files.len() == survey.heads.len() {
                return Ok(survey);
            }
            listing = Listing::take(link, Area::Meta)?;
            if listing.heads() == survey.heads {
                return Ok(survey);
            }
        }
        Err(io::Error::other("another process is writing to it: try again"))
    }

    fn read(link: &Link, listing: &Listing) -> io::Result<Self> {
        let heads = listing.heads();
        let names: Vec<&String> = heads.keys().collect();
        let loaded = link.each(&names, |it| Versioned::load(link, it, listing.versions(it)))?;
        let has_bulk = loaded.iter().flatten().any(|file| file.count_bulk_objects() > 0);
        let bulk = has_bulk.then(|| Listing::take(link, Area::Bulk)).transpose()?;
        let (mut files, mut harmed) = (BTreeMap::new(), Vec::new());
        for (name, file) in names.into_iter().zip(loaded) {
            let Some(mut file) = file else { continue };
            if file.compare(Area::Meta, listing.versions(name))
                | bulk.as_ref().is_some_and(|bulk| file.compare(Area::Bulk, bulk.versions(name)))
            {
                harmed.push(name.clone());
            }
            files.insert(name.clone(), file);
        }
        Ok(Self { heads, files, harmed, identity: listing.identity(), other_names: Arc::default() })
    }
}

/// The objects and folders at the top of a store, but for those of leases and files. The prefix may
/// be somebody else's and of any size, so foreign names come only from the first page that has any.
pub(super) fn other_names(link: &Link) -> io::Result<Vec<String>> {
    let (mut names, mut from) = (BTreeSet::new(), None);
    let is_foreign = |name: &String| !name.starts_with(SHARDS);
    loop {
        let page = link.page("", Depth::Folder, from.as_deref())?;
        names.extend(page.objects.into_iter().map(|object| object.name));
        for folder in page.folders {
            let prefix = format!("{folder}/");
            if prefix == META || prefix == BULK || names.contains(&folder) {
                continue;
            }
            let is_needless = is_foreign(&folder) && names.len() >= FOLDERS_MAX;
            if is_needless || has_objects(link, &folder)? {
                names.insert(folder);
            }
        }
        from = page.next;
        if from.is_none() {
            return Ok(names.into_iter().collect());
        } else if names.iter().any(is_foreign) {
            break;
        }
    }
    for rest in link.list(SHARDS, Depth::Folder)?.folders {
        let folder = format!("{SHARDS}{rest}");
        if !names.contains(&folder) && has_objects(link, &folder)? {
            names.insert(folder);
        }
    }
    Ok(names.into_iter().collect())
}

/// Some servers go on listing a folder that has become empty.
fn has_objects(link: &Link, folder: &str) -> io::Result<bool> {
    let inside = link.page(&format!("{folder}/"), Depth::All, None)?;
    Ok(inside.next.is_some() || inside.objects.iter().any(|it| !it.name.ends_with('/')))
}
