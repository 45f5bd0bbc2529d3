//! The actions of those who use the files, and what each may come to.

use rustix::io::Errno;

use super::fault::{Fault, Hit, Phase, Stop};
use super::history::Seen;
use super::operation::{Data, Operation, skewed};
use super::plan::Action;
use super::run::{Run, Step};
use super::world::{Event, Intrusion, Stopped};
use crate::error::{Error, Result};
use crate::meta::FileOffset;
use crate::service::Service;
use crate::volume::{Commit, Kind};

/// More extents than one transaction takes on.
const SHREDS: usize = 2200;
/// How many large attributes `crowd` sets. Three fill a leaf of the index, and thirty leaves a
/// branch.
const CROWD: usize = 130;
const READS_IN_A_ROW: usize = 4;

impl Run {
    pub(super) fn operate_at_random(&mut self) -> Step {
        let operation = Operation::random(&mut self.random, self.history.now(), self.plan.scale);
        self.operate(operation).map(drop)
    }

    /// Returns whether it was done.
    pub(super) fn operate(&mut self, operation: Operation) -> Step<bool> {
        log::info!("{operation:?}");
        let outcome = self.call(Phase::Request, |service| operation.perform(&service.volume()));
        self.judge(operation, outcome)
    }

    /// Calls into background work, with a user's operation in the middle of it if that is safe:
    /// one that had to make room would wait for that very work.
    pub(super) fn call_disturbed<T>(
        &mut self,
        phase: Phase,
        work: impl FnOnce(&Service) -> T,
    ) -> Step<T> {
        let state = self.world.state();
        let is_scarce = |fault| matches!(fault, Fault::NoSpace | Fault::Filled);
        let ailing = state
            .drives
            .iter()
            .any(|drive| drive.ailment.is_some_and(|(fault, _)| is_scarce(fault)));
        let threatened = state
            .fuses
            .iter()
            .any(|(_, event)| matches!(event, Event::Strike(_, fault) if is_scarce(*fault)));
        drop(state);
        if !self.disturbs
            || ailing
            || threatened
            || self.is_short_of_room()
            || self.budget.is_overdrawn()
        {
            return self.call(phase, work);
        }
        let operation = Operation::random(&mut self.random, self.history.now(), self.plan.scale);
        let (reads, volume) = (self.random.u32(..6), self.service().volume());
        self.world.swap_intrusion(Intrusion::Waiting(reads, volume, operation.clone()));
        let worked = self.call(phase, work);
        let outcome = match self.world.swap_intrusion(Intrusion::None) {
            Intrusion::None | Intrusion::Waiting(..) => return worked,
            Intrusion::Ended(result) if result.is_ok() || worked.is_ok() => Ok(result),
            _ => Err(Stopped),
        };
        log::info!("meanwhile {operation:?}");
        self.hit(Hit::Intrusion);
        self.judge(operation, outcome).and(worked)
    }

    /// Compares an operation's outcome with the model's, and adds the new tree to the history.
    /// Returns whether the operation was done.
    fn judge(&mut self, operation: Operation, outcome: Step<Result<u64>>) -> Step<bool> {
        let is_long = matches!(operation, Operation::Punch(..) | Operation::Truncate(..));
        let divisible = (is_long || self.last.pinched).then(|| operation.clone());
        let answer = match outcome {
            Ok(Ok(answer)) => answer,
            _ => u64::MAX,
        };
        let expected = self.history.now().after(&operation, answer);
        let refusal: Option<Errno> = expected.as_ref().err().copied();
        let ended = match outcome {
            Ok(Ok(_)) => {
                if let Operation::Write(_, _, data) = &operation {
                    let may_be_short = self.last.pinched || self.budget.is_overdrawn();
                    assert!(
                        answer == data.0.len() as u64 || may_be_short || self.last.stop.is_some()
                    );
                }
                assert_eq!(refusal, None, "{operation:?} should have been refused");
                Ok(true)
            }
            Ok(Err(Error::Posix(errno))) => {
                assert_eq!(Some(errno), refusal, "{operation:?}");
                return Ok(false);
            }
            Ok(Err(Error::NoSpace)) if self.last.pinched && self.needs_room(&operation) => {
                self.hit(Hit::PoolFull);
                return Ok(false);
            }
            Ok(Err(error)) => {
                self.demand::<()>(Err(error), &format!("{operation:?}"));
                if !(is_long && self.is_shredded()) {
                    return Ok(false);
                }
                // It may have been done in part, and a mount is what finds out how far.
                Err(self.stop(Stop::Kill))
            }
            Err(stopped) => Err(stopped),
        };
        if let Ok(tree) = expected {
            self.history.push(tree, divisible);
        }
        ended
    }

