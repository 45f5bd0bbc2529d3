//! Gives each disk the reads of repair and scrub one shard at a time, in the order they were
//! started. Several stripes are in flight at once, and a drive that served them side by side would
//! spend its time seeking between them. Users' reads do not wait in a queue.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};

use super::seeks::SeekCost;
use crate::backend::{Pending, Shards};
use crate::disk::Disk;
use crate::lock::Mutex;

struct Queue {
    /// A disk that is found again gets a new queue, since a job of the old one may still hang.
    disk: Weak<Disk>,
    /// Disconnects once the latest job has ended, or was dropped without running.
    latest: Option<Receiver<()>>,
    cost: Arc<Mutex<SeekCost>>,
}

#[derive(Default)]
pub(super) struct ReadQueues(Mutex<Vec<Queue>>);

impl ReadQueues {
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

    /// Takes the last place in a disk's queue. The next job waits until the sender is dropped.
    fn join(&self, disk: &Arc<Disk>) -> (Sender<()>, Option<Receiver<()>>, Arc<Mutex<SeekCost>>) {
        let (mut read_queues, disk) = (self.0.lock(), Arc::downgrade(disk));
        read_queues.retain(|queue| queue.disk.strong_count() > 0);
        let at =
            read_queues.iter().position(|queue| queue.disk.ptr_eq(&disk)).unwrap_or_else(|| {
                read_queues.push(Queue { disk, latest: None, cost: Arc::default() });
                read_queues.len() - 1
            });
        let (running, ended) = mpsc::channel();
        (running, read_queues[at].latest.replace(ended), Arc::clone(&read_queues[at].cost))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::backend::Local;
    use crate::code::Geometry;
    use crate::disk::Disks;

    #[test]
    fn a_lane_keeps_its_order_and_holds_up_no_other_read() {
        let scratch = tempfile::tempdir().unwrap();
        let paths = ["a", "b"].map(|name| scratch.path().join(name));
        let (geometry, timeout) = (Geometry::new(2, 1, 1).unwrap(), Duration::from_secs(600));
        let disks = Disks::create(Arc::new(Local), &paths, geometry, timeout).unwrap();
        let (read_queues, disks) = (ReadQueues::default(), disks.present());
        let ((release, held), (note, noted)) = (mpsc::channel::<()>(), mpsc::channel());
        let start = |disk: usize, number: u8| {
            let note = note.clone();
            read_queues.read(&disks[disk], move |_, _| note.send(number).map_err(io::Error::other))
        };

        let failing =
            read_queues.read(&disks[0], move |_, _| held.recv().map_err(io::Error::other));
        let behind = [start(0, 2), start(0, 3)];
        disks[0].read_shards(|_| Ok(())).wait().unwrap();
        start(1, 1).wait().unwrap();
        drop(release);
        assert!(failing.wait().is_err());
        behind.into_iter().for_each(|read| read.wait().unwrap());
        assert_eq!(noted.try_iter().collect::<Vec<_>>(), [1, 2, 3]);
    }
}
