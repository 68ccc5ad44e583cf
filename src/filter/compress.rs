//! Which responses are compressed, what that does to their heads, and the encoders.

use std::io::{self, Write};

use bytes::Bytes;

use crate::http::range::RangeSpec;
use crate::http::{Coding, Fields, FieldsMut, Name, Request, ResponseHead, etag};
use crate::policy::conditions;
use crate::route::CODING_VARIABLES;
use crate::route::facts::Facts;
use crate::route::filters::{Chain, Filters};
use crate::route::variables::Stage;
use crate::runtime::helpers::COMPRESSION;
use crate::store::{Store, Workspace};

/// Less would grow. The number is mod_deflate's.
const SMALLEST_BYTES: u64 = 68;
/// 256 KiB. A larger window gains little on pages, and every response in progress has one.
const WINDOW_BITS: u32 = 18;

/// Whether the response depends on `Accept-Encoding`.
pub fn may_apply(head: &ResponseHead, chain: Chain) -> bool {
    let fields = head.fields.view();
    chain.codings.contains(&true)
        && head.status != 204
        && !fields.has(Name::ContentEncoding)
        && !forbids(fields)
        && (chain.remakes_body()
            || head.status != 200
            || head.content_length.is_none_or(|length| length >= SMALLEST_BYTES))
}

pub fn forbids(fields: Fields<'_>) -> bool {
    fields.lists(Name::CacheControl, b"no-transform")
}

/// The choice is made for each request, so it narrows no audience. Ranges always count the bytes of the plain body. Allocates nothing.
pub fn choose(offered: [bool; 3], facts: Facts<'_>) -> Option<Coding> {
    choose_for_whole(offered, facts).filter(|_| !facts.unrecorded().request().fields().has(Name::Range))
}

fn choose_for_whole(offered: [bool; 3], facts: Facts<'_>) -> Option<Coding> {
    let fields = facts.unrecorded().request().fields();
    let is_offered = |coding: Coding| {
        offered[coding as usize]
            && !facts.unrecorded().has_variable(CODING_VARIABLES[coding as usize], Stage::Last)
    };
    Coding::choose(fields, is_offered).filter(|_| !forbids(fields))
}

/// Whether the request may be for the rest of a body that we sent it compressed. Plain bytes would corrupt
/// that, so it must get the whole body again. Allocates nothing.
pub fn may_resume_coded(offered: [bool; 3], facts: Facts<'_>) -> bool {
    is_resuming(facts.unrecorded().request()) && choose_for_whole(offered, facts).is_some()
}

/// The same for a body in the origin's own coding: the client may hold the start of another, ours or the origin's.
pub fn may_resume_other_coding(request: Request<'_>, is_filtered: bool) -> bool {
    let fields = request.fields();
    // httpd gives its own gzip the tag that we give ours.
    let has_our_tag = || {
        let is_ours =
            |tag| Coding::ALL.iter().any(|coding| etag::without_suffix(tag, coding.etag_suffix()).is_some());
        is_filtered && fields.first(Name::IfRange).is_some_and(is_ours)
    };
    let accepted =
        Coding::ALL.into_iter().filter(|coding| Coding::choose(fields, |own| own == *coding).is_some());
    fields.has(Name::Range)
        && (is_resuming(request) || has_our_tag())
        && accepted.count() + usize::from(is_filtered) > 1
}

/// Whether it asks for the rest of a body without saying in which coding it has the start.
fn is_resuming(request: Request<'_>) -> bool {
    conditions::requested_ranges(request).is_some_and(|ranges| match request.fields().first(Name::IfRange) {
        // A tag names its coding, and a date is the same for all.
        Some(validator) => !validator.ends_with(b"\""),
        None => ranges.specs().any(|spec| matches!(spec, RangeSpec::From { first: 1.., last: None })),
    })
}

/// The plain tags behind those of ours that a condition names. A copy in a coding that the request
/// does not accept is of no use to it, so it is left out of `If-None-Match`.
pub fn plain_tags<'a>(
    request: Fields<'a>,
    condition: Name,
) -> impl Iterator<Item = (Vec<u8>, Coding)> + use<'a> {
    let counts = move |coding: &Coding| {
        condition == Name::IfMatch || Coding::choose(request, |own| own == *coding).is_some()
    };
    request.all(condition).flat_map(etag::list).filter_map(move |tag| {
        let plain = |coding: Coding| Some((etag::without_suffix(tag, coding.etag_suffix())?, coding));
        Coding::ALL.into_iter().filter(counts).find_map(plain)
    })
}

