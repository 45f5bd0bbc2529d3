//! Making, opening and closing a volume.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::commit::Commit;
use super::handle::Volume;
use super::settings::{Access, Settings};
use super::snapshot::check_snapshot_name;
use crate::backend::Machine;
use crate::code::Geometry;
use crate::crypto::NewKey;
use crate::disk::{Absence, Disk, DiskId, Disks, OpenOptions, Origins};
use crate::error::{Error, Result};
use crate::meta::{Frame, InodeId, Meta, Reach, ScatterSearch, Totals, Upkeep};
use crate::stripe::{Compression, Stripe, StripeId, StripeRecord};

const STRIPES_AT_ONCE: usize = 4096;
const LOCK_POLL: Duration = Duration::from_millis(50);
/// A process that was killed keeps its locks for a moment.
const DYING_PROCESS_WAIT: Duration = Duration::from_secs(2);

/// Tries again and again to take the disks, for so long as another process has them locked.
fn once_unlocked<T>(
    machine: &dyn Machine,
    wait: Duration,
    take: impl Fn() -> Result<T>,
) -> Result<T> {
    let deadline = machine.uptime() + wait;
    loop {
        match take() {
            Err(Error::InUse(_)) if machine.uptime() < deadline => std::thread::sleep(LOCK_POLL),
            other => return other,
        }
    }
}

impl Volume {
    /// Makes an empty pool that is not encrypted.
    pub(crate) fn create(
        machine: Arc<dyn Machine>,
        paths: &[PathBuf],
        geometry: Geometry,
    ) -> Result<()> {
        Self::create_with(machine, paths, geometry, None)
    }

    /// Makes an empty pool. If that fails the directories are left blank.
    pub(crate) fn create_with(
        machine: Arc<dyn Machine>,
        paths: &[PathBuf],
        geometry: Geometry,
        key: Option<&NewKey>,
    ) -> Result<()> {
        let settings = Settings::default();
        let create = || Disks::create(Arc::clone(&machine), paths, geometry, settings.disk_timeout);
        let mut disks = once_unlocked(&*machine, DYING_PROCESS_WAIT, create)?;
        key.map_or(Ok(()), |key| disks.encrypt(key)).inspect_err(|_| disks.release())?;
        let disks = Arc::new(disks);
        let mut volume = Self::new(Arc::clone(&disks), Meta::empty(Arc::clone(&disks)), settings);
        let root = volume.root_inode();
        let made = volume.update(|transaction| {
            transaction.put(&InodeId::ROOT, &root);
            transaction
                .put(&(), &Totals { last_inode: InodeId::ROOT, inodes: 1, ..Totals::default() });
            transaction.put(&(), &Upkeep { created: root.changed, ..Upkeep::default() });
            transaction.put(&(), &ScatterSearch { next: InodeId::MAX });
            Ok(())
        });
        let made = made.and_then(|()| volume.begin()).and_then(|()| volume.commit(Commit::Close));
        let failed =
            disks.members().into_iter().find_map(|member| match (member.disk, member.absence) {
                (Some(disk), Some(Absence::Faulted(why))) if !disk.is_candidate() => {
                    Some(Error::Refused(format!("cannot write to {}: {why}", disk.name())))
                }
                _ => None,
            });
        if let Some(error) = failed.or(made.err()) {
            volume.meta.log().release();
            disks.erase_all();
            return Err(error);
        }
        volume.close()
    }

    pub(crate) fn open(
        machine: Arc<dyn Machine>,
        paths: &[PathBuf],
        mut settings: Settings,
    ) -> Result<Self> {
        check_snapshot_name(&settings.snapshot_directory)?;
        settings.accept_minority |= settings.accept_loss;
        let salvage = settings.access == Access::Salvage;
        let options = OpenOptions {
            write: settings.access == Access::ReadWrite,
            salvage,
            accept_minority: settings.accept_minority,
            accept_loss: settings.accept_loss && settings.access == Access::ReadWrite,
            timeout: settings.disk_timeout,
        };
        let key = settings.key.take();
        let open = || Disks::open(Arc::clone(&machine), paths, options, key.as_deref());
        let (disks, origins) = once_unlocked(&*machine, settings.lock_wait, open)?;
        let disks = Arc::new(disks);
        Self::recover(Arc::clone(&disks), &origins, settings).inspect_err(|_| disks.release())
    }

