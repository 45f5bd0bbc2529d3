//! A test's handle on a faulty disk: mounts it, sets its fault and reads its counters.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, INodeNo, Session};
use parking_lot::{Condvar, Mutex};

use super::locks::ServerLocks;
use super::server::Server;
use super::state::{Fault, Shared, State};

/// Dropping it ends a hang. The mount is left for the `Rig` to detach.
pub(crate) struct FaultyDisk(Arc<Shared>);

impl FaultyDisk {
    pub(crate) fn mount(backing: &Path, mountpoint: &Path) -> Self {
        Self::mount_with(backing, mountpoint, None)
    }

    /// Mounts one client of a file server.
    pub(crate) fn mount_client(
        backing: &Path,
        mountpoint: &Path,
        locks: &Arc<ServerLocks>,
    ) -> Self {
        Self::mount_with(backing, mountpoint, Some(Arc::clone(locks)))
    }

    fn mount_with(backing: &Path, mountpoint: &Path, locks: Option<Arc<ServerLocks>>) -> Self {
        let root = (backing.to_owned(), File::open(backing).unwrap());
        let shared = Arc::new(Shared {
            state: Mutex::new(State {
                fault: Fault::None,
                dice: fastrand::Rng::with_seed(1),
                nodes: [(INodeNo::ROOT, root)].into(),
                transfers: 0,
                failures: 0,
                is_holding: false,
            }),
            changed: Condvar::new(),
            locks,
        });
        let server = Server(Arc::clone(&shared));
        let session = Session::new(server, mountpoint, &Config::default()).unwrap();
        std::thread::spawn(move || session.run());
        Self(shared)
    }

    pub(crate) fn set(&self, fault: Fault) {
        self.0.state.lock().fault = fault;
        self.0.changed.notify_all();
    }

    /// How many requests would have woken a sleeping disk.
    pub(crate) fn transfers(&self) -> u64 {
        self.0.state.lock().transfers
    }

    pub(crate) fn failures(&self) -> u64 {
        self.0.state.lock().failures
    }

    /// Whether a request waits for the hang to end.
    pub(crate) fn is_holding(&self) -> bool {
        self.0.state.lock().is_holding
    }
}

impl Drop for FaultyDisk {
    fn drop(&mut self) {
        self.set(Fault::None);
    }
}
