//! Finding the session that a ClientHello wants to resume (RFC 8446 section 4.1.2). rustls asks for it
//! only at a moment when nothing can be waited for.

const PRE_SHARED_KEY: &[u8] = &[0, 41];
const SUPPORTED_VERSIONS: &[u8] = &[0, 43];
/// That of rustls's own ids. Anything else is a ticket.
const ID_BYTES: usize = 32;

/// Takes a vector whose length has `width` bytes.
fn vector<'a>(input: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length = input.split_off(..width)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
    input.split_off(..length)
}

/// `None` also for a message that spans records, which then costs a full handshake.
pub(crate) fn session_id(records: &[u8], speaks_tls13: bool) -> Option<&[u8]> {
    let record = vector(&mut records.get(3..)?, 2)?;
    // After the message's type and length, the version, and the random bytes.
    let mut hello = record.get(4 + 2 + 32..)?;
    let mut id = vector(&mut hello, 1);
    vector(&mut hello, 2).and(vector(&mut hello, 1))?;
    let mut extensions = vector(&mut hello, 2).unwrap_or_default();
    let mut identity = None;
    while let (Some(kind), Some(mut data)) = (extensions.split_off(..2), vector(&mut extensions, 2)) {
        match kind {
            // In TLS 1.3 the old field is only noise.
            SUPPORTED_VERSIONS
                if speaks_tls13 && vector(&mut data, 1)?.chunks(2).any(|version| version == [3, 4]) =>
            {
                id = None
            }
            PRE_SHARED_KEY => identity = vector(&mut vector(&mut data, 2)?, 2),
            _ => {}
        }
    }
    id.or(identity).filter(|id| id.len() == ID_BYTES)
}
