//! Response heads, and the length of the body that follows (RFC 9112 section 6.3).

use std::borrow::Cow;
use std::mem::MaybeUninit;

use super::body::LENGTH_LIMIT_BYTES;
use super::{
    FIELD_LIMIT, Fields, Flaw, Framing, HEAD_LIMIT_BYTES, Method, Name, OwnedFields, Version, list,
    parse_decimal, write,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResponseError {
    #[error("malformed response head: {0}")]
    Malformed(httparse::Error),
    #[error("the response head exceeds 64 KiB or 256 fields")]
    HeadTooLarge,
    #[error("invalid or conflicting Content-Length")]
    ContentLength,
    #[error("Content-Length beside Transfer-Encoding")]
    LengthBesideEncoding,
    #[error("unusable Transfer-Encoding")]
    TransferEncoding,
    #[error("a switch of protocols that was not asked for")]
    UnwantedUpgrade,
}

#[derive(Clone, Debug)]
pub struct ResponseHead {
    pub version: Version,
    pub status: u16,
    pub reason: Cow<'static, str>,
    /// The end-to-end fields, without `Content-Length`. A 101 also has its `Upgrade`.
    pub fields: OwnedFields,
    pub framing: Framing,
    /// What `Content-Length` said. In answer to HEAD, no such body follows.
    pub content_length: Option<u64>,
    pub keep_alive: bool,
    /// What was wrong with it and has been put right.
    pub flaw: Option<Flaw>,
    /// The purge tags of fields that have been taken out, with spaces between.
    pub hidden_tags: Vec<u8>,
    /// What the origin sent, where the configuration may have changed who can share the response.
    pub unedited: Option<Box<OwnedFields>>,
}

impl ResponseHead {
    /// A head that did not come from a connection.
    pub fn new(status: u16, fields: OwnedFields, content_length: Option<u64>) -> Self {
        let (version, reason) = (Version::Http11, write::reason_phrase(status).into());
        let framing = content_length.map_or(Framing::Chunked, Framing::Length);
        Self {
            version,
            status,
            reason,
            fields,
            framing,
            content_length,
            keep_alive: true,
            flaw: None,
            hidden_tags: Vec::new(),
            unedited: None,
        }
    }

    /// Returns the head at the start of `input` and its length, or `None` if more must arrive.
    pub fn parse(input: &[u8], method: Method) -> Result<Option<(Self, usize)>, ResponseError> {
        let input = &input[..input.len().min(HEAD_LIMIT_BYTES)];
        let mut headers = [const { MaybeUninit::uninit() }; FIELD_LIMIT];
        let mut parsed = httparse::Response::new(&mut []);
        let parser = httparse::ParserConfig::default();
        let length = match parser.parse_response_with_uninit_headers(&mut parsed, input, &mut headers) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(_) if input.len() < HEAD_LIMIT_BYTES => return Ok(None),
            Ok(_) | Err(httparse::Error::TooManyHeaders) => return Err(ResponseError::HeadTooLarge),
            Err(error) => return Self::parse_mended(input, method, error),
        };
        let status = (parsed.code.filter(|&status| status >= 100))
            .ok_or(ResponseError::Malformed(httparse::Error::Status))?;
        let version = Version::from_minor(parsed.version);
        let mut fields = OwnedFields::from_parsed(&input[..length], parsed.headers);
        let protocol = (status == 101).then(|| fields.view().only(Name::Upgrade).map(<[u8]>::to_vec));

        let content_length = content_length(fields.view());
        let mut flaw = None;
        let (framing, content_length) = match status {
            101 => (Framing::UntilClose, None),
            _ if method == Method::Head || !status_has_body(status) => {
                (Framing::EMPTY, content_length.unwrap_or(None))
            }
            _ => (framing(version, fields.view(), content_length?, &mut flaw)?, content_length?),
        };
        // A 204 that announces a body may go on to send one, which the next request must not read.
        let announces_body =
            content_length.is_some_and(|length| length > 0) || fields.view().has(Name::TransferEncoding);
        let keep_alive = version.persists(fields.view())
            && flaw.is_none()
            && framing != Framing::UntilClose
            && !(status == 204 && announces_body);

        fields.drop_hop_by_hop();
        fields.remove(Name::ContentLength);
        if let Some(protocol) = protocol {
            fields.push(Name::Upgrade.text(), &protocol.ok_or(ResponseError::UnwantedUpgrade)?);
        }
        let reason = match parsed.reason.unwrap_or_default() {
            usual if usual == write::reason_phrase(status) => write::reason_phrase(status).into(),
            other => other.to_owned().into(),
        };
        Ok(Some((
            Self {
                version,
                status,
                reason,
                fields,
                framing,
                content_length,
                keep_alive,
                flaw,
                hidden_tags: Vec::new(),
                unedited: None,
            },
            length,
        )))
    }

    /// For a head that is malformed as it stands.
    #[cold]
    fn parse_mended(
        input: &[u8],
        method: Method,
        error: httparse::Error,
    ) -> Result<Option<(Self, usize)>, ResponseError> {
        let mut headers = [httparse::EMPTY_HEADER; FIELD_LIMIT];
        let mut parsed = httparse::Response::new(&mut headers);
        let mut parser = httparse::ParserConfig::default();
        parser
            .allow_multiple_spaces_in_response_status_delimiters(true)
            .allow_obsolete_multiline_headers_in_responses(true);
        let length = match parser.parse_response(&mut parsed, input) {
            Ok(httparse::Status::Complete(length)) => length,
            Ok(_) if input.len() < HEAD_LIMIT_BYTES => return Ok(None),
            Ok(_) => return Err(ResponseError::HeadTooLarge),
            Err(_) => return Err(ResponseError::Malformed(error)),
        };
        let mut flaw = Flaw::Spaces;
        let minor = parsed.version.unwrap_or(1);
        let status = parsed.code.unwrap_or(0);
        let mut mended =
            format!("HTTP/1.{minor} {status:03} {}\n", parsed.reason.unwrap_or_default()).into_bytes();
        for header in parsed.headers.iter() {
            let lines: Vec<_> = header.value.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii).collect();
            if lines.len() > 1 {
                flaw = Flaw::Folding;
            }
            mended.extend([header.name.as_bytes(), b":", &lines.join(&b' '), b"\n"].concat());
        }
        mended.push(b'\n');
        // It is now well-formed, and no longer than it was.
        let (head, _) = Self::parse(&mended, method)?.ok_or(ResponseError::Malformed(error))?;
        Ok(Some((Self { keep_alive: false, flaw: Some(flaw), ..head }, length)))
    }

    pub fn is_interim(&self) -> bool {
        self.status < 200 && self.status != 101
    }

    pub fn has_body(&self) -> bool {
        status_has_body(self.status)
    }

    /// Writes the status line and the fields, but not the empty line.
    pub fn write(&self, out: &mut Vec<u8>) {
        write::status_line(out, self.status, self.reason.as_bytes());
        self.fields.view().iter().for_each(|field| field.write(out));
    }
}

