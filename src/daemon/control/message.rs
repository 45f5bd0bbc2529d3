//! The messages: one line of JSON each, never longer than the reader's limit.

use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::daemon::request::Remount;
use crate::daemon::{DifferenceLine, Job, Outcome};
use crate::error::Error;
use crate::maintenance::Progress;

/// Room for two paths of the greatest length, spelled as numbers.
pub(super) const REQUEST_BYTES: u64 = 64 << 10;
/// Room for the names of all snapshots, which only the owner and root get.
pub(super) const TRUSTED_REQUEST_BYTES: u64 = 8 << 20;
/// Room for a long list of damaged files.
pub(super) const REPLY_BYTES: u64 = 256 << 20;
/// How the daemon of every release begins its refusal of a request that it does not know.
pub(super) const UNREADABLE_REQUEST: &str = "the daemon cannot read the request";

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    Run(Job),
    /// Asks to be told how the daemon ends. `Stop` or `IsMounted` may follow.
    Watch,
    Stop,
    /// Answered only if the daemon is not about to end.
    IsMounted,
    /// Asks whether the daemon could follow this remount.
    CheckRemount(Remount),
    /// Says that the kernel has made the remount, so that the daemon is to follow it.
    FinishRemount(Remount),
    /// Asks how a snapshot differs from another, or from the live files.
    Diff {
        old: String,
        new: Option<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Reply {
    /// The daemon's first word, said only while it still serves its mount.
    Hello,
    /// Sent while a job runs, also as a sign of life.
    Progress(Option<Progress>),
    Done(Box<Outcome>),
    /// The next part of a diff. An empty one is a sign of life.
    Differences(Vec<DifferenceLine>),
    DiffEnded,
    Watching,
    StillMounted,
    RemountAccepted,
    /// Everything is durable and the pool is released.
    Closed,
    Failed {
        usage: bool,
        message: String,
    },
}

impl From<&Error> for Reply {
    fn from(error: &Error) -> Self {
        Self::Failed { usage: matches!(error, Error::Invalid(_)), message: error.to_string() }
    }
}

pub(super) fn send(mut stream: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub(super) fn receive<T: DeserializeOwned>(stream: &mut impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    stream.take(limit).read_until(b'\n', &mut line)?;
    match line.last() {
        Some(b'\n') => serde_json::from_slice(&line)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error)),
        _ if line.len() as u64 == limit => {
            Err(io::Error::new(io::ErrorKind::InvalidData, "the message is too long"))
        }
        _ => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

/// Returns whether the bytes made a request or a reply.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(bytes: &[u8]) -> bool {
    receive::<Request>(&mut &*bytes, REQUEST_BYTES).is_ok()
        | receive::<Reply>(&mut &*bytes, REPLY_BYTES).is_ok()
}

#[cfg(test)]
mod tests {
    use crate::code::Layout;
    use crate::service::Shape;
    use std::ffi::OsString;
    use std::os::unix::ffi::OsStringExt;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::daemon::Change;

    fn requests() -> impl Strategy<Value = Request> {
        let path = || vec(any::<u8>(), 0..60).prop_map(OsString::from_vec);
        let change =
            prop_oneof![
                path().prop_map(Change::Add),
                path().prop_map(Change::AddMetadataOnly),
                path().prop_map(Change::Remove),
                (path(), path()).prop_map(|(old, new)| Change::Replace { old, new }),
                any::<[Option<usize>; 3]>().prop_map(|[parity, mode, width]| Change::Convert(
                    Shape { parity, mode, width, layout: mode.map(|it| Layout::ALL[it % 2]) }
                )),
            ];
        prop_oneof![
            change.prop_map(|change| Request::Run(Job::Change(change))),
            proptest::sample::select(vec![Job::Status, Job::Repair, Job::Scrub, Job::Settle])
                .prop_map(Request::Run),
            any::<bool>().prop_map(|stop| if stop { Request::Stop } else { Request::Watch }),
        ]
    }

    fn encode(request: &Request) -> Vec<u8> {
        let mut line = Vec::new();
        send(&mut line, request).unwrap();
        line
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 2000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn requests_come_back_as_sent(sent in vec(requests(), 1..4)) {
            let stream: Vec<u8> = sent.iter().flat_map(encode).collect();
            let mut stream = stream.as_slice();
            for request in &sent {
                let received: Request = receive(&mut stream, REQUEST_BYTES).unwrap();
                prop_assert_eq!(format!("{received:?}"), format!("{request:?}"));
            }
            prop_assert!(stream.is_empty());
        }

        #[test]
        fn a_request_cut_short_is_refused(request in requests(), cut: prop::sample::Index) {
            let line = encode(&request);
            prop_assert!(receive::<Request>(&mut &line[..cut.index(line.len())], REQUEST_BYTES).is_err());
        }

        #[test]
        fn damage_never_reads_past_the_limit(
            request in requests(),
            damage in vec(any::<(prop::sample::Index, u8)>(), 1..6),
            noise in vec(any::<u8>(), 0..200),
            limit in 1..400_usize,
        ) {
            let mut line = encode(&request);
            for (place, byte) in damage {
                *place.get_mut(&mut line) = byte;
            }
            for bytes in [line, noise] {
                let (mut as_request, mut as_reply) = (bytes.as_slice(), bytes.as_slice());
                drop(receive::<Request>(&mut as_request, limit as u64));
                drop(receive::<Reply>(&mut as_reply, limit as u64));
                prop_assert!(bytes.len() - as_request.len().min(as_reply.len()) <= limit);
            }
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        let error = receive::<Request>(&mut io::BufReader::new(io::repeat(b'[')), REQUEST_BYTES)
            .unwrap_err();
        assert_eq!(error.to_string(), "the message is too long");
    }

    #[test]
    fn the_longest_paths_fit() {
        let path = || OsString::from_vec(vec![255; 4096]);
        let line = encode(&Request::Run(Job::Change(Change::Replace { old: path(), new: path() })));
        assert!(receive::<Request>(&mut line.as_slice(), REQUEST_BYTES).is_ok());
    }
}
