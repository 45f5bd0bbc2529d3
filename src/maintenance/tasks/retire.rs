//! Takes a disk out of use once no stripe has a shard on it. One that is being removed or replaced
//! leaves the pool. One that has been away too long is marked vacated: it stays a member, but its
//! absence no longer counts as a loss.

use crate::backend::printable;
use crate::disk::{DiskId, MemberState};
use crate::error::Result;
use crate::maintenance::census::Census;
use crate::maintenance::situation::MemberFacts;
use crate::maintenance::task::{Context, Step, Task};
use crate::stripe::Request;
use crate::volume::Commit;

#[derive(Default)]
pub(in crate::maintenance) struct Retire;

impl Task for Retire {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        let Some(census) = &context.agenda.census else {
            return Ok(Step::Idle);
        };
        let (volume, situation) = (context.volume, &census.situation);
        let serving = situation
            .data_disks()
            .filter(|(_, facts)| facts.serving && facts.state == MemberState::Serving)
            .count();
        let retirable = |id: DiskId, facts: &MemberFacts| {
            situation.is_leaving(id)
                || (facts.overdue
                    && facts.state == MemberState::Serving
                    && serving >= situation.geometry.n())
        };
        let empty = situation
            .members
            .iter()
            .find(|(id, facts)| retirable(**id, facts) && census.load(**id).bytes == 0);
        // Its copy of the index goes with it, so wait until every disk in service has a whole one.
        let Some((&id, _)) =
            empty.filter(|_| volume.incomplete_indexes().iter().all(|disk| !disk.is_in_service()))
        else {
            return Ok(Step::Idle);
        };
        volume.appender().seal_all()?;
        if Census::take(volume, situation.clone(), &[], &[], || context.shared.is_stopping())?
            .load(id)
            .bytes
            > 0
        {
            context.store.requests.ask(Request::Census);
            return Ok(Step::Idle);
        }
        volume.commit(Commit::Periodic)?;
        let members = context.disks.members().into_iter();
        let path: String = members
            .filter(|member| member.id == id)
            .map(|member| printable(&member.path))
            .collect();
        let (event, message) = if situation.is_leaving(id) {
            volume.dismiss(id)?;
            ("disk_left", format!("{path} has left the pool"))
        } else {
            volume.reconfigure(|disks| {
                disks.set_state(id, MemberState::Vacated);
                Ok(())
            })?;
            ("disk_vacated", format!("the shards of {path} are now on the other disks"))
        };
        log::info!("{message}");
        context.shared.note(event, message);
        Ok(Step::Worked(0))
    }
}
