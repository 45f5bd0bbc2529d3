//! `Store` over HTTP: signs each request, sends it, and tries again.

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};
use ureq::SendBody;
use ureq::http::{Method, Request};

use super::address::Address;
use super::answers::Answer;
use super::connections::Connections;
use super::counters::{Counter, Counters};
use super::credentials::{self, Key};
use super::environment::Environment;
use super::failure::Failure;
use super::retries::Retries;
use crate::backend::store::{Depth, Got, Page, Refusal, Store, StoreCounts};

/// A server refuses a PUT or DELETE that reaches it later than this after it was signed. That
/// bounds how late a paused process, or a request that was held up on its way, can change anything.
const WRITE_EXPIRY: Duration = Duration::from_secs(60);
const READ_EXPIRY: Duration = Duration::from_secs(15 * 60);
/// A clock that is ahead of the server's adds as much to the life of a signature. With this, a
/// write still expires within the time that a bucket allows for late ones.
const AHEAD_MAX: Duration = Duration::from_secs(20);

type Header = (&'static str, String);

enum Action<'a> {
    /// The first and the last byte, if not all.
    Get(&'a str, Option<(u64, u64)>),
    Put(&'a str, &'a [&'a [u8]]),
    Delete(&'a str),
    List(&'a str, Depth, Option<&'a str>),
}

pub(in crate::backend) struct S3Store {
    address: Address,
    environment: Environment,
    bucket: Bucket,
    key: Mutex<Arc<Key>>,
    connections: Connections,
    counters: Counters,
    /// The last call that has ended reached the server.
    is_up: AtomicBool,
    /// The server's time by the last listing, and when that was. A writer lists before it writes.
    server_time: Mutex<Option<(SystemTime, Instant)>>,
}

impl S3Store {
    /// Finds the key and the certificates to trust. Sends nothing.
    pub(in crate::backend) fn open(address: Address, environment: Environment) -> io::Result<Self> {
        let key = credentials::find(address.profile(), &environment)?;
        let ca = address.ca().or_else(|| environment.path("AWS_CA_BUNDLE"));
        let uses_tls = address.endpoint().starts_with("https:");
        Ok(Self {
            bucket: bucket_at(&address)?,
            key: Mutex::new(Arc::new(key)),
            connections: Connections::new(uses_tls, ca.as_deref())?,
            counters: Counters::of(address.place()),
            is_up: false.into(),
            server_time: Mutex::new(None),
            address,
            environment,
        })
    }

    fn call<T>(
        &self,
        action: &Action<'_>,
        read: impl FnMut(Answer<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let result = self.keep_trying(action, read);
        self.is_up.store(!matches!(result, Err(Failure::Unreachable(_))), Relaxed);
        result
    }

    fn keep_trying<T>(
        &self,
        action: &Action<'_>,
        mut read: impl FnMut(Answer<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let (mut retries, mut is_retry) = (Retries::begin(self.is_up.load(Relaxed)), false);
        loop {
            if let Action::Put(name, _) | Action::Delete(name) = action {
                self.check_clock(name)?;
            }
            let key = Arc::clone(&self.key.lock());
            let failure = match self.attempt(&retries, action, &key, is_retry, &mut read) {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            is_retry = true;
            // A server may show that it refuses a key only by closing the connection under a PUT.
            let may_be_key =
                matches!(failure, Failure::Refused(Refusal::Key(_)) | Failure::Passing(_));
            if !(may_be_key && self.renew(&key)) {
                let Some(pause) = retries.pause_after(&failure) else { return Err(failure) };
                log::debug!("{}: {}; trying again", self.address, io::Error::from(failure));
                std::thread::sleep(pause);
            }
        }
    }

    /// Refuses to write an object while this machine's clock is too far ahead of the server's.
    fn check_clock(&self, name: &str) -> Result<(), Failure> {
        let too_far_ahead = || {
            let (theirs, seen) = (*self.server_time.lock())?;
            let ahead = SystemTime::now().duration_since(theirs).ok()?.checked_sub(seen.elapsed());
            ahead.filter(|ahead| *ahead > AHEAD_MAX)
        };
        // It also seems so after the machine has slept, so the server is asked again.
        if too_far_ahead().is_some() {
            self.page(name, Depth::Folder, None)?;
        }
        too_far_ahead().map_or(Ok(()), |ahead| {
            Err(Failure::Refused(Refusal::Clock(format!(
                "this machine's clock is {} s ahead of the server's, so it is not safe to write: set the clock that is wrong, as with `timedatectl set-ntp true`",
                ahead.as_secs()
            ))))
        })
    }

    /// One page of a listing, which also tells the server's time.
    fn page(&self, prefix: &str, depth: Depth, from: Option<&str>) -> Result<Page, Failure> {
        let whole = self.address.prefix.clone() + prefix;
        self.call(&Action::List(prefix, depth, from), |answer| {
            // A slow answer must not pass for a clock that is ahead.
            let (signed, answered) = answer.between;
            let (taken, now) =
                (answered.duration_since(signed).unwrap_or_default(), Instant::now());
            let page = answer.page(&whole)?;
            *self.server_time.lock() = page.now.checked_add(taken).map(|theirs| (theirs, now));
            Ok(page)
        })
    }

    /// Looks for the key again. Returns whether it is now another than the one that was `used`.
    fn renew(&self, used: &Key) -> bool {
        match credentials::find(self.address.profile(), &self.environment) {
            Ok(key) if key != *used => {
                *self.key.lock() = Arc::new(key);
                true
            }
            Ok(_) => false,
            Err(error) => {
                log::debug!("{}: {error}", self.address);
                false
            }
        }
    }

    fn attempt<T>(
        &self,
        retries: &Retries,
        action: &Action<'_>,
        key: &Key,
        is_retry: bool,
        read: impl FnOnce(Answer<'_>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let (method, counter, expiry, parts): (_, Counter, _, &[&[u8]]) = match action {
            Action::Get(..) => (Method::GET, |counts| &mut counts.gets, READ_EXPIRY, &[]),
            Action::List(..) => (Method::GET, |counts| &mut counts.lists, READ_EXPIRY, &[]),
            Action::Put(_, parts) => (Method::PUT, |counts| &mut counts.puts, WRITE_EXPIRY, parts),
            Action::Delete(_) => (Method::DELETE, |counts| &mut counts.deletes, WRITE_EXPIRY, &[]),
        };
        let turn = self.connections.await_turn(retries.time_left())?;
        let signed = SystemTime::now();
        let (url, headers) = self.sign(action, &key.credentials, expiry);
        // Checked after signing, so that a pause at any point is caught here or by the server.
        if method != Method::GET && retries.time_left().is_zero() {
            return Err(Failure::Stalled);
        }
        let mut request = Request::builder().method(&method).uri(url);
        for (name, value) in headers {
            request = request.header(name, value);
        }
        let length = parts.iter().map(|part| part.len()).sum();
        if method == Method::PUT {
            request = request.header("content-length", length);
        }
        let request =
            request.body(()).map_err(|_| Failure::Final(ErrorKind::InvalidInput.into()))?;
        let response = if method == Method::PUT {
            let content = Parts { current: &[], rest: parts };
            let mut content = self.counters.counting(|counts| &mut counts.bytes_sent, content);
            turn.exchange(request, SendBody::from_reader(&mut content), length, retries.silence())
        } else {
            turn.exchange(request, SendBody::none(), 0, retries.silence())
        };
        if !matches!(
            response,
            Err(Failure::Unreachable(_) | Failure::Refused(_) | Failure::Final(_))
        ) {
            self.counters.add(counter, 1);
            self.counters.add(|counts| &mut counts.retries, is_retry.into());
        }
        let (head, body) = response?.into_parts();
        let body = self.counters.counting(|counts| &mut counts.bytes_received, body.into_reader());
        read(Answer {
            status: head.status.as_u16(),
            headers: head.headers,
            body: Box::new(body),
            between: (signed, SystemTime::now()),
            expiry,
            key_origin: &key.origin,
        })
    }

    /// The signed URL, and the headers to send with it.
    fn sign(
        &self,
        action: &Action<'_>,
        credentials: &Credentials,
        expiry: Duration,
    ) -> (String, Vec<Header>) {
        let (bucket, credentials) = (&self.bucket, Some(credentials));
        let (Action::Get(name, _)
        | Action::Put(name, _)
        | Action::Delete(name)
        | Action::List(name, ..)) = action;
        let (key, mut headers) = (format!("{}{name}", self.address.prefix), Vec::new());
        let url = match action {
            Action::Get(_, range) => {
                headers
                    .extend(range.map(|(first, last)| ("range", format!("bytes={first}-{last}"))));
                bucket.get_object(credentials, &key).sign(expiry)
            }
            Action::Put(..) => {
                headers.push(("content-type", "application/octet-stream".into()));
                let mut put = bucket.put_object(credentials, &key);
                for (name, value) in &headers {
                    put.headers_mut().insert(*name, value.clone());
                }
                put.sign(expiry)
            }
            Action::Delete(_) => bucket.delete_object(credentials, &key).sign(expiry),
            Action::List(_, depth, from) => {
                let mut list = bucket.list_objects_v2(credentials);
                list.with_prefix(&key);
                if *depth == Depth::Folder {
                    list.with_delimiter("/");
                }
                if let Some(from) = from {
                    list.with_continuation_token(*from);
                }
                list.sign(expiry)
            }
        };
        (url.into(), headers)
    }
}

impl Store for S3Store {
    fn get_range(&self, key: &str, offset: u64, buffer: &mut [u8]) -> io::Result<Got> {
        // A range cannot be empty.
        let Some(more) = buffer.len().checked_sub(1) else {
            return self.get_range(key, offset, &mut [0]).map(|got| Got { length: 0, ..got });
        };
        let action = Action::Get(key, Some((offset, offset.saturating_add(more as u64))));
        self.call(&action, |answer| answer.range(offset, buffer)).map_err(error_of_get)
    }

    fn get(&self, key: &str, limit_bytes: usize) -> io::Result<(Vec<u8>, Got)> {
        self.call(&Action::Get(key, None), |answer| answer.object(limit_bytes))
            .map_err(error_of_get)
    }

    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()> {
        Ok(self.call(&Action::Put(key, parts), |answer| answer.done())?)
    }

    fn delete(&self, key: &str) -> io::Result<()> {
        match self.call(&Action::Delete(key), |answer| answer.done()) {
            Ok(()) | Err(Failure::NoSuchKey) => Ok(()),
            Err(failure) => Err(failure.into()),
        }
    }

    fn list(&self, prefix: &str, depth: Depth, from: Option<&str>) -> io::Result<Page> {
        let page = self.page(prefix, depth, from)?;
        if from.is_some() && page.next.as_deref() == from {
            return Err(io::Error::other("the store sends the same page of a listing again"));
        }
        Ok(page)
    }

    fn counts(&self) -> StoreCounts {
        self.counters.read()
    }
}

fn error_of_get(failure: Failure) -> io::Error {
    match failure {
        Failure::NoSuchKey => io::Error::new(ErrorKind::NotFound, "the store has no such object"),
        other => other.into(),
    }
}

/// AWS wants the bucket in the host's name, unless its certificate would not cover that name. Other
/// servers all take it in the path.
pub(super) fn bucket_at(address: &Address) -> Result<Bucket, Refusal> {
    let in_host = address.is_on_aws() && !address.bucket.contains(['.', '_']);
    let style = if in_host { UrlStyle::VirtualHost } else { UrlStyle::Path };
    let (name, region) = (address.bucket.clone(), address.region().to_owned());
    let bucket = address.endpoint().parse().map(|url| Bucket::new(url, style, name, region));
    bucket.ok().and_then(Result::ok).ok_or_else(|| {
        Refusal::Address("the server's name is not valid: check the endpoint and region".into())
    })
}

/// Reads slices one after another.
struct Parts<'a> {
    current: &'a [u8],
    rest: &'a [&'a [u8]],
}

impl Read for Parts<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = self.current.read(buffer)?;
        while let Some((next, rest)) = self.rest.split_first().filter(|_| filled < buffer.len()) {
            (self.current, self.rest) = (next, rest);
            filled += self.current.read(&mut buffer[filled..])?;
        }
        Ok(filled)
    }
}
