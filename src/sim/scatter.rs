//! Writes that would scatter files, and the work that keeps them together or puts them in order.

use super::fault::{Hit, Phase};
use super::operation::{Data, Operation};
use super::run::{Run, Step};
use crate::error::Error;
use crate::meta::{Extent, FileOffset, InodeId};
use crate::volume::{Commit, Kind};

impl Run {
    /// Writes some files in turn, as recordings or as downloads, and then defragments them.
    pub(super) fn scatter(&mut self) -> Step {
        let files = self.history.now().of_kind(Kind::File);
        let count = self.random.usize(1..4);
        let files = self.random.choose_multiple(files, count);
        let block = (self.plan.scale / self.random.usize(16..128)).max(1);
        let mut numbers: Vec<usize> = (0..self.random.usize(4..16)).collect();
        if self.random.bool() {
            self.random.shuffle(&mut numbers);
        }
        let size = |file| self.history.now().nodes[file].content.len();
        let starts: Vec<(InodeId, usize)> = files.iter().map(|file| (*file, size(file))).collect();
        for number in numbers {
            for (file, start) in &starts {
                let data = Data::random(&mut self.random, block);
                self.operate(Operation::Write(*file, start + number * block, data))?;
            }
            if self.random.u8(..6) == 0 {
                self.sync()?;
            }
        }
        if files.iter().any(|file| self.service().volume().is_stream(*file)) {
            self.hit(Hit::StreamsKeptApart);
        }
        self.seal_and_count(&files)?;

        self.trouble_within(2, 40);
        for _ in 0..8 {
            let step = self.call_disturbed(Phase::Defragment, |service| {
                service.volume().require_writable()?;
                service.volume().defragment(&|_, _| true)
            })?;
            if self.last.pinched && matches!(step, Err(Error::NoSpace)) {
                break;
            }
            match self.demand(step, "defragment").flatten() {
                Some(1..) => self.hit(Hit::FilePutInOrder),
                Some(_) => {}
                None => break,
            }
        }
        Ok(())
    }

    fn seal_and_count(&mut self, files: &[InodeId]) -> Step {
        let count = |run: &mut Self| {
            run.call(Phase::Request, |service| {
                let extents = |id| (id, FileOffset(0))..=(id, FileOffset::MAX);
                let volume = service.volume();
                let of =
                    |id| volume.meta().read(|view| view.scan::<Extent>(extents(id), usize::MAX));
                files.iter().map(|id| Some(of(*id).ok()?.len())).sum::<Option<usize>>()
            })
        };
        let before = count(self)?;
        self.trouble(3);
        let sealed = self.call(Phase::Commit, |service| service.volume().commit(Commit::Rest))?;
        self.acknowledge(sealed, "commit");
        if before.zip(count(self)?).is_some_and(|(before, after)| after < before) {
            self.hit(Hit::StripeSorted);
        }
        Ok(())
    }
}
