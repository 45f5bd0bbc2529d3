//! Chooses the next step of background work: what protects data first, what tidies it last.
//!
//! A step asks the tasks in the order of `PRIORITIES`, and ends with the first that works. A new
//! task is a file in `tasks` and a line in that list.

use std::sync::Arc;

use super::agenda::Agenda;
use super::census::Census;
use super::pass::PassTask;
use super::shared_status::SharedStatus;
use super::task::{Context, Order, Scope, Step, Task};
use super::tasks::{
    CheckDisks, Compact, Convert, Defragment, Heal, Rebalance, Reclaim, RecordDoubts, Repair,
    RepairIndex, Retire, Salvage, SaveErrors, Scrub, TakeCensus, TendSnapshots,
};
use super::throttle::Throttle;
use crate::error::Result;

/// A task's entry in `PRIORITIES`: how to make it, and when to ask it for work.
struct Priority {
    name: &'static str,
    task: fn() -> Box<dyn Task>,
    /// The scopes in which it is asked for work.
    scopes: &'static [Scope],
    /// Whether it is passed over while the pool cannot be written.
    writes: bool,
    /// Whether the tasks after it are asked even when it has worked.
    shares_step: bool,
    /// Whether the tasks after it are asked even when it has failed. Its error then stands only if
    /// none of them works.
    fails_softly: bool,
    /// Whether such a failure must come to light at once.
    is_urgent: bool,
    /// Whether it is passed over after an urgent failure, which its work would hide for a long time.
    can_wait: bool,
}

const EVERY: &[Scope] = &[Scope::Closing, Scope::Repair, Scope::Scrub, Scope::Reshape, Scope::All];
const OPEN: &[Scope] = &[Scope::Repair, Scope::Scrub, Scope::Reshape, Scope::All];
const RESHAPING: &[Scope] = &[Scope::Reshape, Scope::All];

const PRIORITIES: &[Priority] = &[
    writer::<RecordDoubts>("record doubts", EVERY),
    writer::<RepairIndex>("repair the index", OPEN),
    reader::<TakeCensus>("take a census", OPEN),
    // No shard may move while deletes are pending, so every task that moves one comes after this.
    // Both this and a later task run in one step, so that deleting many files does not hold up
    // repair, and a long repair does not keep deleted files' space from being freed.
    Priority { shares_step: true, ..writer::<Reclaim>("reclaim", EVERY) },
    Priority {
        shares_step: true,
        fails_softly: true,
        ..writer::<TendSnapshots>("tend snapshots", &[Scope::All])
    },
    // A stripe that cannot be checked must not hold up the repair of others.
    Priority { fails_softly: true, is_urgent: true, ..reader::<Heal>("heal", EVERY) },
    reader::<PassTask<Salvage>>("salvage", OPEN),
    writer::<PassTask<Repair>>("repair", OPEN),
    reader::<CheckDisks>("check disks", OPEN),
    writer::<PassTask<Convert>>("convert", RESHAPING),
    writer::<PassTask<Rebalance>>("rebalance", RESHAPING),
    chore::<SaveErrors>("save error counts", OPEN),
    chore::<Retire>("retire disks", OPEN),
    // Before compaction, which would move the bytes that this is about to move.
    chore::<Defragment>("defragment", &[Scope::All]),
    chore::<Compact>("compact", &[Scope::All]),
    chore::<Scrub>("scrub", &[Scope::Scrub, Scope::All]),
];

/// A task that is asked whether or not the pool can be written.
const fn reader<T: Task + Default + 'static>(
    name: &'static str,
    scopes: &'static [Scope],
) -> Priority {
    Priority {
        name,
        task: || Box::<T>::default(),
        scopes,
        writes: false,
        shares_step: false,
        fails_softly: false,
        is_urgent: false,
        can_wait: false,
    }
}

/// A task that is asked only while the pool can be written.
const fn writer<T: Task + Default + 'static>(
    name: &'static str,
    scopes: &'static [Scope],
) -> Priority {
    Priority { writes: true, ..reader::<T>(name, scopes) }
}

/// A writer that is asked only if no urgent task has failed.
const fn chore<T: Task + Default + 'static>(
    name: &'static str,
    scopes: &'static [Scope],
) -> Priority {
    Priority { can_wait: true, ..writer::<T>(name, scopes) }
}

/// The outcome of asking the tasks for one step.
#[derive(Debug, PartialEq, Eq)]
struct Chosen {
    step: Step,
    /// Every task in scope was asked: none ended the step early by working.
    reached_end: bool,
}

/// Asks the tasks in order of priority until one ends the step. `ask` runs the task at the given
/// index of `PRIORITIES`.
fn choose(
    scope: Scope,
    writable: bool,
    mut ask: impl FnMut(usize) -> Result<Step>,
) -> Result<Chosen> {
    let (mut so_far, mut has_urgent_failure) = (Ok(Step::Idle), false);
    for (place, priority) in PRIORITIES.iter().enumerate() {
        let is_passed_over =
            (priority.writes && !writable) || (priority.can_wait && has_urgent_failure);
        if is_passed_over || !priority.scopes.contains(&scope) {
            continue;
        }
        match ask(place) {
            Ok(Step::Idle) => {}
            Ok(step) if priority.shares_step => so_far = so_far.map(|_| step),
            Err(error) if priority.fails_softly => {
                log::debug!("cannot {} yet: {error}", priority.name);
                so_far = Err(error);
                has_urgent_failure |= priority.is_urgent;
            }
            other => return other.map(|step| Chosen { step, reached_end: false }),
        }
    }
    so_far.map(|step| Chosen { step, reached_end: true })
}

