//! Every request, against the server that the end-to-end tests use.

#[expect(dead_code, reason = "the end-to-end tests use the rest")]
#[path = "../../../../tests/common/s3_server.rs"]
mod s3_server;

use std::io::ErrorKind;

use self::s3_server::{CREDENTIALS_FILE, PROFILE, S3Server};
use super::mock::open;
use super::refusals::kind_of;
use crate::backend::store::{Depth, Store};

#[test]
fn the_client_and_a_real_server_agree() {
    let server = S3Server::shared();
    let open = |bucket: &str, profile: &str| {
        let (port, prefix) = (server.port, "a%20b/é+c");
        let url =
            format!("s3://{bucket}/{prefix}?endpoint=http://127.0.0.1:{port}&profile={profile}");
        open(&url, &[("AWS_SHARED_CREDENTIALS_FILE", CREDENTIALS_FILE)]).unwrap()
    };
    let store = open(S3Server::BUCKET, PROFILE);
    assert_eq!(store.list("", Depth::All, None).unwrap().objects, []);
    assert_eq!(store.get("k", 9).unwrap_err().kind(), ErrorKind::NotFound);

    let large: Vec<u8> = (0..5 << 20).map(|at: u32| (at % 251) as u8).collect();
    store.put("k", &[b"head", &large]).unwrap();
    let mut buffer = vec![0; 6 << 20];
    let got = store.get_range("k", 4, &mut buffer).unwrap();
    assert!(buffer[..got.length] == large && got.size == Some(4 + (5 << 20)));
    assert_eq!(store.get_range("k", 6 << 20, &mut buffer).unwrap().length, 0);
    store.put("k", &[]).unwrap();
    assert_eq!(store.get("k", 0).unwrap().0, b"");
    assert_eq!(store.get_range("k", 0, &mut buffer).unwrap().length, 0);

    let names: Vec<String> = (0..1004).map(|number| format!("{number:04}")).collect();
    std::thread::scope(|scope| {
        for names in names.chunks(251) {
            let put = |name| store.put(&format!("f/{name}"), &[]).unwrap();
            scope.spawn(move || names.iter().map(put).count());
        }
    });
    let one = store.list("f/", Depth::All, None).unwrap();
    let two = store.list("f/", Depth::All, Some(one.next.as_ref().unwrap())).unwrap();
    assert!(one.objects.iter().chain(&two.objects).map(|object| &object.name).eq(&names));
    assert_eq!(two.next, None);
    (0..2).for_each(|_| store.delete("k").unwrap());
    let top = store.list("", Depth::Folder, None).unwrap();
    assert_eq!((top.objects, top.folders), (vec![], vec!["f".to_owned()]));

    for (store, kind) in
        [(open(S3Server::BUCKET, "wrong"), "key"), (open("absent", PROFILE), "bucket")]
    {
        for error in [
            store.list("", Depth::Folder, None).unwrap_err(),
            store.get("k", 9).unwrap_err(),
            store.put("k", &[b"x"]).unwrap_err(),
        ] {
            assert_eq!(kind_of(&error), kind, "{error}");
        }
    }
}
