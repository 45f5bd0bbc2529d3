//! The second reader on the objects of buckets that are written today.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{XattrFlags, setxattr};

use crate::common::{Rig, Store, noise, text};
use crate::spec::{Bucket, Reading};

/// Makes a file of each object, named by its key.
fn download(store: &Store, top: &Path) -> PathBuf {
    let folder = tempfile::tempdir_in(top).unwrap().keep();
    for key in store.objects().keys() {
        fs::create_dir_all(folder.join(key).parent().unwrap()).unwrap();
        fs::write(folder.join(key), store.read(key)).unwrap();
    }
    folder
}

#[test]
fn the_second_reader_decodes_buckets_with_a_scattered_index() {
    let stores = [(); 3].map(|()| Store::new());
    let mut rig = Rig::on_stores(&stores, 0);
    rig.variables.push(("DETFS_STATE_DIR", rig.top.join("state")));
    let rig = rig.with_mounted_pool("compression=lz4");
    let written = [noise(1, 200_000), text(1, 300_000)].concat();
    fs::write(rig.path("file"), &written).unwrap();

    // Changes to every other page of the index leave it in too many extents for one header.
    let note = |number: usize, seed| {
        let file = rig.path(number.to_string());
        setxattr(file, "user.note", &noise(seed, 2000), XattrFlags::empty()).unwrap();
    };
    for number in 0..1200 {
        fs::create_dir(rig.path(number.to_string())).unwrap();
        note(number, 0);
    }
    rig.unmount();
    let has_chain = |round| {
        rig.mount("");
        (0..1200).step_by(8).for_each(|number| note(number, round));
        rig.unmount();
        Bucket::at(&download(&stores[0], &rig.top)).unwrap().chain_length("detfs.index") > 0
    };
    assert!((1..10).any(has_chain));
    let buckets = stores.each_ref().map(|store| download(store, &rig.top));
    assert!(Reading::file(&buckets.each_ref().map(|it| Reading::of(it)), "file") == written);
    assert!(buckets.iter().all(|bucket| Bucket::at(bucket).unwrap().is_released));
}
