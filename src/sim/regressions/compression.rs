//! Compression under crashes, changes of the setting, and forgery.

use super::{FILE, at_every_request, with_file};
use crate::error::Error;
use crate::meta::{FileOffset, Recompression};
use crate::service::{PoolState, Setting, Shape};
use crate::sim::fault::{Phase, Stop};
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::sim::world::Event;
use crate::stripe::{Compression, FrameTable, StripeId};
use crate::volume::Commit;

const ALL: std::ops::RangeInclusive<StripeId> = StripeId(0)..=StripeId(u64::MAX);

/// A pool with several sealed stripes.
fn stocked(compression: Compression, seed: u64) -> Run {
    let mut plan = Plan::plain((3, 2, 2), 3);
    plan.settings.compression = compression;
    (plan.settings.limits.stripe_bytes, plan.settings.limits.frame_shift) = (40_000, 12);
    let mut run = with_file(plan, seed);
    run.fill(0, 100_000);
    run.attempt(|run| run.commit(Commit::Rest));
    run
}

fn settings_of_stripes(run: &Run) -> Vec<Compression> {
    let stripes = run.service().volume().stripes(ALL, usize::MAX).unwrap();
    let mut settings: Vec<_> = stripes.iter().map(|stripe| stripe.record.compression()).collect();
    settings.dedup();
    settings
}

fn remount(run: &mut Run, compression: Compression) {
    run.attempt(Run::close);
    run.plan.settings.compression = compression;
    run.attempt(Run::heal);
}

#[test]
fn a_convert_rests_under_another_setting_and_then_goes_on() {
    let mut run = stocked(Compression::Lz4, 1);
    remount(&mut run, Compression::Zstd);
    assert_eq!(settings_of_stripes(&run), [Compression::Lz4], "a setting rewrites nothing");
    run.service().convert(Shape::default()).unwrap();
    remount(&mut run, Compression::None);
    assert_eq!(settings_of_stripes(&run), [Compression::Lz4]);
    remount(&mut run, Compression::Zstd);
    assert_eq!(settings_of_stripes(&run), [Compression::Zstd]);
    let ordered = run.service().volume().meta().read(|view| view.get::<Recompression>(&()));
    assert_eq!(ordered.unwrap(), None);
}

#[test]
fn a_change_of_geometry_that_goes_on_without_the_setting_decompresses_nothing() {
    let mut run = stocked(Compression::Zstd, 1);
    run.service().convert(Shape { mode: Some(1), ..Shape::default() }).unwrap();
    remount(&mut run, Compression::None);
    let stripes = run.service().volume().stripes(ALL, usize::MAX).unwrap();
    assert!(stripes.iter().all(|stripe| stripe.record.geometry.m() == 1));
    assert_eq!(settings_of_stripes(&run), [Compression::Zstd]);
}

#[test]
fn no_crash_leaves_a_compressed_stripe_under_labels_that_deny_it() {
    let setup = |seed| stocked(Compression::None, seed);
    // The audit finds no savings in a pool whose labels lack the flag, and so fails.
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| {
        let settings = [Setting::Compression(Compression::Lz4)];
        run.call(Phase::Request, |service| service.set(&settings))?.unwrap();
        run.fill(0, 30_000);
        if run.service.is_some() { run.commit(Commit::Rest) } else { Ok(()) }
    });
}

#[test]
fn a_frame_that_does_not_decode_is_damage_and_its_file_is_named() {
    let mut run = stocked(Compression::Zstd, 1);
    let volume = run.service().volume();
    let forged = volume.meta().update(|transaction| {
        let (id, table) = transaction.view().first::<FrameTable>(ALL)?.unwrap();
        let (shift, mut lengths): (u8, Vec<u32>) =
            crate::encoding::decode(&crate::encoding::encode(&table)).unwrap();
        let compressed = lengths.iter_mut().filter(|length| **length > 0);
        compressed.zip([1, -1]).for_each(|(length, by)| *length = length.strict_add_signed(by));
        let table: FrameTable =
            crate::encoding::decode(&crate::encoding::encode(&(shift, lengths))).unwrap();
        transaction.put(&id, &table);
        Ok(())
    });
    forged.unwrap();
    assert!(matches!(volume.read(FILE, FileOffset(0), 40_000), Err(Error::Unreadable(_))));
    assert!(volume.read(FILE, FileOffset(50_000), 40_000).is_ok());
    run.attempt(|run| run.steps(Phase::Upkeep, 100).map(drop));
    let status = run.service().status();
    assert_eq!((status.state, status.damaged_file_count), (PoolState::Damaged, 1));
}
