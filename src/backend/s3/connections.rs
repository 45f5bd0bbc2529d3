//! The connections to one server: how many there are, whom they trust, and one exchange over them.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustls::crypto::CryptoProvider;
use rustls_native_certs::{CertificateResult, load_certs_from_paths, load_native_certs};
use ureq::http::{Request, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::unversioned::transport::DefaultConnector;
use ureq::{Agent, Body, SendBody};

use super::failure::Failure;
use super::resolver::OneHost;
use crate::backend::store::Refusal;

const IN_FLIGHT_MAX: usize = 32;
const IDLE_MAX: usize = 16;
/// Servers close an idle connection after 20 seconds or more.
const IDLE_TIME: Duration = Duration::from_secs(15);
const BUFFER_BYTES: usize = 64 << 10;
/// The end of a body may still lie in the kernel's buffer when the wait for the answer begins. It
/// holds up to this much, which gets the time that it takes at the rate below.
const UNSENT_MAX_BYTES: usize = 4 << 20;
const UNSENT_BYTES_PER_SECOND: f64 = (256 << 10) as f64;

pub(super) struct Connections {
    agent: Agent,
    in_flight: Mutex<usize>,
    ended: Condvar,
}

/// The right to have one request in flight.
pub(super) struct Turn<'a>(&'a Connections);

impl Connections {
    /// With `ca`, the authorities in that file are trusted in place of the system's.
    pub(super) fn new(uses_tls: bool, ca: Option<&Path>) -> io::Result<Self> {
        let roots = if uses_tls { roots(ca)? } else { RootCerts::new_with_certs(&[]) };
        let tls =
            TlsConfig::builder().unversioned_rustls_crypto_provider(provider()).root_certs(roots);
        // A signed request goes to the endpoint and nowhere else: not where a redirect points, and
        // not to a proxy that a variable names for the sake of other programs.
        let config = Agent::config_builder()
            .max_redirects(0)
            .max_redirects_will_error(false)
            .proxy(None)
            .https_only(uses_tls)
            .tls_config(tls.build())
            .http_status_as_error(false)
            .user_agent(concat!("detfs/", env!("CARGO_PKG_VERSION")))
            .max_idle_connections(IDLE_MAX)
            .max_idle_connections_per_host(IDLE_MAX)
            .max_idle_age(IDLE_TIME)
            .input_buffer_size(BUFFER_BYTES)
            .output_buffer_size(BUFFER_BYTES)
            .max_response_header_size(BUFFER_BYTES / 2);
        let agent =
            Agent::with_parts(config.build(), DefaultConnector::default(), OneHost::default());
        Ok(Self { agent, in_flight: Mutex::new(0), ended: Condvar::new() })
    }

    pub(super) fn await_turn(&self, patience: Duration) -> Result<Turn<'_>, Failure> {
        let mut in_flight = self.in_flight.lock();
        self.ended.wait_while_for(&mut in_flight, |count| *count >= IN_FLIGHT_MAX, patience);
        if *in_flight >= IN_FLIGHT_MAX {
            return Err(Failure::Stalled);
        }
        *in_flight += 1;
        Ok(Turn(self))
    }
}

impl Turn<'_> {
    /// Sends a request with a body of `length` bytes. It fails only once nothing has passed for
    /// `silence`, however long it takes in all.
    pub(super) fn exchange(
        &self,
        request: Request<()>,
        body: SendBody<'_>,
        length: usize,
        silence: Duration,
    ) -> Result<Response<Body>, Failure> {
        let unsent = length.min(UNSENT_MAX_BYTES) as f64;
        let patience = silence + Duration::from_secs_f64(unsent / UNSENT_BYTES_PER_SECOND);
        let request = (self.0.agent.configure_request(request))
            .timeout_resolve(Some(silence))
            .timeout_connect(Some(silence))
            .timeout_per_write(Some(silence))
            .timeout_per_read(Some(patience));
        Ok(self.0.agent.run(request.build().map(|()| body))?)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.0.in_flight.lock() -= 1;
        self.0.ended.notify_one();
    }
}

#[allow(deprecated, reason = "it lacks post-quantum key exchange, but needs no other library")]
pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn roots(ca: Option<&Path>) -> Result<RootCerts, Refusal> {
    static SYSTEM: OnceLock<RootCerts> = OnceLock::new();
    match (ca, SYSTEM.get()) {
        (Some(file), _) => usable(load_certs_from_paths(Some(file), None)).map_err(|why| {
            Refusal::Address(format!(
                "no certificate could be read from {file:?}{why}: give `ca` or AWS_CA_BUNDLE a PEM file"
            ))
        }),
        (None, Some(roots)) => Ok(roots.clone()),
        (None, None) => match usable(load_native_certs()) {
            Ok(roots) => Ok(SYSTEM.get_or_init(|| roots).clone()),
            Err(why) => Err(Refusal::Address(format!(
                "this machine has no root certificates{why}: install ca-certificates, or add ca=FILE to the URL"
            ))),
        },
    }
}

/// The certificates that were loaded or, if there are none, any reason in brackets.
fn usable(loaded: CertificateResult) -> Result<RootCerts, String> {
    if loaded.certs.is_empty() {
        let why = |error: &rustls_native_certs::Error| format!(" ({error})");
        return Err(loaded.errors.first().map(why).unwrap_or_default());
    }
    let own = loaded.certs.iter().map(|der| Certificate::from_der(der).to_owned());
    Ok(RootCerts::new_with_certs(&own.collect::<Vec<_>>()))
}
