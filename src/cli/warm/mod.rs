//! `quickhit warm`: fills a running cache from a sitemap or a list of URLs.

mod client;
mod sitemap;
mod tls;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::error::Error;
use std::io::Write;
use std::sync::OnceLock;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use super::{environment, say};
use crate::http::Method;
use crate::http::uri::Scheme;
use crate::telemetry::log::Quoted;
use client::{Cache, Question, Url};

const URL_LIMIT: usize = 2_000_000;
/// As many as one index may list.
const SITEMAP_LIMIT: usize = 50_000;
const REDIRECT_LIMIT: usize = 5;
const SHOWN_FAILURES: usize = 20;

const AS_BROWSER: Question<'_> = Question {
    method: Method::Get,
    fields: "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8,\
             application/signed-exchange;v=b3;q=0.7\r\nAccept-Encoding: gzip, deflate, br, zstd\r\n",
    keeps_body: false,
};
const FOR_SITEMAP: Question<'_> =
    Question { method: Method::Get, fields: "Accept: */*\r\nAccept-Encoding: gzip\r\n", keeps_body: true };
const UNTRUSTED: &str = "on a plain port this does not fill the entry that HTTPS visitors get. Name the TLS port \
    with --cache https://ADDR, or give the server --trusted-proxy with this address";

pub(super) fn command() -> Command {
    let listen = std::env::var(environment::variable("listen")).ok();
    let listen =
        listen.as_deref().and_then(|list| list.split([',', ' ', '\n']).find(|word| !word.is_empty()));
    let sources = Arg::new("sources")
        .value_name("SITEMAP_OR_FILE")
        .num_args(1..)
        .required(true)
        .help("A sitemap, a sitemap index or a list of URLs, plain or in gzip: a file, a URL, or - for standard input");
    let cache = Arg::new("cache")
        .long("cache")
        .visible_aliases(["address", "listen"])
        .aliases(["connect", "server", "to"])
        .value_name("ADDR")
        .action(ArgAction::Append)
        .default_value(listen.unwrap_or("127.0.0.1:8080").to_owned())
        .help("Where the cache listens: HOST:PORT, or https://HOST:PORT for a TLS port. Give it twice for one of each");
    let concurrency = Arg::new("concurrency")
        .long("concurrency")
        .short('j')
        .short_alias('c')
        .aliases(["jobs", "parallel"])
        .value_name("N")
        .value_parser(value_parser!(u16).range(1..=256))
        .default_value("4")
        .help("How many URLs to ask for at a time");
    Command::new("warm")
        .about("Fill a running cache with the URLs of a sitemap or a list")
        .after_help("It connects only to the cache, and sends each URL's host as Host. The exit status is 1 if any failed.")
        .args([sources, cache, concurrency])
}

enum Outcome {
    Stored,
    Cached,
    NotStorable(String),
}

#[derive(Default)]
struct Tally {
    stored: usize,
    cached: usize,
    /// For each reason, how many, and one of them.
    not_storable: BTreeMap<String, (usize, String)>,
    failed: usize,
}

struct Warming {
    /// Never empty.
    caches: Vec<Cache>,
    /// Whether the plain port believes that a request came over HTTPS.
    is_trusted: OnceLock<bool>,
    tally: Mutex<Tally>,
    bar: ProgressBar,
}

pub(super) fn run(matches: &ArgMatches) -> Result<(), Box<dyn Error>> {
    let given = |name| matches.get_many::<String>(name).into_iter().flatten();
    let warming = Warming {
        caches: given("cache").map(|text| Cache::reach(text)).collect::<Result<_, _>>()?,
        is_trusted: OnceLock::new(),
        tally: Mutex::default(),
        bar: ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} {eta}")?),
    };
    let pages = warming.gather(given("sources"))?;
    warming.bar.set_length(pages.len() as u64);
    let queue = Mutex::new(pages.iter());
    let next = || queue.lock().next();
    std::thread::scope(|scope| {
        let work = || std::iter::from_fn(next).for_each(|page| warming.visit(page));
        (0..matches.get_one::<u16>("concurrency").copied().unwrap_or(1))
            .try_for_each(|_| std::thread::Builder::new().spawn_scoped(scope, work).map(drop))
    })?;
    warming.bar.finish_and_clear();

    let Tally { stored, cached, not_storable, failed } = warming.tally.into_inner();
    let refused: usize = not_storable.values().map(|(count, _)| count).sum();
    say(format_args!(
        "{} URLs: {stored} stored, {cached} already cached, {refused} not storable, {failed} failed",
        pages.len()
    ));
    for (reason, (count, example)) in not_storable {
        say(format_args!(
            "  {count} not storable ({}), such as {}",
            reason.escape_debug(),
            Quoted(example.as_bytes())
        ));
    }
    match failed {
        0 if pages.is_empty() => Err("no URL is listed".into()),
        0 => Ok(()),
        _ => Err(format!("{failed} could not be warmed").into()),
    }
}

