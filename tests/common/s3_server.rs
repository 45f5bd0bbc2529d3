//! A real S3 server on 127.0.0.1, one for all the tests of a binary, which ends when they do.
//!
//! `DETFS_TEST_S3` names its script in tests/servers: `seaweedfs`, the default, or `ceph`. The
//! client's unit tests include this file too, so it uses no other fixture.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};

pub(crate) const CREDENTIALS_FILE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/s3-credentials");
/// The profile in that file whose key the server accepts. It refuses that of `wrong`.
pub(crate) const PROFILE: &str = "test";
pub(crate) const KEY_ID: &str = "detfs-test-id";
pub(crate) const KEY_SECRET: &str = "detfs-test-secret";
const PATIENCE: Duration = Duration::from_secs(180);

pub(crate) struct S3Server {
    pub(crate) port: u16,
    pub(crate) agent: ureq::Agent,
    pub(crate) bucket: Bucket,
    pub(crate) key: Credentials,
    /// Holds the standard input of the script open.
    _script: Child,
}

impl S3Server {
    /// The one bucket, in which each test takes prefixes of its own.
    pub(crate) const BUCKET: &str = "detfs";

    pub(crate) fn shared() -> &'static Self {
        static SERVER: LazyLock<S3Server> = LazyLock::new(S3Server::start);
        &SERVER
    }

    fn start() -> Self {
        let kind = std::env::var("DETFS_TEST_S3").unwrap_or("seaweedfs".into());
        let mut script =
            Command::new(format!("{}/tests/servers/{kind}", env!("CARGO_MANIFEST_DIR")))
                .envs([("KEY_ID", KEY_ID), ("KEY_SECRET", KEY_SECRET)])
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()
                .expect("DETFS_TEST_S3 names a script in tests/servers");
        let mut line = String::new();
        BufReader::new(script.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let port: u16 = line.trim().parse().expect("the server starts: see what its script said");
        let endpoint = format!("http://127.0.0.1:{port}").parse().unwrap();
        let bucket = Bucket::new(endpoint, UrlStyle::Path, Self::BUCKET, "us-east-1").unwrap();
        let key = Credentials::new(KEY_ID, KEY_SECRET);
        let config = ureq::Agent::config_builder().proxy(None).timeout_global(Some(PATIENCE));
        let agent = config.build().new_agent();
        // It takes requests a while before it can store anything.
        let deadline = Instant::now() + PATIENCE;
        loop {
            let made = agent.put(bucket.create_bucket(&key).sign(PATIENCE).as_str()).send_empty();
            let put = bucket.put_object(Some(&key), "ready").sign(PATIENCE);
            let Err(error) = agent.put(put.as_str()).send(&[0; 4096]) else { break };
            let is_starting = script.try_wait().unwrap().is_none() && Instant::now() < deadline;
            assert!(is_starting, "{kind} does not serve: {made:?}, {error}");
            std::thread::sleep(Duration::from_millis(100));
        }
        Self { port, agent, bucket, key, _script: script }
    }
}