/// Lets whoever judges the conditions recognise the tags that clients got from us.
pub fn add_plain_tags(fields: &mut FieldsMut<'_>) {
    for condition in [Name::IfNoneMatch, Name::IfMatch] {
        let mut tags: Vec<_> = plain_tags(fields.view(), condition).map(|(tag, _)| tag).collect();
        if !tags.is_empty() {
            tags.extend(fields.view().all(condition).map(<[u8]>::to_vec));
            fields.retain(|field| field.name != condition);
            fields.push(condition.text(), &tags.join(&b", "[..]));
        }
    }
}

/// What comes after the data at hand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sequel {
    /// More is ready.
    More,
    /// More will come, and the client should have all that there is so far.
    Pause,
    End,
}

enum Writer {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
}

impl Writer {
    fn new(coding: Coding, level: u8) -> io::Result<Self> {
        Ok(match coding {
            Coding::Gzip => {
                Self::Gzip(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(level.into())))
            }
            Coding::Zstd => {
                let mut encoder = zstd::Encoder::new(Vec::new(), level.into())?;
                for parameter in [
                    zstd::zstd_safe::CParameter::WindowLog,
                    zstd::zstd_safe::CParameter::HashLog,
                    zstd::zstd_safe::CParameter::ChainLog,
                ] {
                    encoder.set_parameter(parameter(WINDOW_BITS))?;
                }
                Self::Zstd(encoder)
            }
            Coding::Brotli => Self::Brotli(
                brotli::CompressorWriter::new(Vec::new(), 4096, level.into(), WINDOW_BITS).into(),
            ),
        })
    }

    /// Returns itself too, unless this is the end.
    fn encode(mut self, pieces: &[Bytes], sequel: Sequel) -> io::Result<(Vec<u8>, Option<Self>)> {
        let writer: &mut dyn Write = match &mut self {
            Self::Gzip(writer) => writer,
            Self::Zstd(writer) => writer,
            Self::Brotli(writer) => writer,
        };
        pieces.iter().try_for_each(|piece| writer.write_all(piece))?;
        if sequel == Sequel::Pause {
            writer.flush()?;
        }
        if sequel == Sequel::End {
            let rest = match self {
                Self::Gzip(writer) => writer.finish(),
                Self::Zstd(writer) => writer.finish(),
                Self::Brotli(writer) => writer.finish(),
            };
            return Ok((rest?, None));
        }
        let output = match &mut self {
            Self::Gzip(writer) => writer.get_mut(),
            Self::Zstd(writer) => writer.get_mut(),
            Self::Brotli(writer) => writer.get_mut(),
        };
        Ok((std::mem::take(output), Some(self)))
    }
}

/// Compresses one body on the helper threads.
pub struct Encoder {
    coding: Coding,
    level: u8,
    writer: Option<Writer>,
    _workspace: Workspace,
}

impl Encoder {
    /// `None` if there is no memory for it.
    pub fn new(coding: Coding, filters: &Filters, store: &'static Store) -> Option<Self> {
        let (usual_level, state_kibibytes) = match (coding, filters.levels[coding as usize]) {
            (Coding::Gzip, _) => (6, 400),
            (Coding::Zstd, _) => (6, 3000),
            (Coding::Brotli, Some(7..)) => (5, 36_000),
            (Coding::Brotli, _) => (5, 3500),
        };
        let level = filters.levels[coding as usize].unwrap_or(usual_level);
        let mut workspace = store.workspace();
        workspace.grow_to(state_kibibytes << 10).then_some(Self {
            coding,
            level,
            writer: None,
            _workspace: workspace,
        })
    }

    pub async fn encode(&mut self, pieces: Vec<Bytes>, sequel: Sequel) -> io::Result<Bytes> {
        let (writer, coding, level) = (self.writer.take(), self.coding, self.level);
        let work = move || writer.map_or_else(|| Writer::new(coding, level), Ok)?.encode(&pieces, sequel);
        let output;
        (output, self.writer) = COMPRESSION.run(work).await?;
        Ok(output.into())
    }
}
