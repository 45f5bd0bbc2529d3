//! The lease, which makes one process the writer of a store.
//!
//! The greatest term has it. Time decides only when another machine may begin a term; safety rests
//! on two orders of requests. A taker puts its lease and then lists the files. A writer puts a
//! version and then lists the leases, before it acknowledges that version or deletes any other. So
//! either the taker sees the version, or the writer sees the taker.

use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::keys::{Area, LeaseName, LeaseState, Term};
use super::listing::Listing;
use super::options::Options;
use super::requests::Link;
use crate::backend::paths::printable;

const NAME_MAX_BYTES: usize = 256;
/// A server gives times to the second.
const ROUNDING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct Lease(LeaseName);

/// Why a store cannot be locked, in words that follow its name.
pub(super) struct Refused(pub(super) String);

/// Who has a lease, for a message.
fn holder_of(link: &Link, lease: LeaseName) -> String {
    match link.get(&lease.key(), 0, NAME_MAX_BYTES) {
        Ok(name) if !name.is_empty() => printable(Path::new(&*String::from_utf8_lossy(&name))),
        Ok(_) => "another machine".into(),
        Err(error) => format!("another machine (its name cannot be read: {error})"),
    }
}

/// Refuses a store whose last lease, apart from `own`, is still running and not this machine's.
/// `holder` is the number of this machine's lock, which the caller has.
pub(super) fn check_free(
    (link, options): (&Link, &Options),
    listing: &Listing,
    holder: u64,
    own: Option<Term>,
) -> Result<(), Refused> {
    let last = listing.leases.iter().rfind(|(lease, _)| Some(lease.term) != own);
    let Some((&lease, renewed)) = last else { return Ok(()) };
    let LeaseState::Held { holder: theirs, length } = lease.state else { return Ok(()) };
    // A clone of this machine has the same number. It shows by a term later than this process's.
    let is_ours =
        theirs == holder && options.memory.open_term.lock().is_none_or(|term| lease.term <= term);
    let age = listing.now.duration_since(*renewed).unwrap_or_default();
    let left = length.saturating_add(ROUNDING).saturating_sub(age);
    if is_ours || left.is_zero() {
        return Ok(());
    }
    Err(Refused(format!(
        "is in use by {}: unmount it there, or if that machine has stopped, try again in {} seconds, when its lease runs out",
        holder_of(link, lease),
        left.as_secs().max(1)
    )))
}

impl Lease {
    pub(super) fn term(self) -> Term {
        self.0.term
    }

    /// Begins a term on a store that was free `before`. Also returns a listing from within it.
    pub(super) fn take(
        (link, options): (&Link, &Options),
        before: &Listing,
        holder: u64,
    ) -> io::Result<Result<(Self, Listing), Refused>> {
        // With the time in it, a term also follows those whose objects are gone or still to come.
        let since = link.host.now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let earlier = *options.memory.open_term.lock();
        let after = before.last_term().max(earlier).map_or(Some(0), |it| it.number.checked_add(1));
        let after = after.ok_or_else(|| io::Error::other("its lease is damaged: empty it"))?;
        let number = after.max(since.as_micros() as u64);
        let term = Term { number, nonce: link.host.random() as u32 };
        *options.memory.open_term.lock() = Some(term);
        let length = Duration::from_secs(options.lease.as_secs());
        let lease = Self(LeaseName { term, state: LeaseState::Held { holder, length } });
        lease.renew(link)?;
        let listing = Listing::take(link, Area::Meta)?;
        let mut won = check_free((link, options), &listing, holder, Some(term));
        if won.is_ok() && listing.last_term() > Some(term) {
            won =
                Err(Refused("was taken by another machine just now: mount it on one only".into()));
        }
        if let Err(refused) = won {
            return lease.withdraw(link).map(|()| Err(refused));
        } else if !lease.is_last(&listing) {
            return Err(io::Error::other(
                "its listing lacks an object that was just put, so it is not safe to write to: use a server with consistent listings",
            ));
        }
        let last = listing.leases.keys().rfind(|other| other.term != term);
        let settled = LeaseState::Released { is_settled: true };
        if last.is_some_and(|last| last.state != settled && Some(last.term) != earlier) {
            options.memory.unsettled.lock().inherit(link.host.uptime());
        }
        Ok(Ok((lease, listing)))
    }

    pub(super) fn renew(self, link: &Link) -> io::Result<()> {
        link.store.put(&self.0.key(), &[link.host.name().as_bytes()])
    }

    fn is_last(self, listing: &Listing) -> bool {
        listing.last_term() == Some(self.0.term) && listing.leases.contains_key(&self.0)
    }

    /// Says what has ended the term, if anything has.
    pub(super) fn confirm(self, link: &Link, listing: &Listing) -> Result<(), String> {
        match listing.leases.keys().next_back() {
            _ if self.is_last(listing) => Ok(()),
            Some(last) if last.term > self.0.term => {
                Err(format!("{} has taken it over", holder_of(link, *last)))
            }
            _ => Err("its lease is gone: it was emptied, or another machine took it over".into()),
        }
    }

    /// The keys of the leases before this one.
    pub(super) fn garbage(self, listing: &Listing) -> impl Iterator<Item = String> {
        listing.leases.keys().filter(move |it| it.term < self.0.term).map(|lease| lease.key())
    }

    /// Ends the term with an object of its own, which a renewal that arrives late cannot undo.
    pub(super) fn release(self, link: &Link, is_settled: bool) -> io::Result<()> {
        let released = LeaseName { state: LeaseState::Released { is_settled }, ..self.0 };
        link.store.put(&released.key(), &[b"released"])?;
        self.withdraw(link)
    }

    /// Ends the term and leaves no trace of it.
    pub(super) fn withdraw(self, link: &Link) -> io::Result<()> {
        link.store.delete(&self.0.key())
    }
}
