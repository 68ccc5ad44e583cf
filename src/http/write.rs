//! Appending the parts of a message to a buffer.

pub fn decimal(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

pub fn field(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.reserve(name.len() + value.len() + 4);
    out.extend_from_slice(name);
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub fn field_with(out: &mut Vec<u8>, name: &[u8], write_value: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(name);
    out.extend_from_slice(b": ");
    write_value(out);
    out.extend_from_slice(b"\r\n");
}

pub fn number_field(out: &mut Vec<u8>, name: &[u8], number: u64) {
    field(out, name, itoa::Buffer::new().format(number).as_bytes());
}

pub fn status_line(out: &mut Vec<u8>, status: u16, reason: &[u8]) {
    out.extend_from_slice(b"HTTP/1.1 ");
    decimal(out, status);
    out.push(b' ');
    out.extend_from_slice(reason);
    out.extend_from_slice(b"\r\n");
}

/// The line that opens a chunk. `length` bytes and a CRLF must follow.
pub fn chunk_size(out: &mut Vec<u8>, length: usize) {
    for position in (0..=length.checked_ilog2().unwrap_or(0) / 4).rev() {
        out.push(b"0123456789abcdef"[length >> (4 * position) & 0xf]);
    }
    out.extend_from_slice(b"\r\n");
}

/// One chunk. Writes nothing for no data, since an empty chunk would end the body.
pub fn chunk(out: &mut Vec<u8>, data: &[u8]) {
    if !data.is_empty() {
        chunk_size(out, data.len());
        out.extend_from_slice(data);
        out.extend_from_slice(b"\r\n");
    }
}

pub fn last_chunk(out: &mut Vec<u8>, trailers: Option<&super::OwnedFields>) {
    out.extend_from_slice(b"0\r\n");
    for field in trailers.iter().flat_map(|trailers| trailers.view().iter()) {
        field.write(out);
    }
    out.extend_from_slice(b"\r\n");
}

/// Adds a value's text without allocating, as `to_string` would.
pub fn display(out: &mut Vec<u8>, value: impl std::fmt::Display) {
    // Writing to a vector cannot fail.
    let _ = std::io::Write::write_fmt(out, format_args!("{value}"));
}

/// Several times faster than [`display`] for IPv4, which every line of a log has.
pub fn address(out: &mut Vec<u8>, address: std::net::IpAddr) {
    let std::net::IpAddr::V4(address) = address else { return display(out, address) };
    for octet in address.octets() {
        let text = [b'0' + octet / 100, b'0' + octet / 10 % 10, b'0' + octet % 10, b'.'];
        match octet {
            0..10 => out.extend_from_slice(&text[2..]),
            10..100 => out.extend_from_slice(&text[1..]),
            _ => out.extend_from_slice(&text),
        }
    }
    out.pop();
}

/// The reason phrase of each status that quickhit itself can answer with.
pub fn reason_phrase(status: u16) -> &'static str {
    match status {
        100 => "Continue",
        200 => "OK",
        206 => "Partial Content",
        301 => "Moved Permanently",
        302 => "Found",
        303 => "See Other",
        304 => "Not Modified",
        307 => "Temporary Redirect",
        308 => "Permanent Redirect",
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        407 => "Proxy Authentication Required",
        408 => "Request Timeout",
        410 => "Gone",
        412 => "Precondition Failed",
        413 => "Content Too Large",
        414 => "URI Too Long",
        416 => "Range Not Satisfiable",
        417 => "Expectation Failed",
        429 => "Too Many Requests",
        431 => "Request Header Fields Too Large",
        500 => "Internal Server Error",
        501 => "Not Implemented",
        502 => "Bad Gateway",
        503 => "Service Unavailable",
        504 => "Gateway Timeout",
        505 => "HTTP Version Not Supported",
        508 => "Loop Detected",
        _ => "",
    }
}

pub fn own_status_line(out: &mut Vec<u8>, status: u16) {
    status_line(out, status, reason_phrase(status).as_bytes());
}
