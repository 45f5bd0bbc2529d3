//! Pools with disks in buckets, on a real S3 server.

#[path = "../common/mod.rs"]
mod common;

mod urls;
mod whole_job;
