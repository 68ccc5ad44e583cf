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

#[derive(Clone, Copy)]
pub struct TlsNames {
    pub version: &'static str,
    pub cipher: &'static str,
}

/// What a handshake with a client has settled.
pub struct Agreement {
    pub names: TlsNames,
    pub is_resumed: bool,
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
            names: TlsNames { version: if is_newest { "TLSv1.3" } else { "TLSv1.2" }, cipher },
            is_resumed: tls.handshake_kind() == Some(HandshakeKind::Resumed),
            is_http2: tls.alpn_protocol() == Some(b"h2"),
        }
    }
}

/// The server's side, with no I/O.
pub(super) struct Handshake {
    connection: UnbufferedServerConnection,
    /// The start of the request, if it came with the handshake's end.
    early: Vec<u8>,
    has_peer_closed: bool,
}

impl Handshake {
    /// `config` must allow its secrets to be extracted.
    pub(super) fn new(config: Arc<ServerConfig>) -> io::Result<Self> {
        Ok(Self {
            connection: UnbufferedServerConnection::new(config).map_err(invalid)?,
            early: Vec::new(),
            has_peer_closed: false,
        })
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
        result?;
        let is_complete = !self.connection.is_handshaking();
        if self.has_peer_closed && !is_complete { Err(cut_off()) } else { Ok(is_complete) }
    }

    fn process(&mut self, received: &mut Input, out: &mut Vec<u8>) -> io::Result<()> {
        loop {
            let UnbufferedStatus { discard, state } =
                self.connection.process_tls_records(received.bytes_mut());
            let is_blocked = match state {
                Ok(ConnectionState::EncodeTlsData(data)) => encode(data, out).map(|()| false),
                Ok(ConnectionState::TransmitTlsData(data)) => {
                    data.done();
                    Ok(false)
                }
                Ok(ConnectionState::ReadTraffic(mut traffic)) => {
                    while let Some(record) = traffic.next_record() {
                        self.early.extend_from_slice(record.map_err(invalid)?.payload);
                    }
                    Ok(false)
                }
                Ok(ConnectionState::PeerClosed) => {
                    self.has_peer_closed = true;
                    Ok(true)
                }
                Ok(_) => Ok(true),
                Err(error) => Err(invalid(error)),
            };
            received.take(discard);
            if is_blocked? {
                return Ok(());
            }
        }
    }

    pub(super) fn finish(self) -> io::Result<(Agreement, Records)> {
        let agreement = Agreement::of(&self.connection);
        let (secrets, schedule) = self.connection.dangerous_into_kernel_connection().map_err(invalid)?;
        Ok((agreement, Records::new(secrets, schedule, self.early, self.has_peer_closed)?))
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
            if !is_complete || handshake.early.is_empty() {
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
