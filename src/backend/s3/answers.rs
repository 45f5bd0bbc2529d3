//! Reads what a server answers: errors, ranges and listings.

use std::io::{self, ErrorKind, Read};
use std::time::{Duration, SystemTime};

use rusty_s3::actions::ListObjectsV2;
use ureq::http::HeaderMap;

use super::address::is_word;
use super::failure::Failure;
use crate::backend::store::{Got, Object, Page, Refusal};

const ERROR_MAX_BYTES: u64 = 16 << 10;
/// A thousand keys of the greatest length, each escaped, fit.
const LISTING_MAX_BYTES: u64 = 4 << 20;
/// Clocks that differ by less are not what a server complains of.
const SKEW_MIN: Duration = Duration::from_secs(5);
/// How far in its future a server lets a signature be dated.
const FUTURE_MAX: Duration = Duration::from_secs(15 * 60);

pub(super) struct Answer<'a> {
    pub(super) status: u16,
    pub(super) headers: HeaderMap,
    pub(super) body: Box<dyn Read + 'a>,
    /// When the request was signed and when the answer came, by this machine's clock.
    pub(super) between: (SystemTime, SystemTime),
    /// For how long the signature was good.
    pub(super) expiry: Duration,
    /// Where the key came from.
    pub(super) key_origin: &'a str,
}

