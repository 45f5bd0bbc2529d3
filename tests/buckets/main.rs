//! Pools with disks in buckets, on a real S3 server.

#[path = "../common/mod.rs"]
mod common;

mod bill;
mod changes;
mod damage;
mod fixtures;
mod library;
mod machines;
mod metadata_only;
mod outages;
mod refusals;
mod suites;
mod urls;
mod whole_job;