pub fn status_has_body(status: u16) -> bool {
    status >= 200 && status != 204 && status != 304
}

/// One value, which may be repeated.
fn content_length(fields: Fields<'_>) -> Result<Option<u64>, ResponseError> {
    let mut agreed = None;
    for member in fields.all(Name::ContentLength).flat_map(list::members_with_empty) {
        let length = parse_decimal(member).filter(|&length| length < LENGTH_LIMIT_BYTES);
        if length.is_none() || (agreed.is_some() && agreed != length) {
            return Err(ResponseError::ContentLength);
        }
        agreed = length;
    }
    Ok(agreed)
}

fn framing(
    version: Version,
    fields: Fields<'_>,
    length: Option<u64>,
    flaw: &mut Option<Flaw>,
) -> Result<Framing, ResponseError> {
    if !fields.has(Name::TransferEncoding) {
        return Ok(length.map_or(Framing::UntilClose, Framing::Length));
    }
    if length.is_some() {
        return Err(ResponseError::LengthBesideEncoding);
    }
    // We offer no coding but chunked. Dropping the name of a compression, or of a chunking that is
    // not the last step, would pass encoded bytes off as the content.
    let encodes = |coding: &[u8]| {
        let (name, _parameters) = super::split_once(coding, b';');
        ["chunked", "gzip", "x-gzip", "deflate", "compress", "x-compress", "br", "zstd"]
            .iter()
            .any(|known| name.trim_ascii().eq_ignore_ascii_case(known.as_bytes()))
    };
    let codings = fields.members(Name::TransferEncoding);
    let chunked = codings.clone().last().is_some_and(|last| last.eq_ignore_ascii_case(b"chunked"));
    // An application and the server in front of it have each said what the server does once.
    if chunked && codings.clone().all(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
        let is_twice = codings.count() > 1;
        *flaw = is_twice
            .then_some(Flaw::ChunkedTwice)
            .or((version == Version::Http10).then_some(Flaw::ChunksInOldVersion));
        return Ok(Framing::Chunked);
    }
    if version == Version::Http10
        || (chunked && codings.clone().count() > 1)
        || codings.filter(|coding| encodes(coding)).count() > usize::from(chunked)
    {
        return Err(ResponseError::TransferEncoding);
    }
    Ok(if chunked { Framing::Chunked } else { Framing::UntilClose })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn framing_of(method: Method, head: &str) -> Result<Framing, ResponseError> {
        let input = format!("HTTP/{head}\n\n");
        ResponseHead::parse(input.as_bytes(), method).map(|parsed| parsed.unwrap().0.framing)
    }

    #[test]
    fn the_length_of_a_response() {
        use ResponseError::{ContentLength, LengthBesideEncoding, TransferEncoding};
        for (head, expected) in [
            ("1.1 200 OK", Ok(Framing::UntilClose)),
            ("1.1 200 OK\nContent-Length: 5", Ok(Framing::Length(5))),
            ("1.1 200 OK\nContent-Length: 5, 5\nContent-Length: 5", Ok(Framing::Length(5))),
            ("1.1 200 OK\nContent-Length: 5\nContent-Length: 6", Err(ContentLength)),
            ("1.1 200 OK\nContent-Length: +5", Err(ContentLength)),
            ("1.1 200 OK\nContent-Length:", Err(ContentLength)),
            ("1.1 200 OK\nContent-Length: 99999999999999999999", Err(ContentLength)),
            ("1.1 200 OK\nTransfer-Encoding: Chunked", Ok(Framing::Chunked)),
            ("1.1 200 OK\nTransfer-Encoding: identity", Ok(Framing::UntilClose)),
            ("1.1 200 OK\nTransfer-Encoding: chunked\nContent-Length: 5", Err(LengthBesideEncoding)),
            ("1.1 200 OK\nTransfer-Encoding: gzip, chunked", Err(TransferEncoding)),
            ("1.1 200 OK\nTransfer-Encoding: chunked, chunked", Ok(Framing::Chunked)),
            ("1.0 200 OK\nTransfer-Encoding: chunked", Ok(Framing::Chunked)),
            ("1.0 200 OK\nTransfer-Encoding: identity", Err(TransferEncoding)),
            ("1.1   200  OK\nContent-Length:\n 5", Ok(Framing::Length(5))),
            ("1.1 200 OK\nContent-Length: 5\n 5", Err(ContentLength)),
            ("1.1 204 No Content\nContent-Length: 5", Ok(Framing::EMPTY)),
            ("1.1 304 Not Modified\nTransfer-Encoding: chunked", Ok(Framing::EMPTY)),
            ("1.1 103 Early Hints\nContent-Length: 5", Ok(Framing::EMPTY)),
        ] {
            assert_eq!(framing_of(Method::Get, head), expected, "{head}");
        }
        assert_eq!(framing_of(Method::Head, "1.1 200 OK\nContent-Length: 5"), Ok(Framing::EMPTY));
    }
}