pub(crate) struct Scheduler {
    shared: Arc<SharedStatus>,
    throttle: Arc<Throttle>,
    /// One for each of `PRIORITIES`.
    tasks: Vec<Box<dyn Task>>,
    agenda: Agenda,
}

impl Scheduler {
    pub(crate) fn new(shared: Arc<SharedStatus>, throttle: Arc<Throttle>) -> Self {
        let tasks = PRIORITIES.iter().map(|priority| (priority.task)()).collect();
        Self { shared, throttle, tasks, agenda: Agenda::default() }
    }

    fn split(&mut self, scope: Scope) -> (&mut [Box<dyn Task>], Context<'_>) {
        let (shared, volume) = (&*self.shared, &*self.shared.volume);
        let context = Context {
            volume,
            disks: volume.disks(),
            store: volume.store(),
            shared,
            agenda: &mut self.agenda,
            scope,
            effort: self.throttle.effort(shared, shared.uptime()),
            writable: volume.require_writable().is_ok(),
        };
        (&mut self.tasks, context)
    }

    /// Does one bounded piece of work, and charges it to the throttle.
    pub(crate) fn step(&mut self, scope: Scope) -> Result<Step> {
        let start = self.shared.uptime();
        let (tasks, mut context) = self.split(scope);
        let writable = context.writable;
        let Chosen { step, reached_end } =
            choose(scope, writable, |place| tasks[place].step(&mut context))?;
        if reached_end && !(writable && self.agenda.is_scrubbing) {
            self.shared.meter.show_nothing();
        }
        if let Step::Worked(bytes @ 1..) = step {
            self.throttle.charge(&self.shared, start..self.shared.uptime(), bytes);
        }
        Ok(step)
    }

    /// Gives an order to every task, even if one fails. Returns the first error.
    pub(crate) fn order(&mut self, order: Order) -> Result<()> {
        let (tasks, mut context) = self.split(Scope::All);
        let results: Vec<_> =
            tasks.iter_mut().map(|task| task.take_order(order, &mut context)).collect();
        results.into_iter().collect()
    }

    /// Takes a census now, for a command that must judge by a fresh one.
    pub(crate) fn take_census(&mut self) -> Result<Arc<Census>> {
        self.agenda.take_census(&self.shared, self.shared.situation())
    }

    /// Whether any disk's index was brought up to date since the last call.
    pub(crate) fn take_index_caught_up(&mut self) -> bool {
        std::mem::take(&mut self.agenda.index_caught_up)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a step in which the `busy` tasks have work and the `failing` ones fail. Returns which
    /// of those were asked, and whether the step worked, or `None` if it failed.
    fn step(
        scope: Scope,
        writable: bool,
        busy: &[&str],
        failing: &[&str],
    ) -> (Vec<&'static str>, Option<bool>) {
        assert!(
            busy.iter().chain(failing).all(|name| PRIORITIES.iter().any(|task| task.name == *name))
        );
        let mut asked = Vec::new();
        let chosen = choose(scope, writable, |place| {
            let name = PRIORITIES[place].name;
            if !busy.contains(&name) && !failing.contains(&name) {
                return Ok(Step::Idle);
            }
            asked.push(name);
            if busy.contains(&name) {
                Ok(Step::Worked(1))
            } else {
                Err(crate::error::Error::NoSpace)
            }
        });
        (asked, chosen.ok().map(|chosen| chosen.step != Step::Idle))
    }

    #[test]
    fn the_most_urgent_work_in_scope_takes_the_step() {
        use Scope::*;
        for (scope, writable, busy, expected) in [
            (All, true, &[][..], &[][..]),
            (All, true, &["scrub", "compact", "repair"], &["repair"]),
            (All, true, &["repair", "take a census"], &["take a census"]),
            (All, true, &["repair", "repair the index"], &["repair the index"]),
            (All, true, &["repair", "heal", "salvage"], &["heal"]),
            (All, true, &["convert", "check disks"], &["check disks"]),
            (All, true, &["scrub", "compact"], &["compact"]),
            (All, true, &["repair", "reclaim"], &["reclaim", "repair"]),
            (All, true, &["reclaim"], &["reclaim"]),
            (All, false, &["repair", "reclaim", "scrub"], &[]),
            (All, false, &["repair the index", "salvage"], &["salvage"]),
            (Repair, true, &["convert", "rebalance", "compact", "scrub"], &[]),
            (Scrub, true, &["convert", "compact", "scrub"], &["scrub"]),
            (Reshape, true, &["rebalance", "scrub"], &["rebalance"]),
            (Closing, true, &["take a census", "repair", "heal"], &["heal"]),
        ] {
            let expected = (expected.to_vec(), Some(!expected.is_empty()));
            assert_eq!(step(scope, writable, busy, &[]), expected, "{scope:?} with {busy:?}");
        }
    }

    #[test]
    fn pending_deletes_are_made_before_any_shard_moves() {
        for mover in ["heal", "salvage", "repair", "check disks", "convert", "rebalance", "scrub"] {
            assert_eq!(step(Scope::All, true, &[mover, "reclaim"], &[]).0, ["reclaim", mover]);
        }
    }

    #[test]
    fn only_a_failure_to_heal_or_to_tend_snapshots_lets_later_tasks_work() {
        for (busy, failing, expected, outcome) in [
            ("repair", "take a census", &["take a census"][..], None),
            ("repair", "record doubts", &["record doubts"], None),
            ("repair", "heal", &["heal", "repair"], Some(true)),
            ("reclaim", "heal", &["reclaim", "heal"], None),
            ("scrub", "heal", &["heal"], None),
            ("compact", "tend snapshots", &["tend snapshots", "compact"], Some(true)),
        ] {
            assert_eq!(step(Scope::All, true, &[busy], &[failing]), (expected.to_vec(), outcome));
        }
    }
}
