//! The page for a directory that has no index, under `Options Indexes`.

use std::cmp::Ordering;
use std::rc::Rc;

use super::locate::wanted;
use crate::filter::Maker;
use crate::http::uri::{self, Target};
use crate::http::{Name, OwnedFields, ResponseHead, date};
use crate::origin::files::{FileError, Member};
use crate::route::pages::{ListingOption, ListingSettings};
use crate::route::{Destination, Reads, Rejection};
use crate::runtime::{Moment, transit, yield_to_others};
use crate::serve::deliver::Report;
use crate::serve::exchange::{await_files, check_access, needs_login};
use crate::serve::response::{Body, Response};
use crate::serve::source::{html, origin};
use crate::serve::{Exchange, Forward};

const MEMBER_LIMIT: usize = 10_000;
const LIMIT_BYTES: usize = 2 << 20;
/// Each may cost a password's hash.
const FAILED_LOGIN_LIMIT: usize = 8;
/// Other requests get a turn after so many members have been routed.
const MEMBERS_PER_TURN: usize = 32;

pub(super) async fn respond(exchange: &Rc<Exchange>) -> Result<Response, FileError> {
    let (route, settings) = (exchange.route(), &exchange.profile().files.listing);
    transit::room().await;
    let mut members = wanted(exchange).members(Vec::new(), MEMBER_LIMIT).await?;
    members.found.sort_unstable_by(|left, right| order(left, right, settings));

    let (opening, closing) =
        if settings.has(ListingOption::Table) { ("<table>\n", "</table>\n") } else { ("<ul>\n", "</ul>\n") };
    let title = route.path.strip_suffix(b"/").filter(|path| !path.is_empty()).unwrap_or(b"/");
    let mut text = html::start(&[b"Index of ", title].concat()) + opening;
    let is_ignored = |name: &[u8]| settings.ignored.iter().any(|pattern| pattern.matches(name) != Ok(false));
    if title != b"/" && !is_ignored(b"..") {
        text += &row("<a href=\"../\">Parent Directory</a>", None, settings);
    }
    let mut failed_logins = 0;
    for (position, member) in members.found.iter().enumerate() {
        if text.len() > LIMIT_BYTES {
            members.is_complete = false;
            break;
        }
        if position % MEMBERS_PER_TURN == 0 {
            yield_to_others().await;
        }
        if !is_ignored(&member.name) && is_shown(exchange, member, &mut failed_logins).await {
            let (link, name) = (html::link(&member.name), html::escaped(&member.name));
            let slash = if member.is_directory { "/" } else { "" };
            text += &row(&format!("<a href=\"{link}{slash}\">{name}{slash}</a>"), Some(member), settings);
        }
    }
    text += closing;
    if !members.is_complete {
        text += "<p>This directory has more entries than can be listed.</p>\n";
    }
    text += html::END;
    Ok(page(exchange, text))
}

fn page(exchange: &Rc<Exchange>, text: String) -> Response {
    let now = Moment::now().unix_seconds;
    let mut fields = OwnedFields::default();
    fields.push(b"Date", &date::format(now));
    fields.push(b"Content-Type", html::MEDIA_TYPE);
    let mut head = ResponseHead::new(200, fields, Some(text.len() as u64));
    origin::edit(&mut head, Maker::File(now), exchange);
    if !exchange.audience().is_everyone(exchange.profile()) {
        head.fields.set(Name::CacheControl, b"private");
    }
    // Nothing would tell a page that includes it of a change.
    exchange.audience().narrow(Reads::UNRECORDED);
    let body = Body::Text(transit::share(text.into()));
    Response::new(exchange, head, body, Report::Own(Forward::Bypass, "listing"))
}

/// Whether this client could ask for it without being refused.
async fn is_shown(directory: &Exchange, member: &Member, failed_logins: &mut usize) -> bool {
    let mut path = Vec::new();
    uri::encode_path(&directory.route().path, &mut path);
    path.extend(html::link(&member.name).bytes().chain(member.is_directory.then_some(b'/')));
    let mut asked = directory.for_target(Target { path: &path, query: None });
    let mut is_admitted = await_files(&mut asked).await.is_ok();
    let logs_in = is_admitted && needs_login(&asked);
    if logs_in && *failed_logins >= FAILED_LOGIN_LIMIT {
        is_admitted = false;
    } else if is_admitted {
        is_admitted = check_access(&mut asked).await.is_ok();
        // With a user, the password was right.
        *failed_logins += usize::from(logs_in && asked.sent().user.is_none());
    }
    directory.audience().include(asked.audience());
    is_admitted
        && match asked.route().destination {
            Destination::Rejected(rejection) => rejection == Rejection::Program,
            Destination::Redirect { status, .. } => status < 400,
            _ => true,
        }
}

fn row(link: &str, member: Option<&Member>, settings: &ListingSettings) -> String {
    if !settings.has(ListingOption::Table) {
        return format!("<li>{link}</li>\n");
    }
    let mut row = format!("<tr><td>{link}</td>");
    if !settings.has(ListingOption::SuppressLastModified) {
        let time = member.and_then(|member| jiff::Timestamp::from_second(member.modified_seconds).ok());
        let time = time.map(|time| time.strftime("%Y-%m-%d %H:%M").to_string());
        row += &format!("<td>{}</td>", time.unwrap_or_default());
    }
    if !settings.has(ListingOption::SuppressSize) {
        let length = member.filter(|member| !member.is_directory).map(|member| member.length.to_string());
        row += &format!("<td align=\"right\">{}</td>", length.as_deref().unwrap_or("-"));
    }
    row + "</tr>\n"
}

fn order(left: &Member, right: &Member, settings: &ListingSettings) -> Ordering {
    let is_later = |member: &Member| settings.has(ListingOption::FoldersFirst) && !member.is_directory;
    (is_later(left).cmp(&is_later(right)))
        .then_with(|| sorting_key(&left.name, settings).cmp(sorting_key(&right.name, settings)))
        .then_with(|| left.name.cmp(&right.name))
}

/// With `VersionSort`, a run of digits counts as one number, which sorts where a zero would.
fn sorting_key(name: &[u8], settings: &ListingSettings) -> impl Iterator<Item = (u8, u64)> {
    let (by_number, folds) =
        (settings.has(ListingOption::VersionSort), settings.has(ListingOption::IgnoreCase));
    let is_number = move |byte: &u8| by_number && byte.is_ascii_digit();
    name.chunk_by(move |left, right| is_number(left) && is_number(right)).map(move |run| match run[0] {
        first if is_number(&first) => (b'0', crate::http::parse_decimal(run).unwrap_or(u64::MAX)),
        first if folds => (first.to_ascii_lowercase(), 0),
        first => (first, 0),
    })
}
