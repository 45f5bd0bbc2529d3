//! The simulated machine: its drives, its clock, and the faults that wait for a certain request.
//!
//! A process that is stopped unwinds from the request it was making, which has no effect.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use rustix::io::Errno;

use super::drive::Drive;
use super::encryption::forge;
use super::fault::{Fault, Harm, Hit, Stop, Tally};
use super::file::Fate;
use super::hang::Hang;
use super::operation::Operation;
use super::server::Stores;
use crate::backend::Hint;
use crate::backend::bucket::{FULL_PAUSE, LEASE_DEFAULT, Memory};
use crate::disk::{Disks, names};
use crate::error::Result;
use crate::volume::Volume;

/// A call that makes this many requests, or looks at the clock so often, is taken never to end.
const FUEL: u32 = 2_000_000;
/// The most requests that a process lives on for in a brownout.
const BROWNOUT_REQUESTS: u32 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Request {
    Look,
    Read,
    Change,
    Write,
    Sync,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    Stop(Stop),
    Strike(usize, Fault),
    /// This one request fails for lack of memory or descriptors.
    Shortage,
}

/// What a stopped process unwinds with.
#[derive(Debug)]
pub(super) struct Stopped;

/// What happened during one call into the product.
#[derive(Clone, Default)]
pub(super) struct Call {
    spent: u32,
    pub(super) stop: Option<Stop>,
    /// A fault took effect.
    pub(super) struck: bool,
    /// A disk was seen to be short of room.
    pub(super) pinched: bool,
    /// The index was being written when the last fault or crash came.
    pub(super) in_checkpoint: bool,
    pub(super) wrote_index: bool,
    /// In a brownout: the syncs each drive has left, and when the process ends anyway.
    fading: Option<(Vec<u8>, u32)>,
    /// The product's disks. A brownout ends as soon as the product sets one of them aside, since it
    /// would otherwise go on as if that disk alone had failed.
    pub(super) disks: Option<Arc<Disks>>,
    changes_at_stop: Option<u64>,
    /// Nothing would catch a crash now, as when a bucket that is dropped releases its lease.
    is_over: bool,
}

impl Call {
    /// Returns what happened in the call. Scheduled crashes wait for the next one.
    pub(super) fn end(&mut self) -> Self {
        std::mem::replace(self, Self { is_over: true, ..Self::default() })
    }

    /// Whether a scheduled crash may happen now.
    pub(super) fn can_stop(&self) -> bool {
        self.stop.is_none() && !self.is_over
    }

    fn changes(&self) -> Option<u64> {
        self.disks.as_ref().map(|disks| disks.changes())
    }
}

/// A user's operation in the middle of background work, where another thread could make it.
#[derive(Default)]
pub(super) enum Intrusion {
    #[default]
    None,
    /// It comes after so many more reads of shards, during which no lock that it needs is held.
    Waiting(u32, Arc<Volume>, Operation),
    Begun,
    Ended(Result<u64>),
}

/// The ways in which one machine differs from the next.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Features {
    /// It tells what other programs delete, as inotify does.
    pub(super) notices: bool,
    /// Its filesystems tell when a folder was made.
    pub(super) births: bool,
    /// Drives are handed over as bind mounts, so a bare mountpoint is a mount too.
    pub(super) binds: bool,
    /// Its fstab lists every drive.
    pub(super) fstab: bool,
}

#[derive(Clone)]
pub(super) struct State {
    pub(super) features: Features,
    /// One in so many requests fails for lack of memory or descriptors.
    pub(super) shortage: Option<u32>,
    /// Counts the directories that were opened.
    pub(super) handles: u64,
    pub(super) drives: Vec<Drive>,
    pub(super) stores: Stores,
    /// Earlier states of drives, for `Fault::OldCopy`.
    pub(super) copies: BTreeMap<usize, Drive>,
    pub(super) hints: BTreeMap<PathBuf, Hint>,
    pub(super) random: Rng,
    /// For keys and seeds. Clones of a world share it, as two machines draw different bytes.
    pub(super) entropy: Arc<Mutex<Rng>>,
    /// No write may hold plain text.
    pub(super) is_encrypted: bool,
    pub(super) clock: Duration,
    /// Scheduled events, each with the number of requests left before it happens. `Request::Look`
    /// does not count.
    pub(super) fuses: Vec<(u32, Event)>,
    pub(super) call: Call,
    pub(super) tally: Tally,
    /// A hash of every request so far.
    pub(super) trail: u64,
    /// If set, collects each read: its drive, its file's name, and the bytes asked for.
    pub(super) reads: Option<Vec<(usize, String, std::ops::Range<u64>)>>,
    /// Nothing may be changed.
    pub(super) read_only: bool,
    /// Paths that are opened from now on get real threads, and so can time out.
    pub(super) threaded: bool,
}

