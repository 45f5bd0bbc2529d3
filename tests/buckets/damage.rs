//! Shards in a bucket that are deleted, cut short or changed, and what finds them.

use serde_json::Value;

use crate::common::*;
use crate::fixtures::*;

/// The largest shard of a store.
struct Shard<'a> {
    store: &'a Store,
    name: String,
    bytes: Vec<u8>,
}

impl<'a> Shard<'a> {
    fn of(store: &'a Store) -> Self {
        let (name, _) = store.shards().into_iter().max_by_key(|(_, size)| *size).unwrap();
        Self { store, bytes: store.read(&name), name }
    }

    fn delete(&self) {
        self.store.delete(&self.name);
    }

    fn cut(&self) {
        self.store.write(&self.name, &self.bytes[..self.bytes.len() / 2]);
    }

    fn is_whole(&self) -> bool {
        self.store.shards().contains_key(&self.name) && self.store.read(&self.name) == self.bytes
    }
}

fn scrub(rig: &Rig, flags: &[&str]) -> Value {
    let report = succeed(rig.detfs().args(["scrub", "--json"]).args(flags).arg(&rig.mnt));
    serde_json::from_str(&report).unwrap()
}

/// A pool at rest, with nothing cached.
fn settled(stores: &[Store]) -> Rig {
    let rig = with_data(Rig::on_stores(stores, 0), &["--parity", "1"], "");
    rig.remount(UNCACHED);
    rig.wait_state("healthy");
    rig
}

#[test]
fn a_read_finds_a_shard_that_is_gone_or_cut() {
    let stores = stores::<3>();
    let rig = settled(&stores);
    let shard = Shard::of(&stores[busiest(&rig, &stores)]);
    for harm in [Shard::delete, Shard::cut] {
        harm(&shard);
        wait_until("a read has the shard put right", || {
            assert_data(&rig);
            shard.is_whole()
        });
        rig.wait_state("healthy");
    }
    rig.unmount();
}

#[test]
fn a_scrub_lists_and_only_a_download_finds_wrong_bytes() {
    let stores = stores::<3>();
    let rig = settled(&stores);
    let shard = Shard::of(&stores[0]);
    let mut wrong = shard.bytes.clone();
    wrong[shard.bytes.len() / 2] ^= 1;
    shard.store.write(&shard.name, &wrong);
    let requests = requests_during(&stores, || {
        let report = scrub(&rig, &[]);
        assert!(number(&report["bytes_listed"]) > DATA_BYTES as u64, "{report:#}");
    });
    assert!(shard_bytes_down(&requests.concat()) == 0 && !shard.is_whole());
    let report = scrub(&rig, &["--download"]);
    assert!(report["blocks_healed"] == 1 && report["bytes_listed"] == 0, "{report:#}");
    assert!(shard.is_whole());

    for harm in [Shard::delete, Shard::cut] {
        harm(&shard);
        let report = scrub(&rig, &[]);
        assert!(shard.is_whole(), "{report:#}");
    }
    rig.unmount();
}

#[test]
fn shards_past_the_first_page_of_a_listing_are_seen() {
    let stores = stores::<3>();
    let rig = with_data(Rig::on_stores(&stores, 0), &["--parity", "1"], "");
    rig.unmount();
    let shard = Shard::of(&stores[0]);
    let (folder, _) = shard.name.rsplit_once('/').unwrap();
    // These names come before that of any shard.
    (0..1001).for_each(|number| shard.store.write(&format!("{folder}/0-{number}"), b""));
    let requests = requests_during(&stores, || {
        rig.mount("");
        scrub(&rig, &[]);
    });
    assert!(requests[0].iter().any(|it| it.target.contains("continuation-token=")));
    assert_eq!((shard_bytes_up(&requests[0]), errors(&rig)), (0, vec![0; 3]));
    shard.cut();
    scrub(&rig, &[]);
    assert!(shard.is_whole());
    rig.unmount();
}

#[test]
fn scheduled_scrubs_download_only_if_told_to() {
    let stores = stores::<3>();
    let rig = with_data(Rig::on_stores(&stores, 0), &[], "");
    for downloads in [false, true] {
        let requests = requests_during(&stores, || {
            rig.remount(&format!("scrub_every=1s,scrub_download={downloads}"));
            rig.wait_status("such a scrub has ended", |status| {
                let listed = status["last_scrub"]["bytes_listed"].as_u64();
                listed.is_some_and(|bytes| (bytes == 0) == downloads)
            });
        });
        assert!(requests.iter().all(|got| (shard_bytes_down(got) > 0) == downloads));
    }
    rig.unmount();
}
