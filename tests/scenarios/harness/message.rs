//! A message as a test sees it, read by a parser that shares no code with the server's.

use std::io::{self, BufRead, Read};

#[derive(Clone, Default)]
pub struct Message {
    /// The request line or the status line.
    pub line: String,
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

/// Bytes in which any shift, repeat or mix-up of two seeds shows.
pub fn pattern(seed: u32, length: usize) -> Vec<u8> {
    let word = |index: u32| (index ^ seed.rotate_left(24)).wrapping_mul(0x9e37_79b1).to_le_bytes();
    let mut bytes = (0..length.div_ceil(4) as u32).map(word).collect::<Vec<_>>().into_flattened();
    bytes.truncate(length);
    bytes
}

fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line)?;
    let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}

fn read_fields(input: &mut impl BufRead) -> io::Result<Vec<(String, String)>> {
    let mut fields = Vec::new();
    while let Some((name, value)) = read_line(input)?.split_once(':') {
        fields.push((name.to_owned(), value.trim().to_owned()));
    }
    Ok(fields)
}

impl Message {
    pub fn read_head(input: &mut impl BufRead) -> io::Result<Self> {
        Ok(Self { line: read_line(input)?, fields: read_fields(input)?, ..Self::default() })
    }

    /// Appends the next chunk to the body. Returns false for the last.
    pub(super) fn read_chunk(&mut self, input: &mut impl BufRead) -> io::Result<bool> {
        let size = usize::from_str_radix(&read_line(input)?, 16).map_err(io::Error::other)?;
        if size == 0 {
            self.trailers = read_fields(input)?;
        } else {
            self.read_up_to(self.body.len() + size, input)?;
            assert_eq!(read_line(input)?, "");
        }
        Ok(size > 0)
    }

    pub(super) fn read_up_to(&mut self, length: usize, input: &mut impl BufRead) -> io::Result<()> {
        input.take((length - self.body.len()) as u64).read_to_end(&mut self.body)?;
        if self.body.len() == length { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    /// Reads what is left of the body.
    pub fn read_body(&mut self, input: &mut impl BufRead) -> io::Result<()> {
        if self.is_chunked() {
            while self.read_chunk(input)? {}
        } else if let Some(length) = self.field("Content-Length") {
            self.read_up_to(length.parse().unwrap(), input)?;
        } else if self.line.starts_with("HTTP/") {
            input.read_to_end(&mut self.body)?;
        }
        Ok(())
    }

    pub fn is_chunked(&self) -> bool {
        self.field("Transfer-Encoding").as_deref() == Some("chunked")
    }

    /// All lines with this name, joined.
    pub fn field(&self, name: &str) -> Option<String> {
        let lines = self.fields.iter().filter(|(own, _)| own.eq_ignore_ascii_case(name));
        lines.map(|(_, value)| value.clone()).reduce(|all, next| format!("{all}, {next}"))
    }

    pub fn status(&self) -> u16 {
        self.line.split(' ').nth(1).and_then(|status| status.parse().ok()).expect(&self.line)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// With its content coding undone.
    pub fn decoded(mut self) -> Self {
        let coded = std::mem::take(&mut self.body);
        let mut reader: Box<dyn Read> =
            match self.field("Content-Encoding").filter(|_| !coded.is_empty()).as_deref() {
                None => Box::new(&coded[..]),
                Some("gzip") => Box::new(flate2::read::GzDecoder::new(&coded[..])),
                Some("br") => Box::new(brotli::Decompressor::new(&coded[..], 4096)),
                Some("zstd") => Box::new(zstd::Decoder::new(&coded[..]).unwrap()),
                Some(other) => panic!("the coding {other}"),
            };
        reader.read_to_end(&mut self.body).unwrap();
        self
    }

    pub fn cache_status(&self) -> String {
        self.field("Cache-Status").expect("every response has Cache-Status")
    }

    /// The number in a parameter of `Cache-Status`.
    pub fn ttl(&self) -> i64 {
        let status = self.cache_status();
        status.split("; ").find_map(|part| part.strip_prefix("ttl=")?.parse().ok()).expect(&status)
    }

    #[track_caller]
    pub fn is(&self, status: u16, body: impl AsRef<[u8]>) -> &Self {
        assert_eq!(self.status(), status, "{self:?}");
        let expected = body.as_ref();
        assert!(self.body == expected, "expected {} in {self:?}", describe(expected));
        self
    }

    #[track_caller]
    pub fn has(&self, name: &str, value: &str) -> &Self {
        assert_eq!(self.field(name).as_deref(), Some(value), "{name} in {self:?}");
        self
    }

    #[track_caller]
    pub fn lacks(&self, name: &str) -> &Self {
        assert_eq!(self.field(name), None, "{name} in {self:?}");
        self
    }

    /// Asserts that `Cache-Status` has each of these parameters.
    #[track_caller]
    pub fn has_status(&self, parameters: &str) -> &Self {
        let status = self.cache_status();
        for parameter in parameters.split("; ") {
            assert!(status.split("; ").any(|own| own == parameter), "no {parameter} in {self:?}");
        }
        self
    }
}

fn describe(body: &[u8]) -> String {
    format!("{} bytes \"{}\"", body.len(), body[..body.len().min(120)].escape_ascii())
}

impl std::fmt::Debug for Message {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        writeln!(formatter, "\n{:.200}", self.line)?;
        self.fields.iter().try_for_each(|(name, value)| writeln!(formatter, "{name}: {value:.200}"))?;
        formatter.write_str(&describe(&self.body))
    }
}
