//! The origin: it serves the world's present versions, at an uneven pace, and records each fault that it injects.

use std::io::Write;
use std::time::Duration;

use super::faults::Cause;
use super::features::Feature;
use super::resource::{Resource, Stamp};
use super::world::{Range, World};
use crate::harness::{Dice, Exchange, Message};

/// `server` is its place in the pool.
pub fn respond(world: &World, server: usize, mut exchange: Exchange) {
    let request = exchange.request.clone();
    let url: usize = request.line.split([' ', '/']).nth(3).unwrap().parse().unwrap();
    if request.line.starts_with("POST") {
        return exchange.reply(&format!("204\nX-Version: {}", world.change(url)), "");
    }
    let resource = &world.resources[url];
    let stamp = stamp_for(&request, resource, world.version(url));
    let question = request.field("X-Question").unwrap().parse().unwrap();
    let record = |cause| world.faults.record(cause, url, question);
    if resource.is_large() && request.field("Range").is_some() {
        record(Cause::SliceOf(stamp));
    }
    let mut dice = world.dice();
    std::thread::sleep(delay(&mut dice));
    let (head, body) = answer(&request, resource, stamp, server);
    let (front, back) = body.split_at(dice.below(body.len().max(1)));
    let has_faults = world.features.has(Feature::OriginFaults);
    match dice.below(50) {
        0 if has_faults => record(Cause::HangUp),
        1 if has_faults => {
            record(Cause::ServerError);
            exchange.reply("500", "");
        }
        _ if front.is_empty() => exchange.reply(&head, &body),
        2 if has_faults => {
            exchange.head(&format!("{head}\nX-Cut: {question}\nContent-Length: {}", body.len())).write(front);
            record(Cause::CutBody);
        }
        3 if has_faults => {
            exchange.chunked_head(&format!("{head}\nX-Cut: {question}")).chunk(front);
            record(Cause::CutBody);
        }
        4..12 => {
            exchange.chunked_head(&head).chunk(front);
            std::thread::sleep(Duration::from_millis(dice.below(30) as u64));
            exchange.chunk(back).chunk("");
            exchange.keep();
        }
        12..16 => {
            exchange.head(&format!("{head}\nContent-Length: {}", body.len())).write(front);
            std::thread::sleep(Duration::from_millis(dice.below(30) as u64));
            exchange.write(back);
            exchange.keep();
        }
        _ => exchange.reply(&head, &body),
    }
}

/// Time for others to join this fetch, and for a purge to overtake it. The longest outlasts a personal request's wait.
fn delay(dice: &mut Dice) -> Duration {
    Duration::from_millis(if dice.below(400) == 0 { 550 } else { dice.pick(&[0, 0, 0, 1, 15]) })
}

fn stamp_for(request: &Message, resource: &Resource, version: usize) -> Stamp {
    let variant = request.field("X-Variant").filter(|_| resource.varies);
    let cookie = request.field("Cookie").filter(|_| resource.privacy.is_some());
    Stamp {
        variant: variant.map_or(0, |text| text.parse().unwrap()),
        user: cookie.map_or(0, |text| text.strip_prefix("user=").unwrap().parse().unwrap()),
        version,
    }
}

fn answer(request: &Message, resource: &Resource, stamp: Stamp, server: usize) -> (String, Vec<u8>) {
    let etag = resource.etag(stamp, server);
    let may_compress = resource.url.is_multiple_of(2) && !resource.is_large();
    let vary = if may_compress { "\nVary: Accept-Encoding" } else { "" };
    let fields = format!("{}\nETag: {etag}\nAccept-Ranges: bytes{vary}", resource.fields(stamp));
    if request.field("If-None-Match").as_ref() == Some(&etag) {
        return (format!("304\n{fields}"), Vec::new());
    }
    let length = resource.source_length(stamp.version);
    let range = request.field("Range").filter(|_| request.field("If-Range").is_none_or(|tag| tag == etag));
    match range.and_then(|text| Range::parse(&text)).map(|range| range.within(length)) {
        None if may_compress && request.field("Accept-Encoding").as_deref() == Some("gzip") => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            encoder.write_all(&resource.source(stamp, 0..length)).unwrap();
            (format!("200\n{fields}\nContent-Encoding: gzip"), encoder.finish().unwrap())
        }
        None => (format!("200\n{fields}"), resource.source(stamp, 0..length)),
        Some(part) if part.is_empty() => (format!("416\nContent-Range: bytes */{length}"), Vec::new()),
        Some(part) => {
            let head =
                format!("206\n{fields}\nContent-Range: bytes {}-{}/{length}", part.start, part.end - 1);
            (head, resource.source(stamp, part))
        }
    }
}
