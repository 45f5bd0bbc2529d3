//! Requests that succeed, at once or in the end, on servers with various habits.

use std::io::ErrorKind;
use std::time::{Duration, SystemTime};

use super::mock::{Mock, Reply, complaint, date, error, reply};
use crate::backend::executor::Executor;
use crate::backend::s3::Address;
use crate::backend::s3::store::bucket_at;
use crate::backend::store::{Depth, Got, Object, Store, StoreCounts};

const ETAG: &str = "ETag: \"v1\"";

#[test]
fn a_put_outlasts_all_that_may_pass_and_each_attempt_counts() {
    let mock = Mock::new([
        Reply::SendAndClose(String::new()),
        reply(503, &[], "<Error><Code>SlowDown</Code></Error>"),
        reply(200, &[], "<Error><Code>InternalError</Code></Error>"),
        reply(500, &[], ""),
        reply(200, &[ETAG], ""),
    ]);
    let store = mock.store();
    store.put("k", &[b"ab", b"", b"C"]).unwrap();
    for request in mock.requests() {
        assert!(request.contains("/p/k?") && request.contains("x-amz-expires=60&"), "{request}");
        assert!(request.ends_with("\r\n\r\nabC"), "{request}");
    }
    let (bytes_sent, bytes_received) = (5 * 3, 36 + 41);
    let counts = StoreCounts { puts: 5, retries: 4, bytes_sent, bytes_received, ..<_>::default() };
    assert_eq!(store.counts(), counts);
    assert_eq!(mock.store().counts(), counts);
    assert_eq!(mock.script.lock().connections, 2);
}

#[test]
fn a_read_is_never_satisfied_with_part_of_an_answer() {
    let cut = |head: &str| Reply::SendAndClose(format!("HTTP/1.1 {head}\r\n{ETAG}\r\n\r\ncd"));
    let mock = Mock::new([
        cut("206 X\r\nContent-Range: bytes 2-5/9\r\nContent-Length: 4"),
        reply(206, &[ETAG, "Content-Range: bytes 0-3/9"], "abcd"),
        reply(206, &[ETAG, "Content-Range: bytes 2-3/9"], "cd"),
        reply(206, &[ETAG, "Content-Range: bytes 2-5/9"], "cdef"),
        cut("200 X\r\nContent-Length: 4"),
        cut("200 X\r\nConnection: close"),
        error(200, "InternalError"),
        reply(200, &[ETAG], &complaint("JustAnObject", "")),
    ]);
    let (store, mut buffer) = (mock.store(), [0; 4]);
    let got = store.get_range("k", 2, &mut buffer).unwrap();
    assert_eq!((got, &buffer), (Got { length: 4, size: Some(9) }, b"cdef"));
    assert!(mock.requests()[0].contains("range: bytes=2-5\r\n"));
    assert_eq!(store.get("k", 999).unwrap().0, complaint("JustAnObject", "").as_bytes());
}

#[test]
fn ranges_end_where_the_object_does_over_one_connection() {
    let mock = Mock::new([
        reply(206, &[ETAG, "Content-Range: bytes 7-8/9"], "hi"),
        reply(416, &["Content-Range: bytes */9"], &complaint("InvalidRange", "")),
        error(404, "NoSuchKey"),
        reply(200, &[ETAG], "abcdefghi"),
        reply(200, &[ETAG], "abcdefghi"),
        reply(200, &[ETAG], "abcdefghi"),
        reply(200, &[ETAG], "abcdefghi"),
    ]);
    let store = mock.store();
    let read = |offset| {
        let mut buffer = [0; 4];
        let got = store.get_range("k", offset, &mut buffer).map_err(|error| error.kind())?;
        assert_eq!(got.size, Some(9));
        Ok(String::from_utf8(buffer[..got.length].to_vec()).unwrap())
    };
    assert_eq!([7, 9, 0].map(read), [Ok("hi".into()), Ok("".into()), Err(ErrorKind::NotFound)]);
    // From here on the server ignores ranges.
    assert_eq!([7, 20, 2].map(read), ["hi", "", "cdef"].map(|text| Ok(text.into())));
    assert_eq!(mock.script.lock().connections, 1);
    assert_eq!(store.get("k", 8).unwrap_err().kind(), ErrorKind::InvalidData);
}

#[test]
fn a_silent_connection_is_given_up_for_another_within_the_disk_timeout() {
    let mock = Mock::new([Reply::Stall, reply(204, &[], "")]);
    let store = mock.store();
    Executor::new(true, Duration::from_secs(15)).start(move || store.delete("k")).wait().unwrap();
    assert_eq!(mock.script.lock().connections, 2);
}

#[test]
fn listings_come_in_pages() {
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    let page = |inside: &str| {
        reply(200, &[&date(now)], &format!("<ListBucketResult>{inside}</ListBucketResult>"))
    };
    let object = |key: &str| {
        format!(
            "<Contents><Key>{key}</Key><LastModified>2001-09-09T01:46:40.000Z</LastModified><Size>3</Size></Contents>"
        )
    };
    let more = "<IsTruncated>true</IsTruncated><NextContinuationToken>t+1</NextContinuationToken>";
    let mock = Mock::new([
        page(&[more, &object("p/d/"), &object("p/d/a&amp;b")].concat()),
        page("<IsTruncated>true</IsTruncated>"),
        page(&object("elsewhere")),
        reply(200, &[&date(now)], "<html>Welcome</html>"),
        page("<CommonPrefixes><Prefix>p/d/f/</Prefix></CommonPrefixes>"),
        page(more),
    ]);
    let store = mock.store();
    let first = store.list("d/", Depth::Folder, None).unwrap();
    assert_eq!(first.objects, [Object { name: "a&b".into(), size: 3, modified: now }]);
    assert_eq!(first.now, now);
    let second = store.list("d/", Depth::Folder, first.next.as_deref()).unwrap();
    assert_eq!((second.folders, second.next), (vec!["f".to_owned()], None));
    for part in ["continuation-token=t%2b1&", "delimiter=%2f&", "prefix=p%2fd%2f&"] {
        assert!(mock.requests()[1].contains(part), "{part}");
    }
    assert!(store.list("d/", Depth::All, Some("t+1")).is_err());
}

#[test]
fn only_aws_gets_the_bucket_in_the_name_of_the_host() {
    let base = |url: &str| {
        bucket_at(&Address::parse(url.as_ref()).unwrap()).unwrap().base_url().to_string()
    };
    assert_eq!(base("s3://b?region=eu-west-1"), "https://b.s3.eu-west-1.amazonaws.com/");
    assert_eq!(base("s3://a.b"), "https://s3.us-east-1.amazonaws.com/a.b/");
    assert_eq!(base("s3://b?endpoint=http://[::1]:9000"), "http://[::1]:9000/b/");
}
