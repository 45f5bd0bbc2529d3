//! The seeded simulator: runs the real volume, metadata and background tasks on faulty disks in
//! memory, and compares all they do with a model. docs/simulator.md says what it demands.
//!
//! No seed starts a thread or reads a real clock, so each replays exactly.
mod audit;
mod audit_snapshots;
mod background;
mod budget;
mod compression;
mod drive;
mod encryption;
mod fault;
mod file;
mod final_checks;
mod hang;
mod hazard;
mod history;
mod key_change;
mod layout;
mod machine;
mod model;
mod mount;
mod notices;
mod operation;
mod owner;
mod plan;
mod posing;
mod probe;
mod random_operation;
mod regressions;
mod removal;
mod run;
mod scatter;
mod server;
mod shortage;
mod snapshots;
mod store;
mod timing;
mod user;
mod world;

use fault::{Hit, StoreHit, Tally};

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Runs the seeds that the environment asks for. Returns what they hit, if they are at least the
/// usual count.
fn run_seeds(usual_count: u64, run: fn(u64) -> (Tally, u64)) -> Option<Tally> {
    env_logger::Builder::from_env(env_logger::Env::new().default_filter_or("off"))
        .format_timestamp(None)
        .is_test(true)
        .try_init()
        .ok();
    let first = setting("DETFS_SIM_FIRST").unwrap_or(0);
    let count = setting("DETFS_SIM_COUNT").unwrap_or(usual_count);
    let (mut tally, mut failed) = (Tally::default(), Vec::new());
    for seed in first..first + count {
        match std::panic::catch_unwind(|| run(seed)) {
            Ok((hits, _)) => tally.merge(&hits),
            Err(_) => {
                eprintln!(
                    "seed {seed} failed: replay it with DETFS_SIM_FIRST={seed} DETFS_SIM_COUNT=1"
                );
                failed.push(seed);
            }
        }
    }
    println!("{count} seeds from {first}: {tally}");
    assert!(failed.is_empty(), "seeds {failed:?} failed");
    (count >= usual_count).then_some(tally)
}

#[test]
fn faults_cost_nothing_that_was_acknowledged() {
    if let Some(tally) = run_seeds(900, |seed| run::run(seed, true)) {
        let mut missed = Hit::all();
        missed.retain(|hit| tally.get(*hit) == 0);
        assert_eq!(missed, [], "the seeds never brought these about");
    }
}

#[test]
fn without_faults_the_volume_follows_the_model() {
    if let Some(tally) = run_seeds(100, |seed| run::run(seed, false)) {
        assert!(tally.get(Hit::PoolFull) > 0);
        assert_eq!(tally.get(Hit::Rollback), 0);
    }
}

#[test]
fn buckets_are_disks_like_any_other() {
    if let Some(tally) = run_seeds(150, run::run_on_buckets) {
        let mut missed = StoreHit::ALL.to_vec();
        missed.retain(|hit| tally.get(Hit::Store(*hit)) == 0);
        assert_eq!(missed, [], "the seeds never brought these about");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..10 {
        assert_eq!(run::run(seed, true), run::run(seed, true));
    }
    assert_eq!(run::run_on_buckets(0), run::run_on_buckets(0));
    assert_ne!(run::run(0, true).1, run::run(1, true).1);
}