    /// With snapshots any change may need room, but for deleting one that no rollback needs.
    fn needs_room(&self, operation: &Operation) -> bool {
        match operation {
            Operation::DeleteSnapshot(_) => (self.service.as_ref()).is_some_and(|service| {
                service.snapshot_totals().is_ok_and(|it| it.is_rolling_back)
            }),
            _ => operation.grows() || !self.history.now().snapshots.is_empty(),
        }
    }

    fn is_shredded(&self) -> bool {
        self.plan.script.contains(&Action::Shred)
    }

    /// Makes a file of very many extents, and takes them away again.
    pub(super) fn shred(&mut self) -> Step {
        let Some(file) = self.random.choice(self.history.now().of_kind(Kind::File)) else {
            return Ok(());
        };
        let data = Data::random(&mut self.random, 1);
        self.operate(Operation::Truncate(file, 0))?;
        self.operate(Operation::Write(file, 1, data))?;
        let mut size = 2;
        while size < 2 * SHREDS {
            if !self.operate(Operation::Share((file, 0), (file, size), size))? {
                return Ok(());
            }
            size = self.history.now().nodes[&file].content.len().max(size + 1);
        }
        self.hit(Hit::LongTrim);
        self.trouble(2);
        let operation = match self.random.u8(..3) {
            0 => Operation::Punch(file, 3, size),
            _ => Operation::Truncate(file, 3),
        };
        self.operate(operation).map(drop)
    }

    /// Fills so many pages of the index that it has several levels of branches.
    pub(super) fn crowd(&mut self) -> Step {
        let nodes: Vec<_> = self.history.now().nodes.keys().copied().collect();
        for number in 0..CROWD {
            let name = format!("user.{number:0250}").into();
            let (id, value) =
                (nodes[self.random.usize(..nodes.len())], Data::random(&mut self.random, 2000));
            if !self.operate(Operation::SetXattr(id, name, Some(value)))? {
                return Ok(());
            }
        }
        self.hit(Hit::LargeIndex);
        Ok(())
    }

    pub(super) fn read(&mut self) -> Step {
        let mut files = self.history.now().with_snapshots();
        files.retain(|_, node| node.kind() == Kind::File);
        for (id, file) in self.random.choose_multiple(files, 3) {
            let content = &file.content;
            let offset = self.random.usize(..=content.len());
            let length = skewed(&mut self.random, content.len() + 1);
            // Reads that follow each other make a stream, and then take what was read ahead.
            for offset in (offset..=content.len()).step_by(length.max(1)).take(READS_IN_A_ROW) {
                let read = self.call(Phase::Request, |service| {
                    service.volume().read(id, FileOffset(offset as u64), length)
                })?;
                if let Some(bytes) = self.demand(read, "read") {
                    let right = &content[offset..content.len().min(offset + length)];
                    assert!(*bytes == *right, "{id:?} has wrong bytes after {offset}");
                }
            }
        }
        Ok(())
    }

    /// Demands that all of the present tree can be read, whatever has happened.
    pub(super) fn read_all(&mut self) -> Step {
        let tree = self.history.now().clone();
        let seen =
            self.call(Phase::Request, |service| Seen::read(&service.volume(), &tree.held))?;
        let seen = seen.expect("the tree can be read");
        assert!(seen.unreadable.is_empty(), "{:?}", seen.unreadable);
        assert_eq!(seen.difference(&tree), None, "the tree is not the model's");
        Ok(())
    }

    pub(super) fn sync(&mut self) -> Step {
        let how = [Commit::Rest, Commit::Periodic, Commit::Quick][self.random.usize(..6).min(2)];
        log::info!("{how:?}");
        self.trouble(6);
        let committed = self.call(Phase::Commit, |service| match how {
            Commit::Quick => service.volume().commit_for_user(),
            _ => service.volume().commit(how),
        })?;
        self.acknowledge(committed, "commit");
        Ok(())
    }

    pub(super) fn acknowledge(&mut self, committed: Result<()>, what: &str) {
        if self.demand_with_room(committed, what) {
            self.history.acknowledge();
        }
    }

    /// Like `demand`, but a harmed pool may also be out of room. Returns whether it succeeded.
    pub(super) fn demand_with_room(&self, result: Result<()>, what: &str) -> bool {
        let may_be_full = self.last.pinched && !self.budget.harmed.is_empty();
        !(may_be_full && matches!(result, Err(Error::NoSpace)))
            && self.demand(result, what).is_some()
    }
}
