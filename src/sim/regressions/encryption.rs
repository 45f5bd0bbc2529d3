//! Encrypted pools against those who can write to their disks, and changes of the key.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{FILE, with_file};
use crate::backend::{Machine, Open};
use crate::checksum::Place;
use crate::disk::names;
use crate::error::{Error, Result};
use crate::meta::FileOffset;
use crate::service::{DiskState, Service};
use crate::sim::encryption::{LABEL_EPOCH_AT, PASSPHRASE, shows_plain_text, source};
use crate::sim::fault::{Fault, Phase, Stop};
use crate::sim::key_change::change_key;
use crate::sim::mount::open_on;
use crate::sim::operation::Data;
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::sim::world::{Event, World, path_of};
use crate::stripe::StripeId;
use crate::volume::{Access, Commit, Settings};

const NEW: &str = "the second passphrase";

fn encrypted(geometry: (usize, usize, usize), seed: u64) -> Run {
    let mut plan = Plan::plain(geometry, geometry.0);
    (plan.settings.key, plan.settings.cache_bytes) = (source(PASSPHRASE), 0);
    with_file(plan, seed)
}

fn read(world: &World, drive: usize, name: &str) -> Vec<u8> {
    let file = world.open_directory(&path_of(drive)).unwrap().open(name, Open::Read).unwrap();
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut bytes, 0).unwrap();
    bytes
}

fn write(world: &World, drive: usize, name: &str, bytes: &[u8]) {
    let file = world.open_directory(&path_of(drive)).unwrap().open(name, Open::Write).unwrap();
    file.resize(bytes.len() as u64).unwrap();
    file.write_at(&[bytes], 0).and_then(|()| file.sync()).unwrap();
}

/// The name of a drive's only shard.
fn shard(run: &Run, drive: usize) -> String {
    let files = run.world.state().drives[drive].files();
    files.into_iter().map(|(name, _)| name).find(|name| name.contains('/')).unwrap()
}

/// Opens some drives of a clone of the world.
fn open(run: &Run, drives: &[usize], passphrase: &str, access: Access) -> Result<Arc<Service>> {
    let paths: Vec<_> = drives.iter().copied().map(path_of).collect();
    open_on(
        &run.world.fork(),
        &paths,
        Settings { key: source(passphrase), access, ..Settings::default() },
    )
}

#[test]
fn the_search_finds_content_and_names() {
    assert!(shows_plain_text(&Data::random(&mut fastrand::Rng::with_seed(1), 9000).0));
    assert!(shows_plain_text(&[b'a'; 255]));
}

#[test]
fn a_seal_that_is_tried_again_writes_the_same_bytes() {
    let mut run = encrypted((3, 2, 2), 1);
    run.fill(0, 30_000);
    [0, 2].into_iter().for_each(|drive| run.ail(drive, Fault::NoSpace));
    assert!(run.service().volume().appender().seal_all().is_err());
    let first = read(&run.world, 1, &shard(&run, 1));
    run.cure_all();
    run.attempt(Run::heal);
    assert!(read(&run.world, 1, &shard(&run, 1)) == first);
}

/// The ledger is what would fail.
#[test]
fn clones_that_draw_the_same_random_bytes_share_no_nonce() {
    let mut run = encrypted((2, 1, 1), 1);
    run.attempt(Run::close);
    let random = run.world.state().random.clone();
    let entropy = run.world.state().entropy.lock().clone();
    let shards = [1, 2].map(|byte| {
        let world = run.world.fork();
        world.state().entropy = Arc::new(Mutex::new(entropy.clone()));
        world.state().random = random.clone();
        let volume = open_on(&world, &run.paths(), run.plan.settings.clone()).unwrap().volume();
        volume.write(FILE, FileOffset(0), &vec![byte; 5000 + usize::from(byte)], None).unwrap();
        [Commit::Sync, Commit::Rest].into_iter().for_each(|how| volume.commit(how).unwrap());
        volume.stripes(StripeId(0)..=StripeId(u64::MAX), 1).unwrap()[0].shard_name(0)
    });
    assert_eq!(shards[0], shards[1], "the clones did not draw alike");
}

