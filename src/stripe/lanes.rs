//! Gives each disk the reads of repair and scrub one shard at a time, in the order they were
//! started. Several stripes are in flight at once, and a drive that served them side by side would
//! spend its time seeking between them. Users' reads do not wait in a lane.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};

use super::seeks::SeekCost;
use crate::backend::{Pending, Shards};
use crate::disk::Disk;
use crate::lock::Mutex;

struct Lane {
    /// A disk that is found again gets a new lane, since a job of the old one may still hang.
    disk: Weak<Disk>,
    /// Disconnects once the latest job has ended, or was dropped without running.
    latest: Option<Receiver<()>>,
    cost: Arc<Mutex<SeekCost>>,
}

#[derive(Default)]
pub(super) struct Lanes(Mutex<Vec<Lane>>);

impl Lanes {
    /// Starts a job that reads once the disk's earlier ones have ended. It waits on one of the
    /// disk's threads, so the disk timeout covers the wait.
    pub(super) fn read<T: Send + 'static>(
        &self,
        disk: &Arc<Disk>,
        job: impl FnOnce(&dyn Shards, &mut SeekCost) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (running, earlier, shared_cost) = self.join(disk);
        disk.read_shards(move |shards| {
            let _running = running;
            earlier.iter().flatten().for_each(drop);
            let mut cost = *shared_cost.lock();
            let result = job(shards, &mut cost);
            *shared_cost.lock() = cost;
            result
        })
    }

    /// Takes the last place in a disk's lane. The next job waits until the sender is dropped.
    fn join(&self, disk: &Arc<Disk>) -> (Sender<()>, Option<Receiver<()>>, Arc<Mutex<SeekCost>>) {
        let (mut lanes, disk) = (self.0.lock(), Arc::downgrade(disk));
        lanes.retain(|lane| lane.disk.strong_count() > 0);
        let at = lanes.iter().position(|lane| lane.disk.ptr_eq(&disk)).unwrap_or_else(|| {
            lanes.push(Lane { disk, latest: None, cost: Arc::default() });
            lanes.len() - 1
        });
        let (running, ended) = mpsc::channel();
        (running, lanes[at].latest.replace(ended), Arc::clone(&lanes[at].cost))
    }
}