    fn recover(disks: Arc<Disks>, origins: &Origins, settings: Settings) -> Result<Self> {
        let (meta, unsealed) = Meta::recover(
            Arc::clone(&disks),
            origins,
            settings.access == Access::Salvage,
            settings.accept_minority,
        )?;
        let mut volume = Self::new(disks, meta, settings);
        volume.load_timeline();
        volume.load_recompression();
        for (id, data) in unsealed {
            if volume.meta.read(|view| view.get::<StripeRecord>(&id))?.is_none() {
                volume.appender.staging.recover(id, data);
            }
        }
        if volume.disks.is_writable() {
            volume.refuse_to_overwrite_backup(origins)?;
            let disks = Arc::clone(&volume.disks);
            let shortages = disks.shortages().mark();
            // If disks dropped out because this machine was short of memory or descriptors, report
            // that shortage rather than call them lost.
            volume.begin().map_err(|error| match shortages.check() {
                Err(shortage) => Error::io("cannot bring the disks into service", shortage),
                Ok(()) => error,
            })?;
        }
        Ok(volume)
    }

    /// Refuses to bring old copies up to date if that may leave data unreadable. They would lose
    /// what only they have of earlier times, which may be all that is left of those files.
    fn refuse_to_overwrite_backup(&self, origins: &Origins) -> Result<()> {
        let old: Vec<_> =
            self.disks.present().into_iter().filter(|it| origins.is_old(it.id)).collect();
        if old.is_empty() || self.settings.accept_loss {
            return Ok(());
        }
        let is_at_risk = |stripe: &Stripe| {
            let StripeRecord { disks, missing, geometry, .. } = &stripe.record;
            let is_lost = |node: &usize| {
                missing.contains(*node)
                    || origins.is_old(disks[*node])
                    || self.disks.get(disks[*node]).is_none()
            };
            disks.iter().any(|id| origins.is_old(*id))
                && stripe.nodes().filter(is_lost).count() > geometry.parity()
        };
        let mut next = StripeId(0);
        loop {
            let stripes = self.stripes(next..=StripeId(u64::MAX), STRIPES_AT_ONCE)?;
            match stripes.last() {
                None => return Ok(()),
                Some(_) if stripes.iter().any(is_at_risk) => break,
                Some(last) => next = last.id.next(),
            }
        }
        let names: Vec<_> = old.iter().map(|disk| disk.name()).collect();
        Err(Error::TooFewDisks(format!(
            "there is an old copy on {}, and the other disks do not hold all the data without it: bring back the pool's own disks, or read what is left with -o ro,salvage; to have the old copy overwritten, mount with --accept-loss",
            names.join(", ")
        )))
    }

    /// Reads the timeline now, so that nobody wakes a drive for it later. If that fails, whoever
    /// needs it tries again and gets the error. Salvage does without, to get at what files it can.
    fn load_timeline(&self) {
        let loaded = self.meta.read(|view| {
            let loaded = view.timeline();
            if loaded.is_err() && self.settings.access == Access::Salvage {
                view.forgo_timeline();
            }
            loaded
        });
        if let Err(error) = loaded {
            log::warn!("cannot read the record of the snapshots: {error}");
        }
    }

    /// Brings the disks into service.
    fn begin(&mut self) -> Result<()> {
        let sealed_before = self.totals()?.stripes_sealed;
        let mut staged = Frame::default();
        self.appender
            .staging
            .for_each(|stripe, offset, bytes| staged.add_data(stripe, offset, bytes));
        let mut log = self.meta.log();
        if self.settings.compression != Compression::None {
            self.disks.allow_compression();
        }
        self.mount = log.begin(staged)?;
        self.disks.finish_opening();
        self.gauge.note_index(&log);
        drop(log);
        self.appender.begin(StripeId::first_of(self.mount), sealed_before);
        self.gauge.measure();
        Ok(())
    }

