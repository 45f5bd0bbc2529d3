//! How one attempt at a request can fail, and which failures of the network may pass.

use std::io::{self, ErrorKind};

use rustls::CertificateError;

use crate::backend::errors::is_shortage;
use crate::backend::store::Refusal;

#[derive(Debug)]
pub(super) enum Failure {
    /// Another attempt may succeed. The text follows "the store".
    Passing(String),
    /// No connection could be made, so nothing was sent.
    Unreachable(String),
    /// The connection was silent for too long.
    Stalled,
    NoSuchKey,
    Refused(Refusal),
    Final(io::Error),
}

impl Failure {
    pub(super) fn passing(what: &str) -> Self {
        Self::Passing(what.into())
    }

    fn of_tls(error: &rustls::Error) -> Self {
        use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
        Self::Refused(Refusal::Address(match error {
            rustls::Error::InvalidCertificate(
                Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
            ) => "the server's certificate is not valid at this time: check this machine's clock, or renew the certificate".into(),
            rustls::Error::InvalidCertificate(why) => format!(
                "the server's certificate is not trusted ({}): check the endpoint, or for a private CA add ca=FILE to the URL",
                why.to_string().escape_debug()
            ),
            rustls::Error::InvalidMessage(_) | rustls::Error::PeerIncompatible(_) => {
                "the server does not speak TLS 1.2 or 1.3: check the endpoint's scheme and port".into()
            }
            other => return Self::Passing(format!("broke off TLS ({other})")),
        }))
    }
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        match error {
            ureq::Error::Rustls(error) => Self::of_tls(&error),
            ureq::Error::Io(error) if is_shortage(&error) => Self::Final(error),
            ureq::Error::Io(error) => match error.get_ref().and_then(|it| it.downcast_ref()) {
                Some(tls) => Self::of_tls(tls),
                None => match error.kind() {
                    ErrorKind::ConnectionRefused
                    | ErrorKind::HostUnreachable
                    | ErrorKind::NetworkUnreachable
                    | ErrorKind::NetworkDown
                    | ErrorKind::AddrNotAvailable => Self::Unreachable(error.to_string()),
                    _ => Self::Passing(format!("broke off the connection ({error})")),
                },
            },
            ureq::Error::HostNotFound | ureq::Error::Timeout(ureq::Timeout::Resolve) => {
                Self::Unreachable("its host name cannot be looked up".into())
            }
            ureq::Error::Timeout(ureq::Timeout::Connect) | ureq::Error::ConnectionFailed => {
                Self::Unreachable("it accepts no connection".into())
            }
            ureq::Error::Timeout(_) => Self::Stalled,
            // The texts of the others may hold the signed URL.
            _ => Self::passing("gave an answer that is not HTTP"),
        }
    }
}

/// For the errors of reading a body.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        ureq::Error::from(error).into()
    }
}

/// Only the caller knows whether `NoSuchKey` may become `NotFound`, so here it does not.
impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Passing(what) => Self::new(ErrorKind::ConnectionAborted, format!("the store {what}")),
            Failure::Unreachable(why) => Self::new(ErrorKind::NotConnected, format!("the store cannot be reached: {why}")),
            Failure::Stalled => Self::new(ErrorKind::TimedOut, "the store does not answer"),
            Failure::NoSuchKey => Refusal::Address(
                "the server takes the bucket for a missing object: check that the endpoint does not name the bucket too".into(),
            )
            .into(),
            Failure::Refused(refusal) => refusal.into(),
            Failure::Final(error) => error,
        }
    }
}
