//! What a pool asks of its stores, as their proxies count it.

use serde_json::{Value, json};

use crate::common::*;
use crate::fixtures::*;

#[test]
fn a_mixed_pool_reads_and_repairs_from_its_local_disks() {
    let stores = stores::<2>();
    let rig = with_data(Rig::on_stores(&stores, 4), &[], "");
    // Stripes take turns in which disks hold their data.
    (2..5).for_each(|seed| write_noise(&rig.path(seed.to_string()), seed, DATA_BYTES));
    rig.unmount();
    let shards = stores[0].shards();
    stores[0].empty();
    let requests = requests_during(&stores, || {
        rig.mount(UNCACHED);
        wait_rebuilt(&rig);
        assert_data(&rig);
        (2..5).for_each(|seed| assert_noise(&rig.path(seed.to_string()), seed, DATA_BYTES));
    });
    assert_eq!(shard_bytes_down(&requests.concat()), 0);
    assert!(shard_bytes_up(&requests[0]) > 0);
    assert_eq!(stores[0].shards(), shards);
    rig.unmount();
}

#[test]
fn status_and_metrics_count_what_the_proxy_counts() {
    let stores = stores::<3>();
    let rig = Rig::on_stores(&stores, 0);
    rig.init(&[]);
    let before = stores.each_ref().map(|store| store.proxy.traffic());
    rig.mount(UNCACHED);
    rig.wait_state("healthy");
    stores[0].proxy.set(Link::Busy(2));
    write_noise(&rig.path("data"), 1, DATA_BYTES);
    assert_data(&rig);
    sh(&rig.mnt, "rm data; sync .");
    wait_until("the shards are deleted", || stores.iter().all(|it| it.shards().is_empty()));

    for (disk, (store, before)) in stores.iter().zip(before).enumerate() {
        let url = &rig.disks[disk];
        // The counts differ while a request is on its way.
        wait_until("all three agree", || {
            let counts = disk_at(&rig.status(), url)["store"].clone();
            let metrics = run(rig.detfs().args(["status", "--prometheus"]).arg(&rig.mnt)).out;
            let (now, requests) = (store.proxy.traffic(), store.proxy.since(before));
            let seen = json!({
                "gets": now.gets - before.gets,
                "puts": now.puts - before.puts,
                "lists": now.lists - before.lists,
                "deletes": now.deletes - before.deletes,
                "retries": if disk == 0 { 2 } else { 0 },
                "bytes_sent": requests.iter().map(|it| it.body_bytes).sum::<u64>(),
                "bytes_received": counts["bytes_received"],
            });
            // The proxy's count of what came back has the headers in it.
            let headers =
                (now.bytes_down - before.bytes_down).checked_sub(number(&counts["bytes_received"]));
            eprintln!("{counts} against {seen}, with headers of {headers:?} bytes");
            counts == seen
                && store_metrics(&metrics, url.to_str().unwrap()) == seen
                && headers.is_some_and(|bytes| bytes < 1024 * requests.len() as u64)
        });
    }
    rig.unmount();
}

/// A store's metrics, under the keys that `status` has for them.
fn store_metrics(metrics: &str, url: &str) -> Value {
    let find = |name: &str, label: &str| -> u64 {
        let is_it = |line: &&str| {
            line.starts_with(&format!("detfs_store_{name}_total{{"))
                && line.contains(url)
                && line.contains(label)
        };
        metrics.lines().find(is_it).unwrap().rsplit(' ').next().unwrap().parse().unwrap()
    };
    json!({
        "gets": find("requests", "\"get\""),
        "puts": find("requests", "\"put\""),
        "lists": find("requests", "\"list\""),
        "deletes": find("requests", "\"delete\""),
        "retries": find("retries", ""),
        "bytes_sent": find("sent_bytes", ""),
        "bytes_received": find("received_bytes", ""),
    })
}

