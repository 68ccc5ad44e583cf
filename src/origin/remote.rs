//! Asking another proxy for a tunnel to an origin.

use std::time::Duration;

use super::OriginError;
use crate::http::uri::Site;
use crate::http::{Method, ResponseHead, write};
use crate::route::remotes::Remote;
use crate::runtime::{Input, Output, Socket, transit};

/// Returns what the origin has said already. The caller bounds the wait.
pub(super) async fn open_tunnel(
    socket: &Socket,
    remote: &Remote,
    origin: Site<'_>,
    timeout: Duration,
) -> Result<Input, OriginError> {
    let mut name = [origin.authority.host, b":"].concat();
    write::decimal(&mut name, origin.port());
    let mut output = Output::default();
    let out = output.buffer();
    out.extend_from_slice(&[b"CONNECT ", &name[..], b" HTTP/1.1\r\n"].concat());
    write::field(out, b"Host", &name);
    write_login(remote, out);
    out.extend_from_slice(b"\r\n");
    socket.flush(&mut output, timeout).await?;

    let mut input = Input::default();
    loop {
        // Whatever the head says, no body follows it in a tunnel.
        if let Some((head, length)) = ResponseHead::parse(input.bytes(), Method::Head)? {
            input.take(length);
            match head.status {
                200..300 => return Ok(input),
                _ if head.is_interim() => continue,
                status => {
                    return Err(OriginError::Connect(format!("the proxy {} answered {status}", remote.site)));
                }
            }
        }
        if socket.read(&mut input, transit::read_size()).await? == 0 {
            return Err(OriginError::Closed);
        }
    }
}

pub(super) fn write_login(remote: &Remote, out: &mut Vec<u8>) {
    if let Some(authorization) = &remote.authorization {
        write::field(out, b"Proxy-Authorization", authorization.as_bytes());
    }
}
