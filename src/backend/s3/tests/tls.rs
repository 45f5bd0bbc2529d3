//! A server whose certificate comes from a private authority.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::mock::{Mock, open, reply};
use super::refusals::kind_of;
use crate::backend::s3::connections::provider;
use crate::backend::store::Store;

/// Makes NAME.pem and NAME.key.
fn certify(folder: &Path, name: &str, more: &str) {
    let words = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
    );
    let made = Command::new("openssl").args(words.split_whitespace()).current_dir(folder).output();
    assert!(made.as_ref().is_ok_and(|made| made.status.success()), "install openssl: {made:?}");
}

fn server_for(folder: &Path, names: &str) -> Mock {
    let extensions = format!("-addext subjectAltName={names} -addext basicConstraints=CA:FALSE");
    certify(folder, "server", &format!("-CA ca.pem -CAkey ca.key {extensions}"));
    let certificate = CertificateDer::from_pem_file(folder.join("server.pem")).unwrap();
    let key = PrivateKeyDer::from_pem_file(folder.join("server.key")).unwrap();
    let config =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = config.unwrap().with_no_client_auth();
    let config = config.with_single_cert(vec![certificate], key).unwrap();
    Mock::with_tls((0..2).map(|_| reply(204, &[], "")), Some(Arc::new(config)))
}

#[test]
fn a_certificate_counts_only_from_the_named_authority_and_for_that_host() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path();
    certify(folder, "ca", "");
    certify(folder, "other", "");
    let file = |name: &str| folder.join(name).to_str().unwrap().to_owned();
    let with = |mock: &Mock, name| format!("{}&ca={}", mock.url, file(name));
    let delete = |url: &str, variables: &[_]| open(url, variables)?.delete("k");

    let (mock, misnamed) = (server_for(folder, "IP:127.0.0.1"), server_for(folder, "DNS:other"));
    let urls = [with(&mock, "other.pem"), with(&mock, "absent.pem"), with(&misnamed, "ca.pem")];
    for url in urls.iter().chain([&mock.url]) {
        let error = delete(url, &[]).unwrap_err();
        assert!(
            kind_of(&error) == "address" && error.to_string().contains("certificate"),
            "{error}"
        );
    }
    assert!(mock.requests().is_empty() && misnamed.requests().is_empty());

    let (ca, other) = (file("ca.pem"), file("other.pem"));
    open(&with(&mock, "ca.pem"), &[("AWS_CA_BUNDLE", &other)]).unwrap().delete("k").unwrap();
    open(&mock.url, &[("AWS_CA_BUNDLE", &ca)]).unwrap().delete("k").unwrap();
}
