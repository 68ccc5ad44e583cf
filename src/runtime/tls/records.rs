//! The record layer of TLS 1.3 (RFC 8446 section 5) and of TLS 1.2's AEAD ciphers (RFCs 5288 and 7905), for a
//! server whose handshake is over. rustls hands over the keys as it would to the kernel, and derives new ones.
//!
//! ```text
//! TLS 1.3            23 | 3 3 | length |         | content, type, padding | tag
//! TLS 1.2, GCM     type | 3 3 | length | 8 bytes | content                | tag
//! TLS 1.2, ChaCha  type | 3 3 | length |         | content                | tag
//! ```

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use rustls::kernel::KernelConnection;
use rustls::server::ServerConnectionData;
use rustls::{AlertDescription, ConnectionTrafficSecrets, ExtractedSecrets, ProtocolVersion};

use super::RECORD_BYTES;
use crate::runtime::{BufferSize, Input};

const ALERT: u8 = 21;
const HANDSHAKE: u8 = 22;
const APPLICATION_DATA: u8 = 23;
const WARNING: u8 = 1;
const FATAL: u8 = 2;
const CLOSE_NOTIFY: u8 = 0;
const USER_CANCELED: u8 = 90;
const KEY_UPDATE: u8 = 24;

const HEADER_BYTES: usize = 5;
const TAG_BYTES: usize = 16;
const EXPLICIT_NONCE_BYTES: usize = 8;
const SEALED_LIMIT_BYTES: usize = RECORD_BYTES + 256;
/// For one key. RFC 8446 section 5.5 allows AES-GCM 2^24.5.
const RECORD_LIMIT: u64 = 1 << 24;
/// Records in a row that may bring no data.
const EMPTY_LIMIT: u8 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Tls13,
    Tls12Gcm,
    Tls12ChaCha,
}

/// One direction's key, and how often it has been used.
struct Direction {
    key: LessSafeKey,
    base: [u8; 12],
    sequence: u64,
}

impl Direction {
    fn new((sequence, secrets): (u64, ConnectionTrafficSecrets)) -> io::Result<Self> {
        let (algorithm, key, base) = match secrets {
            ConnectionTrafficSecrets::Aes128Gcm { key, iv } => (&aead::AES_128_GCM, key, iv),
            ConnectionTrafficSecrets::Aes256Gcm { key, iv } => (&aead::AES_256_GCM, key, iv),
            ConnectionTrafficSecrets::Chacha20Poly1305 { key, iv } => (&aead::CHACHA20_POLY1305, key, iv),
            _ => return Err(io::Error::other("the cipher is unknown")),
        };
        let key = LessSafeKey::new(UnboundKey::new(algorithm, key.as_ref()).map_err(io::Error::other)?);
        Ok(Self { key, base: base.as_ref().try_into().map_err(io::Error::other)?, sequence })
    }

    /// The next record's number and nonce. No two calls give the same.
    fn advance(&mut self) -> ([u8; 8], [u8; 12]) {
        let number = self.sequence.to_be_bytes();
        self.sequence += 1;
        let mut nonce = self.base;
        nonce[4..].iter_mut().zip(number).for_each(|(byte, digit)| *byte ^= digit);
        (number, nonce)
    }
}

/// What TLS 1.2 authenticates beside the content.
fn tls12_context(number: [u8; 8], kind: u8, content_bytes: usize) -> [u8; 13] {
    let [high, low] = (content_bytes as u16).to_be_bytes();
    let mut context = [0; 13];
    context[..8].copy_from_slice(&number);
    context[8..].copy_from_slice(&[kind, 3, 3, high, low]);
    context
}

pub(super) struct Records {
    layout: Layout,
    sealing: Direction,
    opening: Direction,
    schedule: KernelConnection<ServerConnectionData>,
    /// The front of what was received is this much opened content, and then this much of its record's end.
    opened_bytes: usize,
    spent_bytes: usize,
    empty_records: u8,
    owes_key_update: bool,
    has_peer_closed: bool,
    has_failed: bool,
    has_closed: bool,
}

