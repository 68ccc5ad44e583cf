//! What policy reads: cache headers, dates, ranges and keys.

use std::sync::LazyLock;

use super::{Target, texts};
use crate::config::{Config, Flags};
use crate::http::range::{ContentRange, RangeSet};
use crate::http::uri::{self, Site};
use crate::http::{Coding, Method, Name, RequestHead, ResponseHead, date};
use crate::policy::conditions::{self, Modified, Parts};
use crate::policy::key::KeyBuilder;
use crate::policy::{
    Presented, RequestDirectives, Rules, Timing, invalidation, reuse, slicing, storability, validation, vary,
};
use crate::runtime::{Moment, Tick};
use crate::store::{Content, Description, Entry, Key};

const NOW: Moment = Moment { tick: Tick(1000), unix_seconds: 1_700_000_000 };

static RULES: LazyLock<Rules> = LazyLock::new(|| {
    let flags =
        Flags::of([("ignore-query-params", "utm_*"), ("directive", "CacheIgnoreURLSessionIdentifiers sid")]);
    Config::load(&flags).expect("these are valid").hosts.main().rules.clone()
});

pub(super) const HEADERS: Target = Target {
    name: "headers",
    run: |input| _ = exchange(input),
    seeds: || {
        texts(&[
            "GET /a HTTP/1.1\nHost: a\nAccept-Language: de;q=0.5, en\nAccept-Encoding: gzip;q=1.0, *\nIf-None-Match: W/\"a\", *\n\
             Cache-Control: max-stale=5, min-fresh=1, stale-if-error=9\nAuthorization: a\n\n\
             HTTP/1.1 200 OK\nCache-Control: public, s-maxage=\"5\", no-cache=\"a, b\", stale-while-revalidate=3\nAge: 2\n\
             Vary: accept-language, Authorization\nContent-Language: en\nETag: \"a\"\nSurrogate-Key: a b\nWarning: 110 a \"b\"\n\n",
            "POST /a/b HTTP/1.1\nHost: a\nCookie: a\nRange: bytes=0-1\nIf-Range: Tue, 14 Nov 2023 22:13:20 GMT\n\n\
             HTTP/1.1 200 OK\nCDN-Cache-Control: max-age=5, private\nDate: Tue, 14 Nov 2023 22:13:20 GMT\nExpires: 0\n\
             Last-Modified: Sun Nov  6 08:49:37 1994\nContent-Location: ../a/b\nContent-Range: bytes 0-1/2\nContent-Type: a/b\n\n",
        ])
    },
};

fn present<'a>(head: &'a RequestHead, input: &'a [u8]) -> Option<Presented<'a>> {
    Some(Presented::new(head.over(input), Site::split(b"http://own")?.0, [127, 0, 0, 1].into(), true))
}

fn exchange(input: &[u8]) -> Option<()> {
    let mut head = RequestHead::default();
    let (response, _) = ResponseHead::parse(&input[head.parse(input).ok()??..], Method::Get).ok()??;
    let (presented, fields) = (present(&head, input)?, response.fields.view());
    Coding::choose(presented.fields(), |_| true);
    slicing::content_range(&response);
    validation::freshened(&response, &response, &RULES);
    assert!(invalidation::targets(&presented, &response).iter().all(|target| !target.contains(&b'#')));

    let terms = storability::assess(
        &response,
        &presented,
        b"key",
        Timing { requested: Tick(0), received: NOW },
        &RULES,
    )
    .ok()?;
    let is_overruled =
        fields.has(Name::CdnCacheControl) || fields.lists(Name::CacheControl, b"must-understand");
    assert!(
        is_overruled
            || !["no-store", "private"].iter().any(|word| fields.lists(Name::CacheControl, word.as_bytes()))
    );
    let (variant, directives) =
        (vary::variant(&response, &presented, &RULES), RequestDirectives::of(presented.fields(), &RULES));
    for later in [0, 1 << 20, 1 << 50] {
        reuse::decide(&terms.freshness, &presented, &directives, Tick(later), &RULES);
        reuse::after_error(&terms.freshness, &directives, Tick(later), &RULES);
    }
    let modified = Modified::of(fields, NOW);
    let description = Description {
        key: Key::NONE,
        variant: &variant,
        head: &response,
        freshness: terms.freshness,
        modified,
    };
    let entry = Entry::new(description, Content::Inline(b"body"));
    assert!(
        entry.suits(&presented)
            && entry.head().fields.view().first(Name::ETag).unwrap_or_default()
                == entry.validators().etag.unwrap_or_default()
    );
    conditions::select(presented.request, &entry.validators(), NOW);
    Some(())
}

pub(super) const DATES: Target = Target {
    name: "dates",
    run: |input| {
        if let Some(seconds) =
            date::parse(input, NOW.unix_seconds).filter(|seconds| (0..253_402_300_800).contains(seconds))
        {
            assert_eq!(date::parse(&date::format(seconds), NOW.unix_seconds), Some(seconds));
        }
    },
    seeds: || {
        texts(&[
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
        ])
    },
};

pub(super) const RANGES: Target = Target {
    name: "ranges",
    run: |input| {
        assert!(
            ContentRange::parse(input)
                .is_none_or(|stated| !stated.part.is_empty() && stated.part.end <= stated.total)
        );
        for (ranges, total) in RangeSet::parse(input)
            .into_iter()
            .flat_map(|ranges| [1, 100, 1 << 61].map(|total| (ranges, total)))
        {
            conditions::is_near(ranges, total / 2, Some(total));
            let parts = match conditions::parts(ranges, total) {
                Parts::Unsatisfiable => Vec::new(),
                Parts::One(part) => vec![part],
                Parts::Several(parts) => parts,
            };
            assert!(parts.iter().all(|part| !part.is_empty() && part.end <= total));
            assert!(parts.iter().map(|part| part.end - part.start).sum::<u64>() <= total);
        }
    },
    seeds: || texts(&["bytes=0-9, 5-, -7,90-99", "bytes 0-9/100"]),
};

pub(super) const KEYS: Target = Target {
    name: "keys",
    run: |input| _ = key(input),
    seeds: || {
        texts(&[
            "http://A.test:80/a/%2e./b;sid=1?b=2&a[]=1&%61=3&utm_x=y&sid=2",
            "/a//b?x;y&w+=",
            "https://[::1]:8/",
        ])
    },
};

/// A key is a URL of the request's own site, and its own key too.
fn key(target: &[u8]) -> Option<()> {
    let build = |target: &[u8]| {
        let (mut head, input) =
            (RequestHead::default(), [b"GET ", target, b" HTTP/1.1\r\nHost: a\r\n\r\n"].concat());
        head.parse(&input).ok()?.filter(|_| !target.contains(&b'\n'))?;
        let (presented, mut normalised) = (present(&head, &input)?, Vec::new());
        let (site, target) = (presented.site, presented.request.target());
        uri::normalise_path(target.path, &mut normalised);
        assert!(
            normalised.starts_with(b"/")
                && !normalised.split(|&byte| byte == b'/').any(|segment| segment == b"..")
        );
        let key = KeyBuilder::default().build(site, target, &RULES).to_vec();
        assert!(Site::split(&key).is_some_and(|(named, rest)| named.is(site) && rest.starts_with(b"/")));
        Some(key)
    };
    let key = build(target)?;
    assert!(memchr::memmem::find(&key, b";sid=").is_some() || build(&key).is_none_or(|again| again == key));
    Some(())
}
