//! The names of the objects that hold leases and files.

use std::fmt;
use std::time::Duration;

/// Leases, and every version of every file. It is kept to one page of a listing.
pub(super) const META: &str = "detfs.meta/";
/// The pages of a large file, which would make that listing long.
pub(super) const BULK: &str = "detfs.bulk/";

/// One holding of the lease. Each is greater than all before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Term {
    pub(super) number: u64,
    pub(super) nonce: u32,
}

/// One sync of a file. No two attempts have the same, so no object is ever overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Version {
    pub(super) term: Term,
    pub(super) serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Area {
    Meta,
    Bulk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct ObjectId {
    pub(super) area: Area,
    pub(super) version: Version,
}

/// What the name of a lease's object says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct LeaseName {
    pub(super) term: Term,
    pub(super) state: LeaseState,
}

/// Of two objects of one term, the release counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum LeaseState {
    Held {
        holder: u64,
        length: Duration,
    },
    /// If it is settled, no delete of a shard can still arrive.
    Released {
        is_settled: bool,
    },
}

fn hex(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok()
}

impl Term {
    fn parse(text: &str) -> Option<Self> {
        let (number, nonce) = text.split_at_checked(16)?;
        Some(Self { number: hex(number)?, nonce: hex(nonce)?.try_into().ok()? })
    }
}

impl fmt::Display for Term {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(to, "{:016x}{:08x}", self.number, self.nonce)
    }
}

impl Version {
    /// The object that has this version's header.
    pub(super) fn head(self) -> ObjectId {
        ObjectId { area: Area::Meta, version: self }
    }

    fn name(self, file: &str) -> String {
        format!("{file}.{}.{:08x}", self.term, self.serial)
    }

    /// The file and the version that an object's name stands for.
    pub(super) fn parse(name: &str) -> Option<(&str, Self)> {
        let (rest, serial) = name.rsplit_once('.')?;
        let (file, term) = rest.rsplit_once('.')?;
        let version = Self { term: Term::parse(term)?, serial: hex(serial)? };
        (version.name(file) == name).then_some((file, version))
    }
}

impl Area {
    pub(super) fn prefix(self) -> &'static str {
        match self {
            Self::Meta => META,
            Self::Bulk => BULK,
        }
    }
}

impl ObjectId {
    pub(super) fn key(self, file: &str) -> String {
        format!("{}{}", self.area.prefix(), self.version.name(file))
    }
}

impl LeaseName {
    pub(super) fn key(self) -> String {
        match self.state {
            LeaseState::Held { holder, length } => {
                format!("{META}lease-{}-{holder:016x}-{}", self.term, length.as_secs())
            }
            LeaseState::Released { is_settled } => {
                format!("{META}released-{}-{}", self.term, u8::from(is_settled))
            }
        }
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        let (term, state) = match name.split('-').collect::<Vec<_>>()[..] {
            ["lease", term, holder, seconds] => {
                let length = Duration::from_secs(seconds.parse().ok()?);
                (term, LeaseState::Held { holder: hex(holder)?, length })
            }
            ["released", term, flag] => (term, LeaseState::Released { is_settled: flag == "1" }),
            _ => return None,
        };
        let lease = Self { term: Term::parse(term)?, state };
        (lease.key().strip_prefix(META) == Some(name)).then_some(lease)
    }
}
