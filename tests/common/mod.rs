//! The fixtures of all test binaries, one job a file. They run the real `detfs` binary on scratch
//! directories, and clean up whatever happens.

// Each test binary uses its own part of this.
#![allow(dead_code)]

mod backing;
mod calls;
mod damage;
mod descriptors;
mod faulty_disk;
mod handle;
mod keys;
mod mapping;
mod mounts;
mod noise;
mod pool;
mod process;
mod refusal;
mod rig;
mod s3_proxy;
mod s3_server;
mod s3_store;
mod sandbox;
mod sshfs;
mod status;
mod stock;
mod suites;
mod unplug;
mod user;
mod wait;

#[allow(unused_imports)]
pub(crate) use self::{
    backing::{
        Prints, all_shards, allocated, disk_prints, files_under, prints, shard_bytes, shard_prints,
        shards_of,
    },
    calls::{errno, open},
    damage::{BLOCK, empty, flip, forget_history, rot},
    descriptors::{mounted_compressed_and_encrypted, mounted_on_tmpfs, mounted_with},
    faulty_disk::{Fault, FaultyDisk, ServerLocks},
    handle::Handle,
    keys::{SECRET, key_file},
    mapping::Mapping,
    mounts::{detach, mount_tmpfs, mounts_under},
    noise::{KIB, MIB, assert_filled, assert_noise, fill, noise, text, write_noise},
    pool::Pool,
    process::{DETFS, Ran, SOURCE, command, require, run, sh, succeed},
    refusal::refusal,
    rig::Rig,
    s3_proxy::{Exchange, Link, Proxy, Traffic},
    s3_server::{CREDENTIALS_FILE, KEY_ID, KEY_SECRET, S3Server},
    s3_store::Store,
    sandbox::{sandboxed, with_helpers},
    sshfs::{Counted, Reconnecting, export_of},
    status::{advice, disk_at, disk_state, errors, number, rebuilt, wait_disk},
    stock::{
        DISK_MIB, FILE_BYTES, ONE_STRIPE_ONLY, SHARD_BYTES, SYMBOL_BYTES, UNCACHED,
        assert_disk_carries, assert_files, assert_names, file, stock, stocked, write_file,
        write_stripes,
    },
    suites::{fsx, fsx_for, pjdfstest},
    unplug::{plug, plug_at, unplug},
    user::User,
    wait::wait_until,
};
