//! The ways in which an origin can fail.

use std::io;

use crate::http::{BodyError, ResponseError};
use crate::runtime::{Expired, ReceiveError};

#[derive(Debug, thiserror::Error)]
pub enum OriginError {
    #[error("cannot resolve its name: {0}")]
    Resolve(String),
    #[error("its address is not public, and ProxyAllowPrivate does not name it")]
    NotPublic,
    #[error("cannot connect: {0}")]
    Connect(String),
    #[error("the TLS handshake failed: {0}")]
    Tls(String),
    #[error("it was silent for longer than --origin-timeout")]
    Timeout,
    #[error("all the connections that it may have are in use")]
    Busy,
    #[error("it speaks a protocol other than HTTP")]
    NotHttp,
    #[error("the member that has the session is down, and nofailover forbids another")]
    NoFailover,
    #[error("it answered with status {0}")]
    Status(u16),
    #[error("it closed the connection without a response")]
    Closed,
    #[error("the connection failed: {0}")]
    Io(io::Error),
    #[error(transparent)]
    Head(#[from] ResponseError),
    #[error("it answered a request for part of a stored body with status {0}")]
    RefusedRange(u16),
    #[error("a body does not have the length that its Content-Range states")]
    WrongRange,
    #[error("bad body: {0}")]
    Body(#[from] BodyError),
}

impl OriginError {
    /// The `detail` of `Cache-Status`. Unlike the message, it gives no address away.
    pub fn token(&self) -> &'static str {
        match self {
            Self::Resolve(_) | Self::Connect(_) | Self::NotHttp | Self::NoFailover => "origin-unreachable",
            Self::NotPublic => "forbidden",
            Self::Tls(_) => "origin-tls",
            Self::Timeout => "origin-timeout",
            Self::Busy => "origin-busy",
            Self::Closed | Self::Io(_) => "origin-closed",
            Self::Head(_) | Self::Body(_) | Self::RefusedRange(_) | Self::WrongRange | Self::Status(_) => {
                "origin-invalid"
            }
        }
    }

    pub fn is_bad_response(&self) -> bool {
        matches!(self, Self::Head(_) | Self::Body(_))
    }
}

impl From<Expired> for OriginError {
    fn from(_: Expired) -> Self {
        Self::Timeout
    }
}

impl From<io::Error> for OriginError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut { Self::Timeout } else { Self::Io(error) }
    }
}

impl From<ReceiveError> for OriginError {
    fn from(error: ReceiveError) -> Self {
        match error {
            ReceiveError::Body(error) => error.into(),
            ReceiveError::Io(error) => error.into(),
        }
    }
}