#[derive(Clone)]
pub(super) struct World {
    state: Arc<Mutex<State>>,
    intrusion: Arc<Mutex<Intrusion>>,
    pub(super) hang: Arc<Hang>,
    /// Which machine this is, of those that share the stores.
    pub(super) machine: u8,
    pub(super) memories: Arc<Mutex<Memories>>,
}

/// What is remembered of stores, by machine, process and drive.
type Memories = BTreeMap<(u8, u64, usize), Arc<Memory>>;

pub(super) fn path_of(drive: usize) -> PathBuf {
    format!("/mnt/{drive}/disk").into()
}

pub(super) fn drive_at(path: &std::path::Path) -> Option<usize> {
    path.iter().nth(2)?.to_str()?.parse().ok()
}

impl World {
    pub(super) fn new(seed: u64, sizes: &[u64], features: Features) -> Self {
        Self::holding(State {
            features,
            shortage: None,
            handles: 0,
            drives: sizes.iter().copied().map(Drive::new).collect(),
            stores: Stores::new(seed),
            copies: BTreeMap::new(),
            hints: BTreeMap::new(),
            random: Rng::with_seed(seed),
            entropy: Arc::new(Mutex::new(Rng::with_seed(!seed))),
            is_encrypted: false,
            clock: Duration::ZERO,
            fuses: Vec::new(),
            call: Call::default(),
            tally: Tally::default(),
            trail: 0,
            reads: None,
            read_only: false,
            threaded: false,
        })
    }

    fn holding(state: State) -> Self {
        let (intrusion, hang, memories) = Default::default();
        Self { state: Arc::new(Mutex::new(state)), intrusion, hang, machine: 0, memories }
    }

    /// The same drives, as another machine sees them.
    pub(super) fn elsewhere(&self) -> Self {
        Self { machine: self.machine + 1, ..self.clone() }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// A copy as a power cut would leave it, in which nothing further goes wrong.
    pub(super) fn fork(&self) -> Self {
        let mut state = self.state();
        let mut copy = state.clone();
        (copy.random, copy.call) = (state.random.fork(), Call::default());
        (copy.tally, copy.shortage, copy.read_only) = (Tally::default(), None, false);
        copy.fuses.clear();
        for drive in &mut copy.drives {
            (drive.ailment, drive.filler) = (None, 0);
        }
        copy.cut_power();
        Self::holding(copy)
    }

    pub(super) fn swap_intrusion(&self, new: Intrusion) -> Intrusion {
        std::mem::replace(&mut self.intrusion.lock(), new)
    }

    /// Called at each read of a shard. Performs the waiting user operation when its turn has come.
    pub(super) fn intrude(&self) {
        let next = match self.swap_intrusion(Intrusion::Begun) {
            Intrusion::Waiting(0, volume, operation) => {
                Intrusion::Ended(operation.perform(&volume))
            }
            Intrusion::Waiting(reads, volume, operation) => {
                Intrusion::Waiting(reads - 1, volume, operation)
            }
            other => other,
        };
        self.swap_intrusion(next);
    }
}

impl State {
    pub(super) fn burn_fuel(&mut self) {
        self.call.spent += 1;
        assert!(self.call.spent < FUEL, "a call does not end");
    }

    /// Plugs in another drive, and returns its number.
    pub(super) fn attach(&mut self, drive: Drive) -> usize {
        self.drives.push(drive);
        self.drives.len() - 1
    }

    /// Makes every lease due for renewal, which is when the product looks at an idle store.
    pub(super) fn await_renewals(&mut self) {
        self.stores.ahead += LEASE_DEFAULT / 3;
    }

    /// Drives with the same device fail together.
    pub(super) fn device_of(&self, drive: usize) -> usize {
        self.drives[drive].beside.unwrap_or(drive)
    }

