//! The URLs in a sitemap, a sitemap index or a plain list, any of which may be in gzip.

use std::error::Error;
use std::io::Read;

use flate2::read::MultiGzDecoder;
use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::Event;

/// The sitemap protocol allows 50 MiB.
pub(super) const LIMIT_BYTES: usize = 64 << 20;
/// A file in gzip may also be sent in gzip.
const GZIP_LAYERS: usize = 2;
const DEPTH_LIMIT: usize = 64;

#[derive(Default)]
pub(super) struct Listing {
    pub(super) pages: Vec<String>,
    pub(super) sitemaps: Vec<String>,
}

pub(super) fn read_bounded(input: impl Read) -> Result<Vec<u8>, Box<dyn Error>> {
    let mut bytes = Vec::new();
    input.take(LIMIT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > LIMIT_BYTES {
        return Err(format!("it is larger than {} MiB", LIMIT_BYTES >> 20).into());
    }
    Ok(bytes)
}

pub(super) fn parse(mut bytes: Vec<u8>) -> Result<Listing, Box<dyn Error>> {
    for _ in 0..GZIP_LAYERS {
        if bytes.starts_with(&[0x1f, 0x8b]) {
            bytes = read_bounded(MultiGzDecoder::new(&bytes[..]))?;
        }
    }
    let text = std::str::from_utf8(&bytes).map_err(|_| "it is not text in UTF-8")?;
    let text = text.trim_start_matches('\u{feff}').trim_start();
    if text.starts_with('<') {
        return parse_xml(text);
    }
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    Ok(Listing { pages: lines.take(super::URL_LIMIT + 1).map(Into::into).collect(), sitemaps: Vec::new() })
}

fn parse_xml(text: &str) -> Result<Listing, Box<dyn Error>> {
    let (mut reader, mut listing) = (Reader::from_str(text), Listing::default());
    let (mut open, mut location) = (Vec::<String>::new(), String::new());
    loop {
        match reader.read_event()? {
            Event::Start(element) => {
                let name = element.name().into_inner().to_owned();
                if open.is_empty() && !matches!(split(&name).1, "urlset" | "sitemapindex") {
                    return Err(format!("it is no sitemap, as it begins with <{name}>").into());
                }
                if open.len() == DEPTH_LIMIT {
                    return Err("its elements are nested too deeply".into());
                }
                open.push(name);
                location.clear();
            }
            Event::Text(text) => location.push_str(&text),
            Event::CData(text) => location.push_str(&text),
            Event::GeneralRef(name) if owner(&open).is_some() => {
                location.push_str(&unescape(&format!("&{};", &*name))?)
            }
            Event::End(_) => {
                match owner(&open) {
                    Some("url") => listing.pages.push(location.trim().into()),
                    Some("sitemap") => listing.sitemaps.push(location.trim().into()),
                    _ => {}
                }
                open.pop();
            }
            Event::Eof if open.is_empty() => return Ok(listing),
            Event::Eof => return Err("it ends in the middle of an element".into()),
            _ => {}
        }
    }
}

/// The name of the entry whose own `loc` is open. An extension's, such as `image:loc`, is not a page.
fn owner(open: &[String]) -> Option<&str> {
    let [_, entry, inner] = open else { return None };
    let (prefix, name) = split(entry);
    (split(inner) == (prefix, "loc")).then_some(name)
}

fn split(name: &str) -> (&str, &str) {
    name.split_once(':').unwrap_or(("", name))
}