    /// Looks for disks that have gone or come, and brings the latter into service.
    pub(crate) fn watch(&self, grace: Duration) -> Result<()> {
        let candidates = self.disks.watch(grace);
        let ready =
            candidates && !self.is_closed() && self.disks.require_quorum(Disk::is_wanted).is_ok();
        let attached = if ready { self.meta.log().attach() } else { Ok(()) };
        let changes = self.disks.changes() + self.disks.shortages().count();
        if self.counters.changes_seen.swap(changes, SeqCst) != changes {
            // Close cached files. They would keep a lost disk's filesystem busy, and in a shortage
            // they hold descriptors that writes need.
            self.close_lost_files();
            self.renew_quick_disks();
        }
        self.gauge.note_space();
        attached.and_then(|()| self.record_doubts())
    }

    /// Once a quick disk is lost, gives the voters what it had and takes it off the labels. If that
    /// fails, the next commit does it.
    fn renew_quick_disks(&self) {
        if !self.disks.is_writable() || !self.disks.are_quick_disks_outdated() {
            return;
        }
        let mut log = self.meta.log();
        if self.require_writable().is_ok()
            && let Err(error) = log.flush(Reach::All)
        {
            log::warn!("cannot spread the journal after losing a metadata-only disk: {error}");
        }
    }

    /// Puts into the labels the disks that have come into doubt, if the pool can be written.
    pub(crate) fn record_doubts(&self) -> Result<()> {
        if !self.disks.has_unrecorded_doubt() {
            return Ok(());
        }
        let _log = self.meta.log();
        if self.require_writable().is_ok() { self.disks.confirm_epoch() } else { Ok(()) }
    }

    /// Closes the files that are open on disks which are no longer present.
    fn close_lost_files(&self) {
        self.store.close_shards();
        self.meta.forget_lost_disks();
    }

    /// Changes the pool's members or geometry, and makes the change durable in the labels.
    pub(crate) fn reconfigure<T>(&self, change: impl FnOnce(&Disks) -> Result<T>) -> Result<T> {
        self.require_writable()?;
        let mut log = self.meta.log();
        // The change may raise the parity or drop a disk, and the journal must be ready for either.
        log.flush(Reach::All)?;
        let result = change(&self.disks)?;
        log.attach()?;
        drop(log);
        self.gauge.measure();
        Ok(result)
    }

    /// Looks at the disks while no label is being written.
    pub(crate) fn between_epochs<T>(&self, look: impl FnOnce(&Disks) -> T) -> T {
        let _log = self.meta.log();
        look(&self.disks)
    }

    /// Drops a member that no stripe names, and empties its disk if that can be reached.
    pub(crate) fn dismiss(&self, id: DiskId) -> Result<()> {
        let disk = self.reconfigure(|disks| Ok(disks.dismiss(id)))?;
        self.close_lost_files();
        disk.iter().for_each(|disk| self.disks.erase(disk));
        Ok(())
    }

    /// Makes everything durable and releases the disks. They are released even if the flush fails.
    pub(crate) fn close(&self) -> Result<()> {
        self.look_at_disks_once_more();
        self.save_access_times();
        if self.closed.swap(true, SeqCst) {
            return Ok(());
        }
        self.streams.lock().clear();
        let saved = self.meta.save_deleted_index();
        let flushed = if self.disks.is_writable() { self.flush_for_good() } else { Ok(()) };
        let mut log = self.meta.log();
        log.release();
        self.store.close_shards();
        self.disks.release();
        self.meta.forget_lost_disks();
        saved.and(flushed)
    }

    /// Notices files that were deleted just now. If that costs the quorum, a second round takes the
    /// disks up again, while the deleted files are still open.
    fn look_at_disks_once_more(&self) {
        let look = || self.watch(Duration::MAX);
        if self.disks.is_writable()
            && !self.is_closed()
            && let Err(error) = look().and_then(|()| self.require_writable()).or_else(|_| look())
        {
            log::warn!("cannot bring the disks into service before closing: {error}");
        }
    }

    fn flush_for_good(&self) -> Result<()> {
        if let Err(error) = self.commit(Commit::Close) {
            log::warn!("cannot make a last checkpoint: {error}");
            return self.commit(Commit::Periodic).or_else(|_| self.commit(Commit::Sync));
        }
        // The labels now name the last checkpoint, so that no older one can pass for it.
        let _log = self.meta.log();
        self.disks.begin_closing_epoch().or_else(|error| {
            log::warn!("all is durable, but the labels could not be updated: {error}");
            Ok(())
        })
    }
}