    /// How often each drive has been changed.
    pub(super) fn changes(&self) -> Vec<u64> {
        self.drives.iter().map(|drive| drive.changes).collect()
    }

    pub(super) fn cut_power(&mut self) {
        for drive in &mut self.drives {
            let (torn, undone) = drive.lose_power(&mut self.random);
            self.tally.add(Hit::TornSector, torn);
            self.tally.add(Hit::UndoneName, undone);
        }
    }

    /// Lets a request through, or not. Every request to a drive comes here first.
    pub(super) fn admit(&mut self, drive: usize, request: Request) -> io::Result<()> {
        self.burn_fuel();
        self.note(drive as u64 * 8 + request as u64);
        self.drives[drive].requests += 1;
        let mut is_starved = self.shortage.is_some_and(|rarity| self.random.u32(..rarity) == 0);
        if request != Request::Look && self.call.stop.is_none() {
            for (left, event) in &mut self.fuses {
                *left -= u32::from(self.call.can_stop() || !matches!(event, Event::Stop(_)));
            }
            for (_, event) in self.fuses.extract_if(.., |(left, _)| *left == 0).collect::<Vec<_>>()
            {
                is_starved |= event == Event::Shortage;
                self.happen(event, drive);
            }
        }
        let unnoticed = self.call.changes() == self.call.changes_at_stop;
        match &mut self.call.fading {
            Some((syncs, end)) if unnoticed && self.call.spent < *end => {
                syncs[drive] = syncs[drive].saturating_sub(u8::from(request == Request::Sync));
                if syncs[drive] == 0 {
                    return Err(Errno::IO.into());
                }
            }
            _ if self.call.stop.is_some() => std::panic::resume_unwind(Box::new(Stopped)),
            _ => {}
        }
        let changes = matches!(request, Request::Change | Request::Write);
        assert!(!(changes && self.read_only), "a pool that is only read is changed");
        self.drives[drive].changes += u64::from(changes);
        self.drives[drive].syncs_asked += u64::from(request == Request::Sync);
        if is_starved {
            log::debug!("drive {drive}: a shortage in a {request:?}");
            self.call.struck = true;
            self.tally.add(Hit::ShortageInWrite, u64::from(request == Request::Write));
            let may_open = matches!(request, Request::Look | Request::Change) && self.random.bool();
            return Err(if may_open { Errno::MFILE } else { Errno::NOMEM }.into());
        }
        let result = if self.drives[drive].shut_down && request != Request::Look {
            Err(Errno::IO.into())
        } else if self.drives[drive].read_only && changes {
            Err(Errno::ROFS.into())
        } else if self.ails(drive, Fault::Timeout) {
            Err(io::ErrorKind::TimedOut.into())
        } else if changes && self.ails(drive, Fault::NoSpace) {
            self.call.pinched = true;
            Err(Errno::NOSPC.into())
        } else if (changes && self.ails(drive, Fault::WriteError))
            || (request == Request::Read && self.ails(drive, Fault::ReadError))
            || (matches!(request, Request::Look | Request::Read)
                && self.ails(drive, Fault::LookupError))
        {
            Err(Errno::IO.into())
        } else {
            Ok(())
        };
        self.drives[drive].misread |= request == Request::Read && result.is_err();
        result
    }

