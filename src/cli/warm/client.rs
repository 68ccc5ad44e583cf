//! Asking the cache for a URL. No other address is ever connected to, and no URL's host is resolved.

use std::error::Error;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use super::{sitemap, tls};
use crate::config::values;
use crate::http::uri::{self, OwnedSite, Scheme};
use crate::http::{BodyDecoder, Method, ResponseHead};

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Longer than the cache waits for an origin by default.
const SILENCE_LIMIT: Duration = Duration::from_secs(90);
/// For one response, and for one URL's waits after 429.
const URL_PATIENCE: Duration = Duration::from_secs(300);
const LONGEST_RETRY_SECONDS: u64 = 60;
/// For a 429 that is the origin's. The cache's own is retried for longer, as the threads compete for its allowance.
const ORIGIN_RETRIES: u32 = 3;
const READ_BYTES: usize = 64 * 1024;

pub(super) struct Url {
    pub(super) site: OwnedSite,
    target: String,
}

impl Url {
    /// A path alone is on `base`.
    pub(super) fn parse(text: &str, base: &OwnedSite) -> Result<Self, Box<dyn Error>> {
        let text = text.split('#').next().unwrap_or(text);
        let (site, rest) = match text.starts_with('/') {
            true => (base.clone(), text.as_bytes()),
            false => values::url(text).map_err(|_| "it is not an http:// or https:// URL")?,
        };
        let mut target = if rest.starts_with(b"/") { Vec::new() } else { b"/".to_vec() };
        uri::encode_unsafe(rest, &mut target);
        Ok(Self { site, target: String::from_utf8(target)? })
    }
}

pub(super) struct Reply {
    pub(super) head: ResponseHead,
    pub(super) body: Vec<u8>,
}

impl Reply {
    pub(super) fn field(&self, name: &str) -> Option<String> {
        self.head
            .fields
            .view()
            .spelt(name.as_bytes())
            .last()
            .map(|value| String::from_utf8_lossy(value).into())
    }

    /// What follows `name` in this cache's member of `Cache-Status`, which is the last.
    pub(super) fn parameter(&self, name: &str) -> Option<String> {
        let field = self.field("Cache-Status")?;
        let parameters = field.rsplit(',').next()?.trim().strip_prefix("quickhit;")?;
        let mut pairs =
            parameters.split(';').map(str::trim).map(|text| text.split_once('=').unwrap_or((text, "")));
        pairs.find(|(key, _)| *key == name).map(|(_, value)| value.into())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Question<'a> {
    pub(super) method: Method,
    /// Each ends in CRLF.
    pub(super) fields: &'a str,
    pub(super) keeps_body: bool,
}

pub(super) struct Cache {
    pub(super) site: OwnedSite,
    address: SocketAddr,
}

impl Cache {
    /// Fails unless something listens there.
    pub(super) fn reach(text: &str) -> Result<Self, Box<dyn Error>> {
        let site = values::server_name(text).map_err(|_| {
            format!("--cache {text}: expected an address such as 127.0.0.1:8080 or https://127.0.0.1")
        })?;
        let connect = || -> std::io::Result<SocketAddr> {
            let mut outcome = Err(std::io::ErrorKind::NotFound.into());
            for address in (site.host.trim_matches(['[', ']']), site.view().port()).to_socket_addrs()? {
                outcome = outcome
                    .or_else(|_| TcpStream::connect_timeout(&address, CONNECT_PATIENCE).map(|_| address));
            }
            outcome
        };
        let address = connect().map_err(|error| {
            format!("cannot reach the cache at {text}: {error}. Name its address with --cache")
        })?;
        Ok(Self { site, address })
    }

    /// Waits and asks again after a 429, within bounds.
    pub(super) fn ask(&self, url: &Url, question: Question<'_>) -> Result<Reply, Box<dyn Error>> {
        let (began, mut retries) = (Instant::now(), 0);
        loop {
            let reply = self.ask_once(url, question)?;
            let seconds = reply.field("Retry-After").and_then(|text| text.parse().ok()).unwrap_or(1).max(1);
            retries +=
                u32::from(!reply.parameter("detail").is_some_and(|detail| detail.ends_with("rate-limit")));
            let is_in_bounds = seconds <= LONGEST_RETRY_SECONDS
                && retries <= ORIGIN_RETRIES
                && began.elapsed() < URL_PATIENCE;
            if reply.head.status != 429 || !is_in_bounds {
                return Ok(reply);
            }
            std::thread::sleep(Duration::from_secs(seconds));
        }
    }

    fn ask_once(&self, url: &Url, question: Question<'_>) -> Result<Reply, Box<dyn Error>> {
        let mut host = Vec::new();
        url.site.view().authority.write(&mut host, url.site.scheme);
        let claim = match (url.site.scheme, self.site.scheme) {
            (Scheme::Https, Scheme::Http) => "X-Forwarded-Proto: https\r\n",
            _ => "",
        };
        let request = format!(
            "{} {} HTTP/1.1\r\nHost: {}\r\nUser-Agent: Mozilla/5.0 (compatible; quickhit-warm/{})\r\n\
             {claim}{}Connection: close\r\n\r\n",
            if question.method == Method::Head { "HEAD" } else { "GET" },
            url.target,
            String::from_utf8(host)?,
            env!("CARGO_PKG_VERSION"),
            question.fields,
        );
        let stream = TcpStream::connect_timeout(&self.address, CONNECT_PATIENCE)?;
        stream.set_read_timeout(Some(SILENCE_LIMIT))?;
        stream.set_write_timeout(Some(SILENCE_LIMIT))?;
        stream.set_nodelay(true)?;
        match self.site.scheme {
            Scheme::Http => exchange(stream, &request, question),
            Scheme::Https => exchange(tls::secure(stream, &url.site.host)?, &request, question),
        }
    }
}

/// Reads the body to its end, as only a whole one is stored.
fn exchange(
    mut stream: impl Read + Write,
    request: &str,
    question: Question<'_>,
) -> Result<Reply, Box<dyn Error>> {
    stream.write_all(request.as_bytes())?;
    let (began, mut input, mut buffer) = (Instant::now(), Vec::new(), vec![0; READ_BYTES]);
    let mut read_more = |input: &mut Vec<u8>| -> Result<bool, Box<dyn Error>> {
        if began.elapsed() > URL_PATIENCE {
            return Err("the response took too long".into());
        }
        let length = stream.read(&mut buffer)?;
        input.extend_from_slice(&buffer[..length]);
        Ok(length > 0)
    };
    let head = loop {
        if let Some((head, length)) = ResponseHead::parse(&input, question.method)? {
            input.drain(..length);
            if !head.is_interim() {
                break head;
            }
        } else if !read_more(&mut input)? {
            return Err("the cache hung up without an answer".into());
        }
    };
    let (mut decoder, mut body) = (BodyDecoder::for_response(head.framing), Vec::new());
    while !decoder.is_complete() {
        let decoded = decoder.decode(&mut input)?;
        if question.keeps_body && body.len() <= sitemap::LIMIT_BYTES {
            body.extend_from_slice(&input[..decoded.data_bytes]);
        }
        if body.len() > sitemap::LIMIT_BYTES {
            return Err("it is too large for a sitemap".into());
        }
        input.drain(..decoded.consumed_bytes);
        if decoded.consumed_bytes == 0 && !decoder.is_complete() && !read_more(&mut input)? {
            decoder.end_of_input()?;
            break;
        }
    }
    Ok(Reply { head, body })
}