impl Answer<'_> {
    fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Whether it is about an object, rather than a page that stands in for the answer.
    fn has_etag(&self) -> bool {
        self.headers.contains_key("etag")
    }

    fn text(&mut self, limit_bytes: u64) -> io::Result<String> {
        let mut bytes = Vec::new();
        self.body.by_ref().take(limit_bytes).read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The answer to a PUT or DELETE, which has a body only if it failed, even under a 200.
    pub(super) fn done(mut self) -> Result<(), Failure> {
        let text = self.text(ERROR_MAX_BYTES)?;
        let is_plain = text.trim().is_empty() || (self.has_etag() && !text.contains("<Error"));
        if matches!(self.status, 200 | 201 | 204) && is_plain {
            return Ok(());
        }
        Err(self.failure_in(&text))
    }

    /// Checks that a 200 holds all of an object, and tells its size if the server did.
    fn check_whole(&mut self) -> Result<Option<u64>, Failure> {
        // An object may hold anything, so only the headers can tell it from a page of error.
        let kind = self.header("content-type").unwrap_or_default();
        let is_page = !self.has_etag() && (kind.contains("xml") || kind.contains("html"));
        if self.status != 200 || is_page {
            return Err(self.failure());
        }
        let size = self.header("content-length").and_then(|length| length.parse().ok());
        if size.is_none() && self.header("transfer-encoding").is_none() {
            return Err(Failure::passing("sent an object without saying where it ends"));
        }
        Ok(size)
    }

    pub(super) fn object(mut self, limit_bytes: usize) -> Result<(Vec<u8>, Got), Failure> {
        let (size, limit, mut bytes) = (self.check_whole()?, limit_bytes as u64, Vec::new());
        if size.is_none_or(|size| size <= limit) {
            self.body.by_ref().take(limit.saturating_add(1)).read_to_end(&mut bytes)?;
        }
        let length = bytes.len();
        if size.unwrap_or(length as u64) > limit {
            let problem = format!("the object has more than the {limit} bytes that it may have");
            return Err(Failure::Final(io::Error::new(ErrorKind::InvalidData, problem)));
        }
        Ok((bytes, Got { length, size: Some(length as u64) }))
    }

    /// The answer to a GET of as many bytes as `buffer` has, from `offset`.
    pub(super) fn range(mut self, offset: u64, buffer: &mut [u8]) -> Result<Got, Failure> {
        let range = self.header("content-range").and_then(|range| range.rsplit_once('/'));
        let size = range.and_then(|(_, size)| size.parse::<u64>().ok());
        let (length, size) = match self.status {
            416 if size.is_none_or(|size| size <= offset) => {
                self.text(ERROR_MAX_BYTES)?;
                return Ok(Got { length: 0, size });
            }
            206 => {
                let room = buffer.len() as u64;
                let due = size.map(|size| size.saturating_sub(offset).min(room));
                let length = range
                    .and_then(|(span, _)| length_from(span, offset))
                    .filter(|length| *length <= room && due.is_none_or(|due| due == *length))
                    .ok_or_else(|| Failure::passing("sent another range than was asked for"))?;
                self.body.read_exact(&mut buffer[..length as usize])?;
                (length as usize, size)
            }
            // Some servers ignore the range, and send all of the object.
            _ => {
                let size = self.check_whole()?;
                io::copy(&mut self.body.by_ref().take(offset), &mut io::sink())?;
                let mut wanted = self.body.by_ref().take(buffer.len() as u64);
                (io::copy(&mut wanted, &mut &mut *buffer)? as usize, size)
            }
        };
        // A connection is used again only once its body has been read to the end.
        self.text(1)?;
        Ok(Got { length, size })
    }

    /// The answer to a listing of the keys that begin with `prefix`.
    pub(super) fn page(mut self, prefix: &str) -> Result<Page, Failure> {
        if self.status != 200 {
            return Err(self.failure());
        }
        let text = self.text(LISTING_MAX_BYTES)?;
        if !text.contains("<ListBucketResult") {
            return Err(self.failure_in(&text));
        }
        let now = self.header("date").and_then(parse_date).ok_or_else(|| {
            Failure::Refused(Refusal::Address(
                "the server sends no Date, which leases need: check the endpoint".into(),
            ))
        })?;
        parse_page(&text, prefix, now).ok_or_else(|| Failure::passing("sent a garbled listing"))
    }

    fn failure(&mut self) -> Failure {
        match self.text(ERROR_MAX_BYTES) {
            Ok(text) => self.failure_in(&text),
            Err(error) => error.into(),
        }
    }

    fn failure_in(&self, text: &str) -> Failure {
        let code = element(text, "Code").filter(|code| is_word(code)).unwrap_or_default();
        let what = format!("{} {code}", self.status).trim_end().to_owned();
        let address = |advice: &str| {
            Failure::Refused(Refusal::Address(format!("the server answered {what}: {advice}")))
        };
        let last = |kind, advice: &str| {
            Failure::Final(io::Error::new(kind, format!("the store answered {what}{advice}")))
        };
        match (self.status, code) {
            (404, "NoSuchKey") => Failure::NoSuchKey,
            (_, "NoSuchBucket") => Failure::Refused(Refusal::NoBucket(
                "the bucket does not exist: check its name and the endpoint, or make it with your provider's tools".into(),
            )),
            (501, _) | (_, "NotImplemented") => address("check that the endpoint is that of an S3 server"),
            (507, _) => last(ErrorKind::StorageFull, ", so it is full"),
            (_, code) if code.contains("Quota") => {
                last(ErrorKind::QuotaExceeded, ", so it is full")
            }
            (_, "InvalidObjectState") => last(
                ErrorKind::Other,
                ", so the object is archived: restore it, and remove the bucket's lifecycle rule",
            ),
            (200..300 | 408 | 429 | 499.., _)
            | (_, "SlowDown" | "RequestTimeout" | "IncompleteBody" | "InternalError")
            | (_, "OperationAborted") => {
                Failure::Passing(format!("answered {what}"))
            }
            (300..400, _)
            | (_, "AuthorizationQueryParametersError" | "AuthorizationHeaderMalformed")
            | (_, "InvalidRegion" | "IllegalLocationConstraintException") => {
                let region = self.header("x-amz-bucket-region").or(element(text, "Region"));
                match region.filter(|region| is_word(region)) {
                    Some(region) => address(&format!("the URL needs region={region}")),
                    None => address("check the URL's region and endpoint"),
                }
            }
            (400 | 401 | 403, _) if let Some(failure) = self.failure_of_time(code, text) => failure,
            (401 | 403, _)
            | (_, "InvalidAccessKeyId" | "SignatureDoesNotMatch" | "ExpiredToken")
            | (_, "InvalidToken" | "TokenRefreshRequired") => {
                Failure::Refused(Refusal::Key(format!(
                    "the server refuses the key {} ({what}): check it, and that it may list, read, write and delete under the prefix",
                    self.key_origin
                )))
            }
            (404 | 405, _) | (400, "" | "InvalidBucketName") => {
                address("check the bucket's name, and that the endpoint is that of an S3 server")
            }
            _ => last(ErrorKind::Other, ""),
        }
    }

    /// The failure of a request that was refused for the time of its signature, if it was.
    fn failure_of_time(&self, code: &str, text: &str) -> Option<Failure> {
        let message = element(text, "Message").unwrap_or_default().to_lowercase();
        let words = ["expired", "not valid yet", "not yet valid", "too old", "in the future"];
        let says_so = !code.contains("Token") && words.iter().any(|word| message.contains(word));
        let theirs = self.header("date").and_then(parse_date);
        let gap = |from: Option<SystemTime>, to: Option<SystemTime>| {
            from.zip(to).and_then(|(from, to)| to.duration_since(from).ok()).unwrap_or_default()
        };
        let (behind, ahead) =
            (gap(Some(self.between.1), theirs), gap(theirs, Some(self.between.0)));
        let is_too_far = behind + SKEW_MIN > self.expiry || ahead + SKEW_MIN > FUTURE_MAX;
        let is_cause = code == "RequestTimeTooSkewed"
            || (says_so && behind.max(ahead) > SKEW_MIN)
            || (is_too_far && matches!(code, "" | "AccessDenied"));
        if !is_cause {
            let was_late = gap(Some(self.between.0), Some(self.between.1)) + SKEW_MIN > self.expiry;
            return was_late.then(|| Failure::passing("got a request after it had expired"));
        }
        let how = match (behind.as_secs(), ahead.as_secs()) {
            (0, 0) => "differs from".into(),
            (0, seconds) => format!("is {seconds} s ahead of"),
            (seconds, _) => format!("is {seconds} s behind"),
        };
        Some(Failure::Refused(Refusal::Clock(format!(
            "this machine's clock {how} the server's, which refuses its requests: set the clock that is wrong, as with `timedatectl set-ntp true`"
        ))))
    }
}