#[test]
fn an_idle_pool_only_renews_its_leases_and_a_trickle_makes_no_shards() {
    let stores = stores::<3>();
    let rig = Rig::on_stores(&stores, 0).with_short_leases();
    rig.init(&["--parity", "1"]);
    rig.mount("");
    let is_renewal = |it: &Exchange| it.method == "PUT" && it.target.contains("/lease-");
    wait_until("three renewals pass with a listing each, and nothing else", || {
        let requests = stores[0].proxy.since(Traffic::default());
        let last: Vec<_> = requests.iter().rev().take(6).collect();
        last.chunks(2).all(|pair| is_renewal(pair[0]) && pair[1].is_listing())
    });
    let trickle = || drop(sh(&rig.mnt, "for n in $(seq 10); do echo $n >>log; sync log; done"));
    for requests in requests_during(&stores, trickle) {
        let puts = requests.iter().filter(|it| it.method == "PUT" && !is_renewal(it));
        assert!(puts.count() <= 2 * 10 && shard_bytes_up(&requests) == 0, "{requests:#?}");
    }
    rig.unmount();
}

#[test]
fn a_rebuild_at_parity_2_moves_what_plan_says() {
    rebuild(&stores::<6>(), 2);
}

#[test]
fn a_rebuild_at_parity_3_moves_what_plan_says() {
    rebuild(&stores::<7>(), 3);
}

fn rebuild(stores: &[Store], parity: usize) {
    const STORED_BYTES: usize = 24 * MIB;
    let (rig, flags) = (Rig::on_stores(stores, 0), ["--parity", &parity.to_string()]);
    let plan = succeed(rig.detfs().args(["plan", "--json"]).args(flags).args(&rig.disks));
    let plan: Value = serde_json::from_str(&plan).unwrap();
    assert_eq!(plan["layout"], "ring");
    rig.init(&flags);
    rig.mount("");
    write_noise(&rig.path("data"), 1, STORED_BYTES);
    rig.unmount();
    let read_shards = || stores[1].shards().keys().map(|it| stores[1].read(it)).collect::<Vec<_>>();
    let shards = read_shards();
    stores[1].empty();
    rig.mount("grace=1h");
    rig.wait_state("degraded");

    let requests = requests_during(stores, || assert_eq!(rig.json("repair").0, 0)).concat();
    rig.unmount();
    assert!(read_shards() == shards);
    let planned = |key| {
        number(&plan["rebuild"][key]) as f64 / number(&plan["rebuild"]["bytes_stored"]) as f64
    };
    let least = (number(&plan["mode"]) + 1) as f64 / (stores.len() - parity + 1) as f64;
    let all_down = requests.iter().map(|it| it.answer_bytes).sum();
    let all_up = requests.iter().map(|it| it.body_bytes).sum();
    for (what, bytes, share, margin) in [
        ("all that came down, against the plan", all_down, planned("bytes_read"), 0.05),
        ("all that went up, against the plan", all_up, planned("bytes_written"), 0.05),
        ("shards, against (m+1)/(d+1)", shard_bytes_down(&requests), least, 0.03),
    ] {
        let ratio = bytes as f64 / STORED_BYTES as f64 / share;
        eprintln!("parity {parity}: {what}: {ratio:.4}");
        assert!((ratio - 1.0).abs() < margin, "{what}: {ratio}");
    }
}

#[test]
fn a_store_gets_no_more_than_the_size_in_its_url() {
    const SIZE_BYTES: u64 = 32 * MIB as u64;
    let stores = stores::<3>();
    let mut rig = Rig::on_stores(&stores, 0);
    rig.disks.iter_mut().for_each(|url| url.as_mut_os_string().push(format!("&size={SIZE_BYTES}")));
    let rig = rig.with_mounted_pool("");
    let length = fill(&rig.path("data"), 1);
    rig.remount("");
    assert_filled(&rig.path("data"), 1, length);
    for store in &stores {
        let stored: u64 = store.objects().values().sum();
        assert!((SIZE_BYTES / 4..=SIZE_BYTES).contains(&stored), "{stored}");
        // Connections are kept open.
        let traffic = store.proxy.traffic();
        assert!(traffic.connections < traffic.requests() / 2, "{traffic:?}");
    }
    sh(&rig.mnt, "rm data");
    wait_until("the shards are deleted", || stores.iter().all(|it| it.shards().is_empty()));
    write_noise(&rig.path("data"), 1, DATA_BYTES);
    rig.unmount();
}