impl Warming {
    /// Each page once, in order. A sitemap that an index names is never taken for a file.
    fn gather<'a>(&self, sources: impl Iterator<Item = &'a String>) -> Result<Vec<String>, Box<dyn Error>> {
        let mut waiting: VecDeque<_> = sources.map(|source| (source.clone(), true)).collect();
        let mut sitemaps: HashSet<_> = waiting.iter().map(|(source, _)| source.clone()).collect();
        let (mut pages, mut seen) = (Vec::new(), HashSet::new());
        while let Some((source, is_given)) = waiting.pop_front() {
            match self.read(&source, is_given).and_then(sitemap::parse) {
                Ok(listing) => {
                    pages.extend(listing.pages.into_iter().filter(|page| seen.insert(page.clone())));
                    let new = listing.sitemaps.into_iter().filter(|url| sitemaps.insert(url.clone()));
                    waiting.extend(new.map(|url| (url, false)));
                }
                Err(error) if is_given => {
                    return Err(format!("cannot read {source}: {}", printable(&*error)).into());
                }
                Err(error) => self.fail(&source, &*error),
            }
            if pages.len() > URL_LIMIT || sitemaps.len() > SITEMAP_LIMIT {
                return Err(
                    format!("more than {URL_LIMIT} URLs or {SITEMAP_LIMIT} sitemaps are listed").into()
                );
            }
        }
        Ok(pages)
    }

    fn read(&self, source: &str, is_given: bool) -> Result<Vec<u8>, Box<dyn Error>> {
        if is_given && source == "-" {
            return sitemap::read_bounded(std::io::stdin());
        }
        if is_given && !source.contains("://") {
            return sitemap::read_bounded(std::fs::File::open(source)?);
        }
        let mut url = Url::parse(source, &self.caches[0].site)?;
        for _ in 0..=REDIRECT_LIMIT {
            let reply = self.cache_for(&url).ask(&url, FOR_SITEMAP)?;
            match (reply.head.status, reply.field("Location")) {
                (200, _) => return Ok(reply.body),
                (300..400, Some(location)) => url = Url::parse(&location, &url.site)?,
                (status, _) => return Err(format!("status {status}").into()),
            }
        }
        Err("it redirects too often".into())
    }

    fn cache_for(&self, url: &Url) -> &Cache {
        self.caches.iter().find(|cache| cache.site.scheme == url.site.scheme).unwrap_or(&self.caches[0])
    }

    fn visit(&self, page: &str) {
        match self.warm(page) {
            Ok(Outcome::Stored) => self.tally.lock().stored += 1,
            Ok(Outcome::Cached) => self.tally.lock().cached += 1,
            Ok(Outcome::NotStorable(reason)) => {
                self.tally.lock().not_storable.entry(reason).or_insert_with(|| (0, page.into())).0 += 1
            }
            Err(error) => self.fail(page, &*error),
        }
        self.bar.inc(1);
    }

    fn warm(&self, page: &str) -> Result<Outcome, Box<dyn Error>> {
        let url = Url::parse(page, &self.caches[0].site)?;
        let cache = self.cache_for(&url);
        let is_claimed = cache.site.scheme != url.site.scheme;
        if is_claimed && url.site.scheme == Scheme::Http {
            return Err("an http:// URL needs a plain port. Name one with another --cache".into());
        }
        if is_claimed && self.is_trusted.get() == Some(&false) {
            return Err(UNTRUSTED.into());
        }
        let reply = cache.ask(&url, AS_BROWSER)?;
        let has = |name| reply.parameter(name).is_some();
        let detail = reply.parameter("detail");
        let outcome = match reply.head.status {
            status @ 400.. => {
                let detail = detail.map(|detail| format!(" ({detail})")).unwrap_or_default();
                return Err(format!("status {status}{detail}").into());
            }
            _ if detail.as_deref() == Some("stale-on-error") => return Err("the origin failed".into()),
            _ if has("hit") => Outcome::Cached,
            _ if has("stored")
                || has("collapsed")
                || reply.parameter("fwd").as_deref() == Some("partial") =>
            {
                Outcome::Stored
            }
            _ if has("fwd") => return Ok(Outcome::NotStorable(detail.unwrap_or("bypass".into()))),
            _ => return Err("the answer is not quickhit's. --cache must name its main port".into()),
        };
        if is_claimed && !self.is_trusted.get_or_init(|| Self::probe_trust(cache, &url)) {
            return Err(UNTRUSTED.into());
        }
        Ok(outcome)
    }

    /// The probe hits only if the cache disregards our forwarding fields.
    fn probe_trust(cache: &Cache, stored: &Url) -> bool {
        let fields = format!(
            "{}X-Forwarded-Host: quickhit-warm.invalid\r\nCache-Control: only-if-cached, max-stale\r\n",
            AS_BROWSER.fields
        );
        let reply = cache.ask(stored, Question { method: Method::Head, fields: &fields, keeps_body: false });
        !reply.is_ok_and(|reply| reply.parameter("hit").is_some() || reply.parameter("collapsed").is_some())
    }

    fn fail(&self, url: &str, error: &dyn Error) {
        let mut tally = self.tally.lock();
        tally.failed += 1;
        if tally.failed <= SHOWN_FAILURES {
            let line = format!("failed: {}: {}", Quoted(url.as_bytes()), printable(error));
            self.bar.suspend(|| _ = writeln!(std::io::stderr(), "{line}"));
        }
    }
}

/// An error may quote a sitemap.
fn printable(error: &dyn Error) -> String {
    error.to_string().chars().take(300).map(|letter| if letter.is_control() { '?' } else { letter }).collect()
}
