//! Finds out what is at a path, without changing it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::format::{BadLabel, DiskId, Epoch, FORMAT_VERSION, Label, Newer, PoolId, names, roots};
use crate::backend::{Directory, Identity, Locked, Machine, Site, Space, is_shortage, printable};
use crate::crypto::{Keys, Wrapping};
use crate::error::{Error, Result};

pub(super) enum Content {
    /// No directory, or one that holds nothing of value.
    Blank,
    /// A disk of some pool. With both labels lost, the folder of shards still tells which.
    Disk {
        pool: PoolId,
        id: DiskId,
        label: Option<Box<Label>>,
        bad_labels: u64,
        /// The last epoch in which it is known to have been written.
        written: Option<Epoch>,
        /// The wrapping in each good copy of its label, with that copy's active epoch.
        wrappings: Vec<(Wrapping, Epoch)>,
    },
    Newer(Newer),
    /// A directory with somebody else's files. The string is the name of one of them.
    Occupied(String),
}

/// All that examining a path has shown.
pub(super) struct Found {
    pub(super) content: Content,
    pub(super) site: Site,
    pub(super) space: Space,
    pub(super) directory: Option<Arc<dyn Directory>>,
    /// The identity of its folder of shards, if it is a disk and has one.
    pub(super) identity: Option<Identity>,
}

impl Found {
    pub(super) fn label(&self) -> Option<&Label> {
        match &self.content {
            Content::Disk { label, .. } => label.as_deref(),
            _ => None,
        }
    }
}

/// Takes labels at their word. What it finds must not be attached as a disk of an encrypted pool.
pub(super) fn examine(machine: &dyn Machine, path: &Path) -> io::Result<Found> {
    examine_with(machine, path, None)
}

/// Like `examine`, but labels and roots of the pool of `keys` count only if they are authentic.
pub(super) fn examine_with(
    machine: &dyn Machine,
    path: &Path,
    keys: Option<&Keys>,
) -> io::Result<Found> {
    let directory = match machine.open_directory(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        other => Some(other?),
    };
    examine_open(machine, path, directory, keys)
}

pub(super) fn examine_open(
    machine: &dyn Machine,
    path: &Path,
    directory: Option<Arc<dyn Directory>>,
    keys: Option<&Keys>,
) -> io::Result<Found> {
    let site = machine.site(path)?;
    let Some(open) = &directory else {
        let (content, space) = (Content::Blank, Space::default());
        return Ok(Found { content, site, space, directory, identity: None });
    };
    let (content, space) = (content(path, &**open, keys)?, open.space()?);
    let identity = match content {
        Content::Disk { pool, id, .. } => match open.identity(&names::shards(pool, id)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other?),
        },
        _ => None,
    };
    // The site was looked up by path, so it is wrong if the open directory is no longer at that
    // path.
    if !open.is_in_place()? {
        return Err(io::Error::other("it was moved or unmounted just now"));
    }
    Ok(Found { content, site, space, directory, identity })
}

fn content(path: &Path, directory: &dyn Directory, keys: Option<&Keys>) -> io::Result<Content> {
    let mut labels = Vec::new();
    let mut failure = None;
    let mut reads = names::LABELS.map(|name| Label::read(directory, name, keys));
    // If only the first read failed, a connection may have come back in between. Read it again
    // rather than count that label as bad.
    if let [first @ Err(_), Ok(_)] = &mut reads {
        *first = Label::read(directory, names::LABELS[0], keys);
    }
    for read in reads {
        match read {
            Ok(Ok(label)) => labels.push(label),
            Ok(Err(BadLabel::Newer(newer))) => return Ok(Content::Newer(newer)),
            Ok(Err(BadLabel::Damaged)) => {}
            Err(error) if is_shortage(&error) => return Err(error),
            Err(error) => failure = Some(error),
        }
    }
    let bad_labels = (names::LABELS.len() - labels.len()) as u64;
    if let Some(label) = labels.iter().max_by_key(|label| label.roster.rank()) {
        let copies =
            labels.iter().map(|copy| &copy.roster).filter(|copy| copy.pool == label.roster.pool);
        return Ok(Content::Disk {
            pool: label.roster.pool,
            id: label.disk,
            written: Some(label.roster.active),
            label: Some(Box::new(label.clone())),
            wrappings: copies.filter_map(|copy| Some((copy.wrapping?, copy.active))).collect(),
            bad_labels,
        });
    }
    if let Some(error) = failure {
        return Err(error);
    }
    let mut entries = directory.list("")?;
    entries.sort_unstable();
    if let Some((pool, id)) = entries.iter().find_map(|name| names::parse_shards(name)) {
        // An unreadable index does not rule the disk out: its shards may still be needed, and
        // recovery checks the history of any root that it does read.
        let keys = keys.filter(|keys| keys.pool == pool.0);
        let newest = roots::newest(pool, keys, directory).unwrap_or_else(|error| {
            log::warn!("{} has no label, and its index cannot be read: {error}", printable(path));
            None
        });
        let written = newest.map(|(epoch, _)| epoch);
        return Ok(Content::Disk {
            pool,
            id,
            label: None,
            bad_labels,
            written,
            wrappings: Vec::new(),
        });
    }
    Ok(entries
        .into_iter()
        .find(|name| !names::is_harmless(name))
        .map_or(Content::Blank, Content::Occupied))
}

impl Content {
    /// Says what a directory holds, to follow its name in a sentence.
    pub(super) fn describe(&self) -> String {
        match self {
            Self::Blank => "is empty".into(),
            Self::Disk { pool, .. } => format!("holds a disk of pool {pool}"),
            Self::Newer(Newer::Version(version)) => format!(
                "holds a pool of format {version}, but this detfs knows only up to format {FORMAT_VERSION}"
            ),
            Self::Newer(Newer::Features(bits)) => {
                format!("holds a pool with features that this detfs does not know ({bits:#x})")
            }
            Self::Occupied(name) => {
                format!("holds other files, such as \"{}\"", printable(Path::new(name)))
            }
        }
    }
}

/// Refuses a list that names a directory twice, or one inside another.
pub(super) fn check_distinct<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Result<()> {
    let mut sorted: Vec<&Path> = paths.into_iter().collect();
    sorted.sort_unstable();
    for pair in sorted.windows(2) {
        let (outer, inner) = (printable(pair[0]), printable(pair[1]));
        if pair[0] == pair[1] {
            return Err(Error::Invalid(format!(
                "{outer} is given twice: each disk needs a directory or prefix of its own"
            )));
        }
        if pair[1].starts_with(pair[0]) {
            return Err(Error::Invalid(format!(
                "{inner} is inside {outer}: each disk needs a directory or prefix of its own"
            )));
        }
    }
    Ok(())
}

/// The error for a disk that cannot be locked, given how the attempt ended.
pub(super) fn in_use(path: &Path, locked: &Locked) -> Error {
    if let Locked::Leased(why) = locked {
        return Error::InUse(format!("the pool at {} {why}", printable(path)));
    }
    Error::InUse(format!(
        "the pool at {} is in use by another process: unmount it first, or give its mountpoint",
        printable(path)
    ))
}