    pub(super) fn note(&mut self, value: u64) {
        self.trail = (self.trail.rotate_left(5) ^ value).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn happen(&mut self, event: Event, busy: usize) {
        log::info!("in a request to drive {busy}: {event:?}");
        self.call.in_checkpoint = self.call.wrote_index;
        match event {
            Event::Strike(drive, fault) => self.strike(drive, fault),
            Event::Shortage => {}
            Event::Stop(stop) => {
                (self.call.stop, self.call.changes_at_stop) = (Some(stop), self.call.changes());
                self.call.fading = (stop == Stop::Brownout).then(|| {
                    let mut syncs: Vec<u8> =
                        (0..self.drives.len()).map(|_| self.random.u8(1..=2)).collect();
                    syncs[busy] = 1;
                    (syncs, self.call.spent + BROWNOUT_REQUESTS)
                });
            }
        }
    }

    /// Whether the drive has this recurring fault, and it strikes this request.
    pub(super) fn ails(&mut self, drive: usize, fault: Fault) -> bool {
        let ails = self.drives[drive]
            .ailment
            .is_some_and(|(own, rarity)| own == fault && self.random.u32(..rarity) == 0);
        if ails {
            log::debug!("drive {drive}: {fault:?}");
            self.call.in_checkpoint |= self.call.wrote_index && self.call.stop.is_none();
            self.drives[drive].may_be_old |= fault.harm() == Harm::Silent;
            self.count(fault);
        }
        ails
    }

    fn count(&mut self, fault: Fault) {
        self.call.struck = true;
        self.tally.add(Hit::Fault(fault), 1);
    }

    pub(super) fn strike(&mut self, number: usize, fault: Fault) {
        if self.drives[number].server.is_some() {
            self.await_renewals();
        }
        let (drive, random) = (&mut self.drives[number], &mut self.random);
        match fault {
            Fault::Filled => drive.filler += drive.space().free,
            Fault::Unplugged => {
                // A dropped connection leaves the far side's cache as it was.
                if random.bool() {
                    drive.lose_power(random);
                }
                drive.session += 1;
                drive.unplugged = true;
            }
            Fault::ShutDown => drive.shut_down = true,
            Fault::Emptied => drive.empty(),
            Fault::Deleted | Fault::SwappedForBlank => {
                drive.empty();
                drive.has_directory = false;
                drive.incarnation += 1;
                if fault == Fault::SwappedForBlank {
                    (drive.session, drive.unplugged) = (drive.session + 1, false);
                    drive.shut_down = false;
                }
            }
            Fault::OldCopy => {
                let Some(mut copy) = self.copies.get(&number).cloned() else {
                    return;
                };
                copy.lose_power(random);
                (copy.session, copy.total) = (drive.session + 1, drive.total);
                (copy.changes, copy.may_be_old) = (drive.changes, true);
                // It is put back either as an image or file by file.
                if random.bool() {
                    copy.made_at = random.u64(..);
                }
                *drive = copy;
            }
            Fault::Forged
            | Fault::BitFlip
            | Fault::FileDeleted
            | Fault::FileCutShort
            | Fault::BadSector => {
                for _ in 0..1 << random.u8(..4) {
                    if let Some(file) = random.choice(drive.files()) {
                        damage(drive, &file, fault, random);
                    }
                }
            }
            _ => {
                drive.ailment = Some((fault, 1 << random.u8(..5)));
                return;
            }
        }
        self.count(fault);
    }

    /// Frees the room that others took. A store that was full is not asked again at once.
    pub(super) fn remove_filler(&mut self, drive: usize) {
        let drive = &mut self.drives[drive];
        if std::mem::take(&mut drive.filler) > 0 && drive.server.is_some() {
            self.stores.ahead += FULL_PAUSE;
        }
    }

    /// Ends whatever passing trouble a drive has.
    pub(super) fn cure(&mut self, drive: usize) {
        self.remove_filler(drive);
        let drive = &mut self.drives[drive];
        (drive.ailment, drive.unplugged) = (None, false);
        drive.read_only = false;
        if std::mem::take(&mut drive.shut_down) {
            drive.lose_power(&mut self.random);
        }
    }
}

pub(super) fn damage(drive: &mut Drive, file: &(String, usize), fault: Fault, random: &mut Rng) {
    let (name, number) = (&file.0, file.1);
    log::debug!("{fault:?} in {name}");
    match fault {
        // An object has no sectors, and no checksum that is simple to put right.
        Fault::BadSector | Fault::Forged if drive.server.is_some() => {
            drive.inode(number).flip(random);
            drive.inode(number).evict();
        }
        Fault::FileDeleted => drive.tamper(name),
        // Labels are spared: with one unreadable and the other torn, a disk is rightly given up.
        Fault::BadSector if !names::LABELS.contains(&name.as_str()) => {
            let inode = drive.inode(number);
            inode.bad_sector = random.choice(inode.written_sectors());
        }
        Fault::Forged => forge(name, drive.inode(number), random),
        Fault::FileCutShort => {
            let size = random.usize(..=drive.inode(number).size());
            drive.resize(number, size).expect("shrinking takes no room");
            drive.inode(number).settle(Fate::Kept, random);
        }
        _ => {
            drive.inode(number).flip(random);
            if random.bool() || drive.server.is_some() {
                drive.inode(number).evict();
            }
        }
    }
}
