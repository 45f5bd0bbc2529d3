//! Pools that the first release wrote, with the power cut at every write of their migration.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use fastrand::Rng;

use crate::disk::names;
use crate::meta::InodeId;
use crate::sim::drive::{Drive, Entry};
use crate::sim::fault::{Fault, Stop};
use crate::sim::history::{History, Seen};
use crate::sim::model::Tree;
use crate::sim::plan::Plan;
use crate::sim::run::{Run, Step};
use crate::sim::world::Event;
use crate::volume::Access;

fn load(drive: &mut Drive, folder: &Path, prefix: &str) {
    let mut paths = Vec::from_iter(fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()));
    paths.sort();
    for path in paths {
        let name = format!("{prefix}{}", path.file_name().unwrap().to_str().unwrap());
        match drive.create(&name, path.is_dir()).unwrap() {
            Entry::Folder(_) => load(drive, &path, &format!("{name}/")),
            Entry::File(number) => {
                let bytes = fs::read(path).unwrap();
                drive.resize(number, bytes.len()).unwrap();
                drive.inode(number).write(&bytes, 0, false);
            }
        }
    }
}

/// A frozen pool on simulated drives. Its model is what a read-only mount shows, which
/// `cargo test --test format` compares with the pool's manifest.
fn thaw(name: &str, geometry: (usize, usize, usize)) -> Run {
    let mut run = Run::new(Plan::plain(geometry, geometry.0), Rng::with_seed(1));
    let frozen = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data").join(name);
    for (number, drive) in run.world.state().drives.iter_mut().enumerate() {
        let mut loaded = Drive::new(drive.total);
        loaded.has_directory = true;
        load(&mut loaded, &frozen.join(format!("d{number}")), "");
        *drive = loaded.copy(number as u64);
    }
    run.world.state().hints.clear();
    let service = run.open_copy(&run.world.fork(), Access::ReadOnly).unwrap();
    let Seen { mut nodes, unreadable } = Seen::read(&service.volume(), &BTreeSet::new()).unwrap();
    nodes.remove(&InodeId::SNAPSHOTS);
    assert!(unreadable.is_empty() && nodes.len() >= 4);
    run.history = History::new(Tree { nodes, ..Tree::default() });
    // Format 1 does not record that a pool was closed.
    run.closed_well = false;
    assert_eq!(versions(&run), BTreeSet::from([1]));
    run
}

/// The format versions that the labels name.
fn versions(run: &Run) -> BTreeSet<u8> {
    let mut versions = BTreeSet::new();
    for drive in &mut run.world.state().drives {
        for name in names::LABELS {
            let Some(Entry::File(number)) = drive.find(name) else { panic!("{name} is gone") };
            let mut version = [0];
            drive.inode(number).read(&mut version, 16);
            versions.extend(version);
        }
    }
    versions
}

/// A mount that does all its background work, and ends.
fn session(run: &mut Run) -> Step {
    run.mount()?;
    run.idle(5)?;
    run.close()
}

fn lose_disk_and_mount(run: &mut Run) -> Step {
    let lost = run.random.choice(run.listed.clone()).unwrap();
    assert!(run.budget.charge(lost, Fault::Deleted.harm(), false));
    run.world.state().strike(lost, Fault::Deleted);
    run.mount()
}

/// Cuts the power after each change and each sync of `script`. Every time the pool must then mount
/// in format 2, with all its files. After one cut in five it must also bear the loss of a disk, and
/// after another become healthy and pass the audit.
fn cut_everywhere(frozen: &mut Run, script: impl Fn(&mut Run) -> Step) {
    let (all, mut is_over) = (frozen.listed.clone(), false);
    let (mut last_count, mut cuts, mut cuts_between_formats) = (None, 0, 0);
    for request in 1.. {
        frozen.in_clone(|run| {
            run.world.state().fuses.push((request, Event::Stop(Stop::PowerCut)));
            is_over = script(run).is_ok();
            run.service = None;
            let mut state = run.world.state();
            state.fuses.clear();
            let count = state.drives.iter().map(|it| it.changes + it.syncs_asked).sum::<u64>();
            drop(state);
            // Only reads have been made since the last cut.
            if last_count.replace(count) == Some(count) && !is_over {
                return Ok(());
            }
            cuts += 1;
            cuts_between_formats += usize::from(versions(run).is_superset(&[1, 2].into()));
            if cuts % 5 == 2 {
                run.in_clone(lose_disk_and_mount);
            }
            run.listed.clone_from(&all);
            run.mount()?;
            assert_eq!(versions(run), BTreeSet::from([2]));
            if cuts % 5 == 0 || is_over { run.heal() } else { Ok(()) }
        });
        if is_over {
            println!("{cuts} cuts, {cuts_between_formats} of them with labels of both formats");
            return assert!(cuts_between_formats >= all.len());
        }
    }
}

#[test]
fn a_pool_that_was_closed() {
    cut_everywhere(&mut thaw("format-1-clean", (3, 2, 2)), session);
}

#[test]
fn a_pool_that_crashed() {
    cut_everywhere(&mut thaw("format-1-crashed", (3, 2, 2)), session);
}

#[test]
fn a_pool_in_the_middle_of_a_convert() {
    cut_everywhere(&mut thaw("format-1-converting", (4, 3, 2)), session);
}

#[test]
fn a_degraded_pool_whose_absent_disk_returns_later() {
    let mut frozen = thaw("format-1-degraded", (5, 3, 2));
    assert!(frozen.budget.charge(0, Fault::Unplugged.harm(), false));
    cut_everywhere(&mut frozen, |run| {
        run.listed.remove(&0);
        session(run)?;
        assert_eq!(versions(run), BTreeSet::from([1, 2]));
        run.listed.insert(0);
        session(run)
    });
}
