//! The PROXY header, by which a load balancer says whose connection this is.

use std::net::IpAddr;

use ppp::{v1, v2};

use crate::runtime::{BufferSize, Input, Socket};

const TEXT_START: &[u8] = b"PROXY ";
const TEXT_UNKNOWN: &[u8] = b"PROXY UNKNOWN ";
const TEXT_LIMIT_BYTES: usize = 107;
const BINARY_START: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// Version 2, and the command LOCAL.
const BINARY_LOCAL: u8 = 0x20;
const BINARY_LIMIT_BYTES: usize = 4096;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Invalid;

/// Takes the header off the connection. It names no client for the balancer's own checks.
pub(super) async fn read(socket: &Socket, input: &mut Input) -> Result<Option<IpAddr>, Invalid> {
    loop {
        if let Some((client, length)) = parse(input.bytes())? {
            input.take(length);
            return Ok(client.map(|address| address.to_canonical()));
        }
        if !matches!(socket.read(input, BufferSize::Small).await, Ok(1..)) {
            return Err(Invalid);
        }
    }
}

/// `None` if more must arrive.
pub(crate) fn parse(bytes: &[u8]) -> Result<Option<(Option<IpAddr>, usize)>, Invalid> {
    let may_start = |start: &[u8]| bytes.iter().zip(start).all(|(byte, wanted)| byte == wanted);
    if may_start(TEXT_START) {
        let Some(end) = memchr::memchr(b'\n', &bytes[..bytes.len().min(TEXT_LIMIT_BYTES)]) else {
            return if bytes.len() < TEXT_LIMIT_BYTES { Ok(None) } else { Err(Invalid) };
        };
        // The rest of such a line must be ignored, and the crate would read it.
        if bytes.starts_with(TEXT_UNKNOWN) && bytes[end - 1] == b'\r' {
            return Ok(Some((None, end + 1)));
        }
        let client = match v1::Header::try_from(&bytes[..=end]).map_err(|_| Invalid)?.addresses {
            v1::Addresses::Tcp4(addresses) => Some(addresses.source_address.into()),
            v1::Addresses::Tcp6(addresses) => Some(addresses.source_address.into()),
            v1::Addresses::Unknown => None,
        };
        return Ok(Some((client, end + 1)));
    }
    let length =
        bytes.get(14..16).map_or(16, |stated| 16 + usize::from(u16::from_be_bytes([stated[0], stated[1]])));
    if !may_start(BINARY_START) || length > BINARY_LIMIT_BYTES {
        return Err(Invalid);
    }
    let Some(whole) = bytes.get(..length) else { return Ok(None) };
    // Its family must be ignored, and the crate would want that family's addresses.
    if whole[BINARY_START.len()] == BINARY_LOCAL {
        return Ok(Some((None, length)));
    }
    let header = v2::Header::try_from(whole).map_err(|_| Invalid)?;
    let client = match header.addresses {
        v2::Addresses::IPv4(addresses) => Some(addresses.source_address.into()),
        v2::Addresses::IPv6(addresses) => Some(addresses.source_address.into()),
        _ => None,
    };
    Ok(Some((client, length)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_reads_the_same_however_it_is_split() {
        let binary = [BINARY_START, b"\x21\x11\0\x0c\xc0\0\x02\x01\x0a\0\0\x01\x30\x39\0\x50"].concat();
        for header in [&b"PROXY TCP4 192.0.2.1 10.0.0.1 12345 80\r\n"[..], &binary] {
            (0..header.len()).for_each(|length| assert_eq!(parse(&header[..length]), Ok(None), "{length}"));
            assert_eq!(
                parse(&[header, b"GET /"].concat()),
                Ok(Some((Some([192, 0, 2, 1].into()), header.len())))
            );
        }
        for bad in ["GET / HTTP/1.1\r\n", "PROXY TCP4 a b 1 2\r\n", "PROXY \n", &format!("PROXY {:200}", "")]
        {
            assert_eq!(parse(bad.as_bytes()), Err(Invalid), "{bad}");
        }
    }
}