#[test]
fn a_scrub_of_a_damaged_stripe_writes_nothing_in_the_clear_and_blames_no_whole_shard() {
    let mut run = encrypted((3, 2, 2), 1);
    run.fill(0, 60_000);
    run.attempt(|run| run.commit(Commit::Rest));
    // The first place is past repair, and the second could be decoded.
    for (drive, at) in [(0, 1000), (1, 1000), (2, 1000), (0, 20_000), (1, 25_000)] {
        let name = shard(&run, drive);
        let mut bytes = read(&run.world, drive, &name);
        bytes[at] ^= 1;
        write(&run.world, drive, &name, &bytes);
    }
    let volume = run.service().volume();
    assert!(matches!(volume.read(FILE, FileOffset(0), 100), Err(Error::Unreadable(_))));
    let stripe = volume.stripes(StripeId(0)..=StripeId(u64::MAX), 1).unwrap().remove(0);
    let report = volume.store().heal(&stripe, &[]).unwrap();
    assert!(report.damaged && report.healed == 0 && report.failed.count() == 0, "{report:?}");
    assert!(volume.disks().present().iter().all(|disk| disk.is_in_service()));
    let content = &run.history.now().nodes[&FILE].content;
    assert!(*volume.read(FILE, FileOffset(10_000), 19_000).unwrap() == content[10_000..29_000]);
}

/// The mount fails unless it finds a tree that this pool has had.
#[test]
fn the_journal_of_a_copy_does_not_pass() {
    let mut run = encrypted((3, 1, 1), 1);
    run.attempt(Run::close);
    let copy = run.world.fork();
    let volume = open_on(&copy, &run.paths(), run.plan.settings.clone()).unwrap().volume();
    volume.write(FILE, FileOffset(0), b"only in the copy", None).unwrap();
    volume.commit(Commit::Periodic).unwrap();
    run.attempt(|run| Err(run.stop(Stop::Kill)));
    names::JOURNALS.into_iter().for_each(|name| write(&run.world, 0, name, &read(&copy, 0, name)));
    run.attempt(Run::read_all);
}

fn forge_as_plain_and_newer(run: &Run, drive: usize) {
    const FEATURES_AT: usize = 20;
    const WRAPPING_AND_MAC_BYTES: usize = 100;
    for name in names::LABELS {
        let mut label = read(&run.world, drive, name);
        label.truncate(label.len() - WRAPPING_AND_MAC_BYTES);
        (label[FEATURES_AT], label[LABEL_EPOCH_AT]) = (1, 200);
        Place::TOP.stamp(&mut label[8..]);
        write(&run.world, drive, name, &label);
    }
}

#[test]
fn labels_cannot_deny_the_encryption() {
    let mut run = encrypted((3, 2, 2), 1);
    run.fill(0, 9000);
    run.attempt(Run::close);
    forge_as_plain_and_newer(&run, 0);
    let keyless = open_on(&run.world, &run.paths(), Settings::default()).map(drop);
    assert!(
        matches!(&keyless, Err(Error::Key(why)) if why.contains("only /mnt/1/disk, /mnt/2")),
        "{keyless:?}"
    );
    run.attempt(Run::heal);
    assert_eq!(run.disk_states(), [DiskState::Online; 3]);
    assert!(run.service().volume().disks().generation().0 < 200);
    run.attempt(Run::close);

    (0..3).for_each(|drive| forge_as_plain_and_newer(&run, drive));
    let refusal = open(&run, &[0, 1, 2], PASSPHRASE, Access::ReadWrite).map(drop);
    assert!(
        matches!(&refusal, Err(Error::Key(why)) if why.contains("is not encrypted")),
        "{refusal:?}"
    );
}

