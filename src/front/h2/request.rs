//! Writing a stream's head as HTTP/1.1. The result goes through the one parser, so whatever that
//! refuses is refused here, and the framing is ours alone.

use ::http::header::{CONTENT_LENGTH, COOKIE, HOST};
use ::http::request::Parts;

use crate::http::{RequestError, RequestHead, Version, write};

/// `is_ended` says that no body follows.
pub(super) fn translate(
    parts: &Parts,
    is_ended: bool,
    text: &mut Vec<u8>,
    head: &mut RequestHead,
) -> Result<(), RequestError> {
    let (authority, is_tunnel) = (
        parts.uri.authority().map(|named| named.as_str().as_bytes()),
        parts.method == ::http::Method::CONNECT,
    );
    let path = parts.uri.path_and_query().map(|path| path.as_str().as_bytes());
    // An absolute target would outrank the authority.
    let target = if is_tunnel { authority } else { path.filter(|path| matches!(path, [b'/', ..] | [b'*'])) };
    text.clear();
    for part in
        [parts.method.as_str().as_bytes(), b" ", target.ok_or(RequestError::Target)?, b" HTTP/1.1\r\n"]
    {
        text.extend_from_slice(part);
    }
    authority.iter().for_each(|authority| write::field(text, b"host", authority));
    for (name, value) in &parts.headers {
        let repeats_authority =
            name == HOST && authority.is_some_and(|own| own.eq_ignore_ascii_case(value.as_bytes()));
        if name != COOKIE && !repeats_authority {
            write::field(text, name.as_str().as_bytes(), value.as_bytes());
        }
    }
    // RFC 9113 section 8.2.3.
    for (position, crumb) in parts.headers.get_all(COOKIE).iter().enumerate() {
        if position > 0 {
            text.truncate(text.len() - "\r\n".len());
        }
        for part in [if position > 0 { &b"; "[..] } else { b"cookie: " }, crumb.as_bytes(), b"\r\n"] {
            text.extend_from_slice(part);
        }
    }
    if !is_ended && !is_tunnel && !parts.headers.contains_key(CONTENT_LENGTH) {
        text.extend_from_slice(b"transfer-encoding: chunked\r\n");
    }
    text.extend_from_slice(b"\r\n");

    if head.parse(text)? != Some(text.len()) {
        return Err(RequestError::Field);
    }
    head.version = Version::Http2;
    if is_ended && head.framing != crate::http::Framing::EMPTY {
        Err(RequestError::ContentLength)
    } else {
        Ok(())
    }
}
