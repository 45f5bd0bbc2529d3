//! An `rm -rf` in a disk that takes its time, while the pool repairs behind it.

use std::time::Duration;

use super::background::TICK;
use super::fault::{Harm, Hit, Phase};
use super::run::{Run, Step};
use super::world::path_of;
use crate::stripe::StripeId;

/// Pauses in a removal, after which the rest is deleted at once.
const PAUSES_MAX: usize = 24;

impl Run {
    pub(super) fn remove_slowly(&mut self) -> Step {
        // So that there are shards to delete.
        (0..8).try_for_each(|_| self.operate_at_random())?;
        self.wait()?;
        let drive = self.random.choice(self.members()).unwrap_or_default();
        let is_local = self.world.state().drives[drive].server.is_none();
        let (grace, is_heard) = (self.plan.settings.grace, self.plan.features.notices && is_local);
        let pause = if self.random.bool() { grace / 4 } else { TICK * self.random.u32(..32) };
        let (pause, shards_only) = (pause.max(TICK), self.random.u8(..4) == 0);
        // Without inotify the pool notices only that the metadata is gone. It then keeps track of
        // the removal by listing the shards again, for as long as some vanish in every grace
        // period.
        let member = self.service().volume().disks().member_at(&path_of(drive));
        let can_be_followed = is_local
            && !shards_only
            && 4 * pause <= grace
            && !self.budget.harmed.contains_key(&drive)
            && member.is_ok_and(|member| member.absence.is_none());
        let harm = if is_heard || can_be_followed { Harm::Lasting } else { Harm::Silent };
        if self.world.state().drives[drive].is_away() || !self.budget.charge(drive, harm, false) {
            return Ok(());
        }
        log::info!("drive {drive} is emptied, a name every {pause:?}: {harm:?}");
        if harm == Harm::Lasting {
            self.hit(if is_heard { Hit::SlowRemovalHeard } else { Hit::SlowRemovalUnheard });
        }

        // Like `rm`, it lists a folder when it gets there, and leaves one that is not empty then.
        let mut waiting = self.names_in(drive, "");
        waiting.retain(|(name, _)| !shards_only || name.contains("shards"));
        let mut pauses = 0;
        while let Some((name, was_listed)) = waiting.pop() {
            let inside = self.names_in(drive, &name);
            if self.world.state().drives[drive].find(&name).is_none() {
                log::info!("{name} is gone already, which costs `rm` no time");
            } else if inside.is_empty() {
                log::info!("rm {name}");
                let goes_unseen = !is_heard && can_be_followed && self.is_never_missed(&name);
                self.world.state().drives[drive].tamper(&name);
                // Time spent on those would be a longer pause than the pool can follow.
                if goes_unseen {
                    continue;
                }
                pauses += 1;
                if pauses <= PAUSES_MAX {
                    self.go_on_for(pause)?;
                }
            } else if !was_listed {
                waiting.push((name, true));
                waiting.extend(inside);
            }
        }
        self.world.state().await_renewals();
        self.go_on_for(2 * grace + TICK)?;
        self.probe_tolerance()
    }

    /// Whether a path among the shards is a folder, or a shard of a stripe that has been deleted.
    fn is_never_missed(&self, path: &str) -> bool {
        let name = path.rsplit('/').next().unwrap_or(path);
        let stripe = name.get(..16).and_then(|id| u64::from_str_radix(id, 16).ok()).map(StripeId);
        let is_deleted =
            |id| self.service().volume().stripes(id..=id, 1).is_ok_and(|it| it.is_empty());
        path.contains("shards") && stripe.is_none_or(is_deleted)
    }

    /// The paths in a folder, last first, each with `false` for "its own content is not listed
    /// yet".
    fn names_in(&self, drive: usize, folder: &str) -> Vec<(String, bool)> {
        let drive = &self.world.state().drives[drive];
        let names = match drive.server {
            Some(_) if folder.is_empty() => drive.files().into_iter().map(|(key, _)| key).collect(),
            _ => drive.list(folder).unwrap_or_default(),
        };
        let path = |name| format!("{folder}/{name}").trim_start_matches('/').to_owned();
        names.into_iter().rev().map(|name| (path(name), false)).collect()
    }

    fn go_on_for(&mut self, time: Duration) -> Step {
        self.watch()?;
        self.tick(time)?;
        self.watch()?;
        self.steps(Phase::Upkeep, 64)?;
        if self.random.u8(..6) == 0 { self.probe_tolerance() } else { Ok(()) }
    }
}
