//! Pools of buckets.
mod bill;
mod files;
mod losses;
mod machines;
mod returns;
mod troubles;

use super::{pass, with_file};
use crate::sim::plan::Plan;
use crate::sim::run::Run;

const STORES: usize = 3;

/// A mounted pool of three buckets, with one empty file. The seed chooses their servers' habits.
fn buckets(seed: u64) -> Run {
    with_file(Plan { buckets: 4, ..Plan::plain((3, 2, 2), STORES) }, seed)
}

/// Like `buckets`, on servers that do just as they are asked, and at rest.
fn plain_buckets() -> Run {
    let mut run = buckets(0);
    let mut state = run.world.state();
    state.stores.keeps_pauses = true;
    for drive in 0..STORES {
        let server = state.server(drive);
        (server.page_keys, server.repeats, server.late) = (None, None, Vec::new());
    }
    drop(state);
    pass(&mut run, 70);
    run
}

fn keys(run: &Run, drive: usize) -> Vec<String> {
    run.world.state().drives[drive].files().into_iter().map(|(key, _)| key).collect()
}

/// The gets, puts, listings and deletes that `work` costs a store.
fn cost(run: &mut Run, drive: usize, work: impl FnOnce(&mut Run)) -> [u64; 4] {
    let counts = |run: &Run| {
        let counts = run.world.state().server(drive).counts;
        [counts.gets, counts.puts, counts.lists, counts.deletes]
    };
    let before = counts(run);
    work(run);
    let after = counts(run);
    std::array::from_fn(|kind| after[kind] - before[kind])
}