#[test]
fn whenever_the_power_is_cut_in_a_key_change_one_of_the_keys_opens_the_pool() {
    let mut seen = std::collections::BTreeSet::new();
    for request in 1.. {
        let mut run = encrypted((3, 2, 2), request.into());
        run.fill(0, 5000);
        run.attempt(|run| run.commit(Commit::Periodic));
        let stop = [Stop::PowerCut, Stop::Brownout][request as usize % 2];
        run.world.state().fuses.push((request, Event::Stop(stop)));
        run.attempt(|run| {
            run.call(Phase::Request, |service| change_key(service, PASSPHRASE, NEW)).map(drop)
        });
        let is_done = !std::mem::take(&mut run.world.state().fuses).is_empty();
        let opens = |drives: &[usize]| {
            [PASSPHRASE, NEW].map(|key| open(&run, drives, key, Access::ReadOnly).is_ok())
        };
        for drives in [&[0, 1][..], &[0, 2], &[1, 2]] {
            assert_ne!(opens(drives), [false; 2], "request {request}, drives {drives:?}");
        }
        let [old, new] = opens(&[0, 1, 2]);
        seen.insert([old, new]);
        // Whichever key is used then holds for every disk.
        let (used, other) =
            if old && (!new || request % 4 < 2) { (PASSPHRASE, NEW) } else { (NEW, PASSPHRASE) };
        (run.service, run.plan.settings.key) = (None, source(used));
        run.attempt(Run::heal);
        assert!(matches!(open(&run, &[0, 1, 2], other, Access::Salvage), Err(Error::Key(_))));
        if is_done {
            assert_eq!([old, new], [false, true]);
            break;
        }
    }
    assert_eq!(Vec::from_iter(seen), [[false, true], [true, false], [true, true]]);
}

#[test]
fn a_disk_that_was_away_keeps_the_old_key_and_cannot_undo_the_change() {
    let mut run = encrypted((2, 1, 1), 1);
    run.attempt(|run| run.commit(Commit::Periodic));
    run.harm(1, Fault::Unplugged);
    assert_eq!(change_key(&run.service(), PASSPHRASE, NEW).unwrap(), ["/mnt/1/disk"]);
    run.attempt(Run::close);
    run.cure_all();
    let refusal = |drives, key| {
        open(&run, drives, key, Access::ReadOnly).err().map(|error| error.to_string())
    };
    assert_eq!(refusal(&[1], PASSPHRASE), None);
    assert!(refusal(&[1], NEW).unwrap().starts_with("wrong passphrase"));
    assert!(refusal(&[0, 1], PASSPHRASE).unwrap().starts_with("this key was replaced"));
    assert!(open(&run, &[0, 1], PASSPHRASE, Access::Salvage).is_ok());

    run.plan.settings.key = source(NEW);
    run.attempt(Run::heal);
    assert!(open(&run, &[1], NEW, Access::ReadOnly).is_ok());
    assert!(matches!(open(&run, &[1], PASSPHRASE, Access::ReadOnly), Err(Error::Key(_))));
}

#[test]
fn a_directory_that_holds_only_a_forged_label_is_rebuilt() {
    let mut run = encrypted((3, 2, 2), 1);
    run.fill(0, 5000);
    run.attempt(Run::close);
    let mut label = read(&run.world, 2, names::LABELS[0]);
    let before = Place::TOP.checksum(&label[16..]);
    label[LABEL_EPOCH_AT] ^= 1;
    let sum = u64::from_le_bytes(label[8..16].try_into().unwrap());
    let sum = sum ^ before ^ Place::TOP.checksum(&label[16..]);
    label[8..16].copy_from_slice(&sum.to_le_bytes());
    assert!(run.budget.charge(2, Fault::Emptied.harm(), true));
    run.world.state().strike(2, Fault::Emptied);
    write(&run.world, 2, names::LABELS[0], &label);
    run.attempt(Run::heal);
    assert_eq!(run.disk_states(), [DiskState::Online; 3]);
}
