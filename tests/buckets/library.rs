//! `detfs::Pool` with URLs.

use detfs::Pool;
use detfs::code::Geometry;

use crate::common::*;
use crate::fixtures::*;

const URLS: &str = "DETFS_TEST_URLS";

/// The library takes keys from the variables of its process, so the test runs itself anew with them.
#[test]
fn a_program_makes_a_pool_that_the_command_mounts() {
    if let Ok(urls) = std::env::var(URLS) {
        return program(&Vec::from_iter(urls.lines()));
    }
    let stores = stores::<3>();
    let rig = Rig::on_stores(&stores, 0);
    let urls: Vec<_> = rig.disks.iter().map(|url| url.to_str().unwrap()).collect();
    let mut again = command(std::env::current_exe().unwrap());
    again.args(["--exact", "library::a_program_makes_a_pool_that_the_command_mounts"]);
    succeed(again.env(URLS, urls.join("\n")).current_dir(&rig.top));
    assert_eq!(sh(&rig.top, "ls"), "mnt\n");
    rig.mount("ro");
    assert!(std::fs::read(rig.path("data")).unwrap() == noise(1, DATA_BYTES));
    rig.unmount();
}

fn program(urls: &[&str]) {
    let pool = Pool::create(urls, Geometry::from_width_and_parity(3, 1).unwrap()).unwrap();
    pool.write_at("data", &noise(1, DATA_BYTES), 0).unwrap();
    pool.close().unwrap();
    let (pool, mut bytes) = (Pool::open(urls).unwrap(), vec![0; DATA_BYTES]);
    assert_eq!(pool.read_at("data", &mut bytes, 0).unwrap(), DATA_BYTES);
    assert!(bytes == noise(1, DATA_BYTES));
    pool.close().unwrap();
}
