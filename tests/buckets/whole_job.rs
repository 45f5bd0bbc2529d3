//! The product's main job on a pool that has no disk but buckets.

use std::fs;

use crate::common::*;

const FILE_BYTES: usize = 8 * MIB;

#[test]
fn stores_falter_and_are_lost_and_a_new_machine_reads_the_pool() {
    let stores = [(); 4].map(|()| Store::new());
    let rig = Rig::on_stores(&stores, 0);
    rig.init(&["--parity", "2"]);
    rig.mount("");
    stores[0].proxy.set(Link::Reset(2));
    stores[1].proxy.set(Link::Busy(2));
    write_noise(&rig.path("large"), 1, FILE_BYTES);
    fs::write(rig.path("small"), "small").unwrap();
    rig.unmount();
    assert!(stores.iter().all(|store| store.proxy.link() == Link::Up));

    stores[2].empty();
    rig.mount("");
    let status = rig.wait_status("the emptied store is rebuilt", |status| {
        status["state"] == "healthy" && rebuilt(status) > 0
    });
    assert_eq!(status["tolerance"], 2);
    rig.unmount();

    stores[0].proxy.set(Link::CutOff);
    stores[3].proxy.set(Link::CutOff);
    let state = rig.top.join("new-machine");
    let script = "\"$0\" mount -o ro \"$@\" mnt; cp mnt/large mnt/small .; \"$0\" unmount mnt";
    let mut elsewhere = command("sh");
    elsewhere.args(["-ec", script, DETFS]).args(rig.disks.iter().rev());
    succeed(elsewhere.env("DETFS_STATE_DIR", state).current_dir(&rig.top));
    assert_noise(&rig.top.join("large"), 1, FILE_BYTES);
    assert_eq!(fs::read(rig.top.join("small")).unwrap(), b"small");
}

#[test]
fn an_encrypted_pool_is_made_from_a_config_file_as_in_the_guide() {
    let stores = [(); 2].map(|()| Store::new());
    let rig = Rig::on_stores(&stores, 1);
    let key = key_file(&rig, "key");
    let config = format!("disks = {:?}\nmountpoint = 'mnt'\nkey_file = '{key}'", rig.disks);
    fs::write(rig.top.join("tank.toml"), config).unwrap();
    let script = format!(
        "'{DETFS}' init --encrypt --parity 1 --config tank.toml
        '{DETFS}' mount --config tank.toml
        seq -f planted-%g 300000 | tee plain >mnt/planted-name
        '{DETFS}' unmount mnt"
    );
    sandboxed(&rig, &script);
    for store in &stores {
        assert!(!store.shards().is_empty());
        for object in store.objects().keys().map(|name| store.read(name)) {
            assert!(!String::from_utf8_lossy(&object).contains("planted-"));
        }
    }
    let other = rig.on_another_machine();
    other.try_mount(&rig.disks[..2], &[], &format!("ro,key_file={key}")).unwrap();
    succeed(command("cmp").arg(other.path("planted-name")).arg(rig.top.join("plain")));
    other.unmount();
}
