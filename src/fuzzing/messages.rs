//! Framing: a stream holds the same messages however it is cut, and what is forwarded reads as it was read.

use super::{Target, texts};
use crate::http::{self, BodyDecoder, Fields, Framing, Method, RequestHead, ResponseHead};

pub(super) const REQUESTS: Target = Target {
    name: "requests",
    run: |input| reads_alike(input, request),
    seeds: || {
        texts(&[
            "GET /a?b HTTP/1.1\nHost: a.test:80\nConnection: upgrade, x\nX: 1\nUpgrade: websocket\n\nOPTIONS * HTTP/1.0\n\n",
            "POST http://[::1]/ HTTP/1.1\nHost: a\nContent-Length: 3\nExpect: 100-continue\n\nabcCONNECT a:1 HTTP/1.1\nHost: a\n\n",
            "PUT / HTTP/1.1\nHost: a\nTransfer-Encoding: chunked\n\n3;x=\"y\"\nabc\n0\nSum: 1\n\nGET / HTTP/1.1\nHost: b\n\n",
        ])
    },
};

pub(super) const RESPONSES: Target = Target {
    name: "responses",
    run: |input| reads_alike(input, response),
    seeds: || {
        texts(&[
            "HTTP/1.1 103 Early\nLink: <a>\n\nHTTP/1.1 200 OK\nContent-Length: 2, 2\n\nabHTTP/1.1 304\nContent-Length: 9\n\n",
            "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\nConnection: a\nA: b\n\na \n0123456789\n0\nA: b\n\nHTTP/1.0 200 OK\n\nrest",
        ])
    },
};

/// A head in a form that can be compared, its framing, and its length.
type Parsed = Result<Option<(Vec<u8>, Framing, usize)>, ()>;

fn lines(fields: Fields<'_>, out: &mut Vec<u8>) {
    for field in fields.iter() {
        assert!(http::is_token(field.spelling) && !field.value.iter().any(|byte| b"\r\n\0".contains(byte)));
        field.write(out);
    }
}

fn request(input: &[u8]) -> Parsed {
    let mut head = RequestHead::default();
    let Some(length) = head.parse(input).map_err(drop)? else { return Ok(None) };
    let (request, mut text) = (head.over(input), Vec::new());
    request.target().write(&mut text);
    assert!(text.iter().all(|byte| *byte > b' '));
    text.extend_from_slice(request.method_text());
    lines(request.fields(), &mut text);
    Ok(Some((text, head.framing, length)))
}

fn response(input: &[u8]) -> Parsed {
    let Some((head, length)) = ResponseHead::parse(input, Method::Get).map_err(drop)? else {
        return Ok(None);
    };
    let (mut text, mut again) = (Vec::new(), Vec::new());
    lines(head.fields.view(), &mut Vec::new());
    head.write(&mut text);
    if let Ok(Some((forwarded, _))) = ResponseHead::parse(&[&text[..], b"\r\n"].concat(), Method::Get) {
        forwarded.write(&mut again);
        assert!(again == text && forwarded.content_length.is_none());
    }
    Ok(Some((text, head.framing, length)))
}

fn reads_alike(input: &[u8], parse: fn(&[u8]) -> Parsed) {
    let whole = read(input, input.len().max(1), parse);
    for size in [1, 2 + input.iter().fold(0, |sum, byte| (sum + usize::from(*byte)) % 23)] {
        assert_eq!(read(input, size, parse), whole, "in pieces of {size}");
    }
}

/// The messages that are whole, read as a connection would.
fn read(input: &[u8], size: usize, parse: fn(&[u8]) -> Parsed) -> Vec<Vec<u8>> {
    let (mut messages, mut buffer, mut parsed_bytes, mut current) = (Vec::new(), Vec::new(), 0, None);
    for piece in input.chunks(size) {
        buffer.extend_from_slice(piece);
        loop {
            if current.is_none() && http::is_worth_parsing(&buffer, parsed_bytes) {
                let Ok(parsed) = parse(&buffer) else { return messages };
                current = parsed.map(|(text, framing, length)| {
                    buffer.drain(..length);
                    (text, BodyDecoder::new(framing))
                });
            }
            parsed_bytes = if current.is_some() { 0 } else { buffer.len() };
            let Some((text, decoder)) = &mut current else { break };
            let Ok(decoded) = decoder.decode(&mut buffer) else { return messages };
            text.extend_from_slice(&buffer[..decoded.data_bytes]);
            buffer.drain(..decoded.consumed_bytes);
            if !decoder.is_complete() {
                break;
            }
            decoder.trailers().iter().for_each(|trailers| lines(trailers.view(), text));
            messages.extend(current.take().map(|(text, _)| text));
        }
    }
    messages.extend(current.and_then(|(text, mut decoder)| decoder.end_of_input().is_ok().then_some(text)));
    messages
}
