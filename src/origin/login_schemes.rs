//! The schemes of `Authorization` that log a connection in.

use crate::http::{Fields, Name, split_once};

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

/// A request's head without its NTLM message, if it has one. That answers one challenge, and sending
/// it again would log the connection out.
pub fn without_ntlm_message(head: &[u8]) -> Option<Vec<u8>> {
    let is_ntlm = |line: &[u8]| {
        let (name, value) = split_once(line, b':');
        let value = value.unwrap_or_default().trim_ascii_start();
        name.eq_ignore_ascii_case(b"Authorization")
            && (starts_with(value, b"NTLM") || memchr::memmem::find(value, NTLM_SIGNATURE).is_some())
    };
    let lines = head.split_inclusive(|&byte| byte == b'\n');
    lines.clone().any(is_ntlm).then(|| lines.filter(|line| !is_ntlm(line)).flatten().copied().collect())
}
