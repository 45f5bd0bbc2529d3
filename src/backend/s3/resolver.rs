//! Remembers a server's addresses. Left to itself, ureq looks the name up for every request, even
//! one that it sends over an open connection.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::NextTimeout;

const FRESH: Duration = Duration::from_secs(30);

/// For an agent that speaks to one host only.
#[derive(Debug, Default)]
pub(super) struct OneHost(Mutex<Option<(Instant, ResolvedSocketAddrs)>>);

impl Resolver for OneHost {
    fn resolve(
        &self,
        uri: &Uri,
        config: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let known = self.0.lock().clone();
        let addresses = match known {
            Some((since, addresses)) if since.elapsed() < FRESH => return Ok(addresses),
            // A name server that is down does not take the store with it.
            known => match (DefaultResolver::default().resolve(uri, config, timeout), known) {
                (Ok(addresses), _) | (Err(_), Some((_, addresses))) => addresses,
                (Err(ureq::Error::Io(error)), None) if error.raw_os_error().is_none() => {
                    return Err(ureq::Error::HostNotFound);
                }
                (Err(error), None) => return Err(error),
            },
        };
        *self.0.lock() = Some((Instant::now(), addresses.clone()));
        Ok(addresses)
    }
}
