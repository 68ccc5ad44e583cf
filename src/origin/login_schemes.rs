//! The schemes of `Authorization` that log a connection in.

use crate::http::{Fields, Name};

const SCHEMES: [&[u8]; 4] = [b"NTLM", b"Negotiate", b"Kerberos", b"Nego2"];
/// How every NTLM message starts in Base64, under whichever scheme it is sent.
const NTLM_SIGNATURE: &[u8] = b"TlRMTVNTUA";

/// As lenient as any origin could be: a false alarm costs only a connection.
pub fn has_connection_login(fields: Fields<'_>) -> bool {
    let mut credentials = fields.all(Name::Authorization).flat_map(|line| line.split(|&byte| byte == b','));
    credentials.any(|text| SCHEMES.iter().any(|scheme| starts_with(text.trim_ascii_start(), scheme)))
}

fn starts_with(text: &[u8], start: &[u8]) -> bool {
    text.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start))
}

/// An NTLM message answers one challenge, and sending it again would log the connection out.
pub fn is_ntlm_message(authorization: &[u8]) -> bool {
    starts_with(authorization, b"NTLM") || memchr::memmem::find(authorization, NTLM_SIGNATURE).is_some()
}