/// The text of the first XML element of this name.
fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.split_once(&format!("<{name}>"))?.1.split_once('<')?.0.trim())
}

/// The length of a span like `bytes 10-19`, provided that it begins at `offset`.
fn length_from(span: &str, offset: u64) -> Option<u64> {
    let (first, last) = span.strip_prefix("bytes")?.trim_start().split_once('-')?;
    first.parse().ok().filter(|first: &u64| *first == offset)?;
    last.parse::<u64>().ok()?.checked_sub(offset)?.checked_add(1)
}

/// Reads a date like `Sun, 06 Nov 1994 08:49:37 GMT`.
fn parse_date(text: &str) -> Option<SystemTime> {
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    let [_, day, month, year, time, "GMT"] = text.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let month = 1 + MONTHS.iter().position(|name| *name == month)?;
    parse_timestamp(&format!("{year}-{month:02}-{day:0>2}T{time}Z"))
}

fn parse_timestamp(text: &str) -> Option<SystemTime> {
    text.is_ascii().then(|| humantime::parse_rfc3339_weak(text).ok()).flatten()
}

fn parse_page(text: &str, prefix: &str, now: SystemTime) -> Option<Page> {
    // Some servers leave out the namespace, which the parser insists on.
    let with_namespace = r#"<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">"#;
    let text = text.replacen("<ListBucketResult>", with_namespace, 1);
    text.trim_end().ends_with("</ListBucketResult>").then_some(())?;
    let listing = ListObjectsV2::parse_response(&text).ok()?;
    let next = listing.next_continuation_token;
    let mut page = Page { objects: Vec::new(), folders: Vec::new(), next, now };
    for entry in listing.contents {
        let name = entry.key.strip_prefix(prefix)?.to_owned();
        // Web consoles make an empty object that ends in a slash for each folder.
        if !name.is_empty() && !name.ends_with('/') {
            let modified = parse_timestamp(&entry.last_modified?)?;
            page.objects.push(Object { name, size: entry.size?, modified });
        }
    }
    for folder in listing.common_prefixes {
        let name = folder.prefix.strip_prefix(prefix)?.trim_end_matches('/');
        page.folders.extend((!name.is_empty()).then(|| name.to_owned()));
    }
    Some(page)
}

/// Gives a text to every parser of this client. Returns whether it is a listing.
#[cfg(any(fuzzing, test))]
pub(crate) fn fuzz(bytes: &[u8]) -> bool {
    let (text, now) = (String::from_utf8_lossy(bytes), SystemTime::UNIX_EPOCH);
    let url = super::Address::parse(format!("s3://{text}").as_ref());
    assert!(
        url.is_err() || url == super::Address::parse(url.clone().unwrap().to_string().as_ref())
    );
    super::credentials::section(&text, "default");
    let mut headers = HeaderMap::new();
    if let Ok(value) = ureq::http::HeaderValue::from_bytes(bytes) {
        headers.insert("date", value.clone());
        headers.insert("content-range", value);
    }
    for status in [206, 403] {
        let (headers, body, expiry) = (headers.clone(), Box::new(bytes), Duration::ZERO);
        let answer = Answer { status, headers, body, between: (now, now), expiry, key_origin: "" };
        drop(answer.range(0, &mut [0; 16]));
    }
    parse_page(&text, "p/", now).is_some()
}
