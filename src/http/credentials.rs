//! The Basic scheme (RFC 7617).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::split_once;

/// The user and the password, decoded into `scratch`.
pub fn basic<'a>(authorization: &[u8], scratch: &'a mut Vec<u8>) -> Option<(&'a [u8], &'a [u8])> {
    let (scheme, encoded) = split_once(authorization, b' ');
    scratch.clear();
    STANDARD
        .decode_vec(encoded.filter(|_| scheme.eq_ignore_ascii_case(b"Basic"))?.trim_ascii(), scratch)
        .ok()?;
    let (user, password) = split_once(scratch, b':');
    Some((user, password?))
}
