//! Two machines and the same buckets. Only scripts open files on a daemon that is to be stopped,
//! since a child of another test would inherit this process's, and hang in closing them.

use rustix::process::Signal;

use crate::common::*;
use crate::fixtures::*;

/// Mounts on a new machine as soon as the leases have run out. Its own are of the usual length.
fn take_over(stores: &[Store]) -> Rig {
    let rig = Rig::on_stores(stores, 0).on_another_machine();
    wait_until("the leases run out", || {
        let refusal = rig.try_mount(&rig.disks, &[], "").err();
        assert!(refusal.iter().all(|said| said.contains("lease runs out")), "{refusal:?}");
        refusal.is_none()
    });
    rig
}

#[test]
fn fsync_survives_the_loss_of_the_machine_and_of_the_stores_that_took_it() {
    let stores = stores::<5>();
    let first = Rig::on_stores(&stores, 0).with_short_leases();
    let first = with_data(first, &["--parity", "2"], "");
    let requests = requests_during(&stores, || {
        sh(&first.mnt, "mkdir new; echo last >new/small; sync new/small");
        first.kill();
    });
    let is_commit = |it: &Exchange| it.method == "PUT" && it.target.contains("journal");
    let takers = stores.iter().zip(requests).filter(|(_, got)| got.iter().any(is_commit));
    assert_eq!(takers.take(2).inspect(|(store, _)| store.empty()).count(), 2);

    drop(first);
    let second = take_over(&stores);
    assert_data(&second);
    assert_eq!(sh(&second.mnt, "cat new/small"), "last\n");
    assert_eq!(wait_rebuilt(&second)["tolerance"], 2);
    second.unmount();
}

#[test]
fn a_second_machine_is_refused_until_the_first_unmounts() {
    let stores = stores::<3>();
    let first = with_data(Rig::on_stores(&stores, 0), &[], "");
    let second = first.on_another_machine();
    let is_refusal = |said: &str| said.contains("is in use by") && said.contains("lease runs out");
    // Each waits some seconds for the pool to be released.
    std::thread::scope(|scope| {
        for options in ["", "ro"] {
            let other = first.on_another_machine();
            scope.spawn(move || {
                let said = other.try_mount(&other.disks, &[], options).unwrap_err();
                assert!(is_refusal(&said), "{said}");
            });
        }
        // By this clock the lease has run out, but it is the server's that counts.
        let ran = repair_with_clock(&second, "+10m");
        assert!(ran.code == 1 && is_refusal(&ran.err), "{ran:?}");
    });
    first.kill();
    // The machine that has the lease need not wait for it.
    first.mount("");
    first.unmount();
    second.mount("");
    assert_data(&second);
    second.unmount();
}

#[test]
fn a_machine_that_wakes_after_a_takeover_harms_nothing() {
    let stores = stores::<3>();
    let first = Rig::on_stores(&stores, 0).with_short_leases().with_mounted_pool("");
    std::fs::write(first.top.join("kept"), noise(2, DATA_BYTES)).unwrap();
    sh(&first.mnt, "cp ../kept .; sync kept; cp kept unsynced");
    first.signal(Signal::STOP);

    let second = take_over(&stores);
    write_noise(&second.path("data"), 1, DATA_BYTES);
    first.signal(Signal::CONT);
    let late = "rm kept; echo late >late && sync late";
    let ran = run(command("sh").args(["-c", late]).current_dir(&first.mnt));
    assert!(ran.code != 0, "{ran:?}");
    second.wait_state("healthy");
    second.unmount();

    // Now that nothing is leased, only what the second wrote keeps the first out.
    let objects = stores.each_ref().map(Store::shards);
    (0..stores.len()).for_each(|disk| drop(wait_disk(&first, disk, "foreign")));
    first.signal(Signal::TERM);
    first.wait();
    assert_eq!(stores.each_ref().map(Store::shards), objects);

    let third = take_over(&stores);
    assert_data(&third);
    sh(&third.mnt, &format!("cmp kept '{}/kept'; test ! -e late", first.top.display()));
    assert_eq!(third.change(&["scrub", "--download"], &[]).0, 0);
    assert_eq!((errors(&third), rebuilt(&third.status())), (vec![0; 3], 0));
    third.unmount();
}

#[test]
fn a_reader_that_a_writer_overtakes_gives_the_old_bytes_or_an_error() {
    let stores = stores::<3>();
    let writer = with_data(Rig::on_stores(&stores, 0), &[], "");
    writer.unmount();
    let reader = writer.on_another_machine().with_short_leases();
    let requests = requests_during(&stores, || {
        reader.mount(&format!("ro,{UNCACHED}"));
        assert_data(&reader);
    });
    assert!(requests.concat().iter().all(|it| it.method == "GET"));
    sh(&reader.mnt, "cp data ../old");

    writer.mount("");
    write_noise(&writer.path("data"), 2, DATA_BYTES);
    let read = || {
        let ran = run(command("dd")
            .args(["if=mnt/data", "of=new", "iflag=direct", "bs=1M"])
            .current_dir(&reader.top));
        if ran.code == 0 {
            sh(&reader.top, "cmp old new");
        }
        assert!(ran.code == 0 || ran.err.contains("Input/output error"), "{ran:?}");
        ran.code
    };
    wait_until("the reader has let go", || read() != 0);
    reader.unmount();
    assert_noise(&writer.path("data"), 2, DATA_BYTES);
    writer.unmount();
}
