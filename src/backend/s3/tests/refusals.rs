//! Stores that cannot be used: each says why, shows no secret, and is not taken for empty.

use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use super::mock::{Mock, complaint, date, error, open, reply};
use crate::backend::store::{Depth, Refusal, Store};

pub(super) fn kind_of(error: &io::Error) -> &'static str {
    let text = format!("{error} {error:?}");
    assert!(!text.contains("hush") && !text.contains("X-Amz"), "{text}");
    assert_ne!(error.kind(), ErrorKind::NotFound, "{text}");
    match Refusal::of(error) {
        Some(Refusal::Key(_)) => "key",
        Some(Refusal::NoBucket(_)) => "bucket",
        Some(Refusal::Clock(_)) => "clock",
        Some(Refusal::Address(_)) => "address",
        Some(Refusal::Link(_)) | None => "other",
    }
}

#[test]
fn every_request_names_the_cause_at_the_first_answer() {
    let (now, hour) = (SystemTime::now(), Duration::from_secs(3600));
    let at = |time, code, message| reply(403, &[&date(time)], &complaint(code, message));
    let cases: [(&dyn Fn() -> _, _, _); _] = [
        (&|| error(403, "InvalidAccessKeyId"), "key", "AWS_ACCESS_KEY_ID"),
        (&|| error(403, "AccessDenied"), "key", "403 AccessDenied"),
        (&|| error(400, "ExpiredToken"), "key", "ExpiredToken"),
        (&|| at(now + hour, "SignatureDoesNotMatch", ""), "key", "SignatureDoesNotMatch"),
        (&|| error(404, "NoSuchBucket"), "bucket", "does not exist"),
        (&|| reply(404, &[], "not here"), "address", "404"),
        (&|| at(now + hour, "AccessDenied", "Request has expired"), "clock", "s behind"),
        (&|| at(now + hour, "AccessDenied", ""), "clock", "s behind"),
        (&|| at(now - hour, "RequestTimeTooSkewed", ""), "clock", "s ahead"),
        (&|| reply(301, &["x-amz-bucket-region: eu-west-1"], ""), "address", "region=eu-west-1"),
        (&|| reply(307, &["Location: /elsewhere"], ""), "address", "endpoint"),
        (&|| error(400, "AuthorizationQueryParametersError"), "address", "region"),
        (&|| error(403, "QuotaExceeded"), "other", "full"),
    ];
    for (answer, kind, words) in cases {
        let mock = Mock::new((0..5).map(|_| answer()));
        let store = mock.store();
        for error in [
            store.get("k", 9).unwrap_err(),
            store.get_range("k", 0, &mut [0]).unwrap_err(),
            store.put("k", &[]).unwrap_err(),
            store.delete("k").unwrap_err(),
            store.list("", Depth::All, None).unwrap_err(),
        ] {
            assert!(kind_of(&error) == kind && error.to_string().contains(words), "{error}");
        }
        assert_eq!(mock.requests().len(), 5);
    }
}

#[test]
fn nothing_is_written_while_the_clock_is_ahead() {
    let listing = |time| reply(200, &[&date(time)], "<ListBucketResult></ListBucketResult>");
    let (now, off) = (SystemTime::now(), Duration::from_secs(600));
    let times = [now - off, now - off, now - off, now + off];
    let mock = Mock::new(times.map(listing).into_iter().chain([reply(204, &[], "")]));
    let store = mock.store();
    store.list("", Depth::All, None).unwrap();
    for error in [store.put("k", &[]).unwrap_err(), store.delete("k").unwrap_err()] {
        assert!(kind_of(&error) == "clock" && error.to_string().contains("s ahead"), "{error}");
    }
    assert!(mock.requests().iter().all(|request| request.starts_with("get ")));
    store.delete("k").unwrap();
}

#[test]
fn a_listing_is_never_not_found_and_a_deletion_may_be() {
    let mock = Mock::new([error(404, "NoSuchKey"), error(404, "NoSuchKey")]);
    assert_eq!(kind_of(&mock.store().list("", Depth::All, None).unwrap_err()), "address");
    mock.store().delete("k").unwrap();
}

#[test]
fn a_rotated_key_is_taken_up_after_a_refusal() {
    let mock = Mock::new([error(403, "InvalidAccessKeyId"), reply(204, &[], "")]);
    let file = tempfile::NamedTempFile::new().unwrap();
    let write = |id| {
        let text = format!("[p]\naws_access_key_id={id}\naws_secret_access_key=hush");
        std::fs::write(&file, text).unwrap();
    };
    write("old");
    let variables = [("AWS_SHARED_CREDENTIALS_FILE", file.path().to_str().unwrap())];
    let store = open(&format!("{}&profile=p", mock.url), &variables).unwrap();
    write("new");
    store.delete("k").unwrap();
    let requests = mock.requests();
    assert!(requests[0].contains("credential=old%2f") && requests[1].contains("credential=new%2f"));
}
