//! Handshakes, with origins and with clients.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::unbuffered::{ConnectionState, EncodeError, EncodeTlsData, UnbufferedStatus};
use rustls::{ClientConnection, HandshakeKind, ServerConfig};

use super::{Buffered, Cipher, Records, Tls, cut_off};
use crate::runtime::{BufferSize, Input, Output, Socket};

/// The caller's deadline for a handshake comes long before.
const STALL_LIMIT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct TlsNames {
    pub version: &'static str,
    pub cipher: &'static str,
    /// The one that the client asked for. The caller fills it in.
    pub server_name: Option<Box<str>>,
    pub is_resumed: bool,
}

/// What a handshake with a client has settled.
pub struct Agreement {
    pub names: TlsNames,
    pub is_http2: bool,
}

impl Agreement {
    fn of(tls: &rustls::CommonState) -> Self {
        let is_newest = tls.protocol_version() == Some(rustls::ProtocolVersion::TLSv1_3);
        let cipher = match tls.negotiated_cipher_suite().and_then(|suite| suite.suite().as_str()) {
            // rustls departs from IANA's names for these.
            Some("TLS13_AES_128_GCM_SHA256") => "TLS_AES_128_GCM_SHA256",
            Some("TLS13_AES_256_GCM_SHA384") => "TLS_AES_256_GCM_SHA384",
            Some("TLS13_CHACHA20_POLY1305_SHA256") => "TLS_CHACHA20_POLY1305_SHA256",
            other => other.unwrap_or("-"),
        };
        Self {
            names: TlsNames {
                version: if is_newest { "TLSv1.3" } else { "TLSv1.2" },
                cipher,
                server_name: None,
                is_resumed: tls.handshake_kind() == Some(HandshakeKind::Resumed),
            },
            is_http2: tls.alpn_protocol() == Some(b"h2"),
        }
    }
}

/// The server's side, with no I/O.
pub(super) struct Handshake {
    connection: UnbufferedServerConnection,
    /// How much of what is received rustls has been shown. It gets one record at a time, and none after the
    /// handshake: it would change its keys for a `KeyUpdate`, and keep the answer to itself.
    shown_bytes: usize,
}

impl Handshake {
    /// `config` must allow its secrets to be extracted.
    pub(super) fn new(config: Arc<ServerConfig>) -> io::Result<Self> {
        Ok(Self { connection: UnbufferedServerConnection::new(config).map_err(invalid)?, shown_bytes: 0 })
    }

    /// Returns whether it is complete. `out` gets what must be sent, which after an error is the alert.
    pub(super) fn advance(&mut self, received: &mut Input, out: &mut Vec<u8>) -> io::Result<bool> {
        let result = self.process(received, out);
        while result.is_err()
            && self.connection.wants_write()
            && let Ok(ConnectionState::EncodeTlsData(alert)) =
                self.connection.process_tls_records(&mut []).state
        {
            encode(alert, out)?;
        }
        result
    }

    fn process(&mut self, received: &mut Input, out: &mut Vec<u8>) -> io::Result<bool> {
        loop {
            let shown = &mut received.bytes_mut()[..self.shown_bytes];
            let UnbufferedStatus { discard, state } = self.connection.process_tls_records(shown);
            let is_blocked = match state {
                Ok(ConnectionState::EncodeTlsData(data)) => encode(data, out).map(|()| false),
                Ok(ConnectionState::TransmitTlsData(data)) => {
                    data.done();
                    Ok(false)
                }
                Ok(ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_)) => Ok(true),
                Ok(_) => Err(cut_off()),
                Err(error) => Err(invalid(error)),
            };
            received.take(discard);
            self.shown_bytes -= discard;
            if !is_blocked? {
                continue;
            }
            if !self.connection.is_handshaking() {
                return Ok(true);
            }
            match received.bytes()[self.shown_bytes..] {
                [_, _, _, high, low, ref rest @ ..]
                    if rest.len() >= u16::from_be_bytes([high, low]).into() =>
                {
                    self.shown_bytes += 5 + usize::from(u16::from_be_bytes([high, low]));
                }
                _ => return Ok(false),
            }
        }
    }

    pub(super) fn finish(self) -> io::Result<(Agreement, Records)> {
        let agreement = Agreement::of(&self.connection);
        let (secrets, schedule) = self.connection.dangerous_into_kernel_connection().map_err(invalid)?;
        Ok((agreement, Records::new(secrets, schedule)?))
    }
}

fn encode(mut data: EncodeTlsData<'_, ServerConnectionData>, out: &mut Vec<u8>) -> io::Result<()> {
    if let Err(EncodeError::InsufficientSize(needed)) = data.encode(&mut []) {
        let start = out.len();
        out.resize(start + needed.required_size, 0);
        data.encode(&mut out[start..]).map_err(invalid)?;
    }
    Ok(())
}

fn invalid(error: impl std::error::Error + Send + Sync + 'static) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, error)
}

impl Socket {
    /// `received` is whatever has been read of the handshake.
    pub async fn accept_tls(
        &mut self,
        config: Arc<ServerConfig>,
        mut received: Input,
    ) -> io::Result<Agreement> {
        let mut handshake = Handshake::new(config)?;
        let mut flight = Output::default();
        loop {
            let is_complete = handshake
                .advance(&mut received, flight.buffer())
                .inspect_err(|_| self.send_now(&mut flight))?;
            // With the request at hand, the last of the handshake goes out with the response.
            if !is_complete || received.is_empty() {
                self.flush(&mut flight, STALL_LIMIT).await?;
            }
            if is_complete {
                break;
            }
            if self.receive(&mut received, BufferSize::Small).await? == 0 {
                return Err(cut_off());
            }
        }
        let (agreement, records) = handshake.finish()?;
        let unsent = if flight.queued_bytes() > 0 { flight.buffer().clone() } else { Vec::new() };
        received.release_if_empty();
        self.tls = Some(Box::new(RefCell::new(Tls { cipher: Cipher::ToClient(records), received, unsent })));
        Ok(agreement)
    }

    pub async fn connect_tls(&mut self, connection: ClientConnection) -> io::Result<()> {
        let mut buffered = Buffered::new(connection);
        let mut received = Input::default();
        let mut flight = Output::default();
        loop {
            while buffered.is_handshaking()
                && buffered
                    .feed(&mut received, flight.buffer())
                    .inspect_err(|_| self.send_now(&mut flight))?
            {}
            buffered.drain_into(flight.buffer());
            self.flush(&mut flight, STALL_LIMIT).await?;
            if !buffered.is_handshaking() {
                break;
            }
            if self.receive(&mut received, BufferSize::Large).await? == 0 {
                return Err(cut_off());
            }
        }
        received.release_if_empty();
        let tls = Tls { cipher: Cipher::ToOrigin(buffered), received, unsent: Vec::new() };
        self.tls = Some(Box::new(RefCell::new(tls)));
        Ok(())
    }
}