impl Records {
    pub(super) fn new(
        secrets: ExtractedSecrets,
        schedule: KernelConnection<ServerConnectionData>,
    ) -> io::Result<Self> {
        let layout = match secrets.tx.1 {
            _ if schedule.protocol_version() == ProtocolVersion::TLSv1_3 => Layout::Tls13,
            ConnectionTrafficSecrets::Chacha20Poly1305 { .. } => Layout::Tls12ChaCha,
            _ => Layout::Tls12Gcm,
        };
        Ok(Self {
            layout,
            sealing: Direction::new(secrets.tx)?,
            opening: Direction::new(secrets.rx)?,
            schedule,
            opened_bytes: 0,
            spent_bytes: 0,
            empty_records: 0,
            owes_key_update: false,
            has_peer_closed: false,
            has_failed: false,
            has_closed: false,
        })
    }

    pub(super) fn has_unread(&self) -> bool {
        self.has_peer_closed
    }

    /// Moves content from the records in `received` to `input`. After an error, `out` has the alert.
    pub(super) fn open(
        &mut self,
        received: &mut Input,
        input: &mut Input,
        size: BufferSize,
        out: &mut Vec<u8>,
    ) -> io::Result<Option<usize>> {
        if self.has_failed {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut total = 0;
        loop {
            if self.opened_bytes > 0 {
                let count = input.append(&received.bytes()[..self.opened_bytes], size);
                total += count;
                self.opened_bytes -= count;
                received.take(count);
                if self.opened_bytes > 0 {
                    return Ok(Some(total));
                }
            }
            received.take(std::mem::take(&mut self.spent_bytes));
            if self.has_peer_closed {
                return Ok(Some(total));
            }
            match self.open_next(received) {
                Ok(true) => {}
                Ok(false) => return Ok((total > 0).then_some(total)),
                Err(alert) => {
                    self.has_failed = true;
                    self.end_with([FATAL, alert.into()], out);
                    return Err(io::Error::new(ErrorKind::InvalidData, format!("TLS failed: {alert:?}")));
                }
            }
        }
    }

    /// Returns false if the next record is not all there.
    fn open_next(&mut self, received: &mut Input) -> Result<bool, AlertDescription> {
        let Some((header, rest)) = received.bytes_mut().split_first_chunk_mut::<HEADER_BYTES>() else {
            return Ok(false);
        };
        let sealed_bytes = usize::from(u16::from_be_bytes([header[3], header[4]]));
        if sealed_bytes > SEALED_LIMIT_BYTES {
            return Err(AlertDescription::RecordOverflow);
        }
        let Some(sealed) = rest.get_mut(..sealed_bytes) else { return Ok(false) };
        let (kind, content) = self.decrypt(*header, sealed)?;
        if kind == APPLICATION_DATA && !content.is_empty() {
            self.empty_records = 0;
            self.opened_bytes = content.len();
            self.spent_bytes = sealed_bytes - content.end;
            received.take(HEADER_BYTES + content.start);
        } else {
            self.heed(kind, &sealed[content])?;
            received.take(HEADER_BYTES + sealed_bytes);
        }
        Ok(true)
    }

    /// Returns the type, and where in `sealed` the content now lies.
    fn decrypt(
        &mut self,
        header: [u8; HEADER_BYTES],
        sealed: &mut [u8],
    ) -> Result<(u8, Range<usize>), AlertDescription> {
        let forged = AlertDescription::BadRecordMac;
        let (number, mut nonce) = self.opening.advance();
        let key = &self.opening.key;
        let (kind, content) = if self.layout == Layout::Tls13 {
            if header[0] != APPLICATION_DATA {
                return Err(AlertDescription::UnexpectedMessage);
            }
            let plain = key.open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(header), sealed);
            let plain = plain.map_err(|_| forged)?;
            let end = plain.iter().rposition(|byte| *byte != 0).ok_or(AlertDescription::UnexpectedMessage)?;
            (plain[end], 0..end)
        } else {
            let start = if self.layout == Layout::Tls12Gcm { EXPLICIT_NONCE_BYTES } else { 0 };
            let content_bytes = sealed.len().checked_sub(start + TAG_BYTES).ok_or(forged)?;
            nonce[12 - start..].copy_from_slice(&sealed[..start]);
            let context = Aad::from(tls12_context(number, header[0], content_bytes));
            key.open_in_place(Nonce::assume_unique_for_key(nonce), context, &mut sealed[start..])
                .map_err(|_| forged)?;
            (header[0], start..start + content_bytes)
        };
        if content.len() > RECORD_BYTES { Err(AlertDescription::RecordOverflow) } else { Ok((kind, content)) }
    }

    /// For a record without data. Renegotiation is refused, as is a client's certificate.
    fn heed(&mut self, kind: u8, content: &[u8]) -> Result<(), AlertDescription> {
        self.empty_records += 1;
        match (kind, content) {
            _ if self.empty_records > EMPTY_LIMIT => return Err(AlertDescription::UnexpectedMessage),
            (APPLICATION_DATA, _) | (ALERT, [WARNING, USER_CANCELED]) => {}
            (ALERT, [_, CLOSE_NOTIFY]) => self.has_peer_closed = true,
            (ALERT, [WARNING, _]) if self.layout != Layout::Tls13 => {}
            (HANDSHAKE, [KEY_UPDATE, 0, 0, 1, is_requested @ (0 | 1)]) if self.layout == Layout::Tls13 => {
                let next =
                    self.schedule.update_rx_secret().map_err(io::Error::other).and_then(Direction::new);
                self.opening = next.map_err(|_| AlertDescription::InternalError)?;
                self.owes_key_update |= *is_requested == 1;
            }
            _ => return Err(AlertDescription::UnexpectedMessage),
        }
        Ok(())
    }

    /// Appends one record, of at most [`RECORD_BYTES`], and returns how much it holds.
    pub(super) fn seal(&mut self, parts: &[IoSlice<'_>], out: &mut Vec<u8>) -> io::Result<usize> {
        if self.has_closed {
            return Err(ErrorKind::BrokenPipe.into());
        }
        if parts.iter().all(|part| part.is_empty()) {
            return Ok(0);
        }
        if self.owes_key_update || self.sealing.sequence >= RECORD_LIMIT {
            self.update_key(out).inspect_err(|_| self.has_closed = true)?;
        }
        self.encrypt(APPLICATION_DATA, parts, out)
    }

    #[cold]
    fn update_key(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        if self.layout != Layout::Tls13 {
            return Err(io::Error::other("the key is used up, and TLS 1.2 cannot change it"));
        }
        self.encrypt(HANDSHAKE, &[IoSlice::new(&[KEY_UPDATE, 0, 0, 1, 0])], out)?;
        self.sealing = Direction::new(self.schedule.update_tx_secret().map_err(io::Error::other)?)?;
        self.owes_key_update = false;
        Ok(())
    }

    fn encrypt(&mut self, kind: u8, parts: &[IoSlice<'_>], out: &mut Vec<u8>) -> io::Result<usize> {
        let content_bytes = parts.iter().map(|part| part.len()).sum();
        let (number, nonce) = self.sealing.advance();
        let (shown_kind, explicit, inner): (_, &[u8], &[u8]) = match self.layout {
            Layout::Tls13 => (APPLICATION_DATA, &[], &[kind]),
            Layout::Tls12Gcm => (kind, &nonce[12 - EXPLICIT_NONCE_BYTES..], &[]),
            Layout::Tls12ChaCha => (kind, &[], &[]),
        };
        let sealed_bytes = explicit.len() + content_bytes + inner.len() + TAG_BYTES;
        let [high, low] = (sealed_bytes as u16).to_be_bytes();
        let header = [shown_kind, 3, 3, high, low];
        let record_start = out.len();
        out.reserve(HEADER_BYTES + sealed_bytes);
        out.extend_from_slice(&header);
        out.extend_from_slice(explicit);
        let start = out.len();
        parts.iter().for_each(|part| out.extend_from_slice(part));
        out.extend_from_slice(inner);

        let context = tls12_context(number, kind, content_bytes);
        let context = if self.layout == Layout::Tls13 { &header[..] } else { &context };
        let nonce = Nonce::assume_unique_for_key(nonce);
        match self.sealing.key.seal_in_place_separate_tag(nonce, Aad::from(context), &mut out[start..]) {
            Ok(tag) => out.extend_from_slice(tag.as_ref()),
            Err(error) => {
                // Nothing plain may be left to be sent.
                out.truncate(record_start);
                return Err(io::Error::other(error));
            }
        }
        Ok(content_bytes)
    }

    pub(super) fn close(&mut self, out: &mut Vec<u8>) {
        self.end_with([WARNING, CLOSE_NOTIFY], out);
    }

    fn end_with(&mut self, alert: [u8; 2], out: &mut Vec<u8>) {
        if !std::mem::replace(&mut self.has_closed, true) {
            let _ = self.encrypt(ALERT, &[IoSlice::new(&alert)], out);
        }
    }
}

#[cfg(test)]
#[path = "records_tests.rs"]
mod tests;
