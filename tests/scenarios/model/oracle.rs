//! Whether a client may have got what it got.

use super::faults::{Cause, Fault};
use super::resource::{Privacy, Resource, Stamp};
use super::world::{Promised, Question, World};
use crate::harness::Message;

/// What stands in a page for a fragment that failed.
const FAILED_INCLUDE: &[u8] = b"[an error occurred while processing this directive]";

/// The error says what is wrong.
pub type Verdict<T = ()> = Result<T, String>;

fn require(condition: bool, complaint: impl FnOnce() -> String) -> Verdict {
    if condition { Ok(()) } else { Err(complaint()) }
}

fn stamp_of(response: &Message) -> Option<Stamp> {
    Stamp::parse(&response.field("X-Stamp")?)
}

pub struct Oracle<'a> {
    pub world: &'a World,
    pub question: &'a Question,
    /// From before the request was sent.
    pub promised: Promised,
}

impl Oracle<'_> {
    fn resource(&self) -> &Resource {
        &self.world.resources[self.question.url]
    }

    fn faults(&self) -> Vec<Fault> {
        self.world.faults.met_by(self.question, self.question.url)
    }

    /// For a response that came whole.
    pub fn judge(&self, response: &Message) -> Verdict {
        let is_caused_by = |cause| {
            let faults = self.faults();
            require(faults.iter().any(|fault| fault.cause == cause), || {
                format!("an error with no {cause:?} to explain it, among {faults:?}")
            })
        };
        match response.status() {
            200 | 206 => self.judge_content(response),
            416 => self.judge_unsatisfiable(response),
            500 => is_caused_by(Cause::ServerError),
            502 => is_caused_by(Cause::HangUp),
            // RFC 9111 section 5.2.2.2.
            504 if self.resource().is_never_stale() => is_caused_by(Cause::HangUp),
            _ => Err("a status that nothing explains".into()),
        }
    }

    /// For a connection that ended early, with as much of the response as had come.
    pub fn judge_break(&self, response: Option<&Message>) -> Verdict {
        if let Some(response) = response {
            let stamp = self.judge_head(response)?;
            let is_plain =
                response.field("Content-Encoding").is_none() && self.resource().fragments.is_empty();
            require(!is_plain || self.selected(response, stamp)?.starts_with(&response.body), || {
                "wrong bytes before a break".into()
            })?;
        }
        let faults = self.faults();
        require(faults.iter().any(|fault| self.explains_break(fault, response)), || {
            format!("a break with no fault to explain it, among {faults:?}")
        })
    }

    fn explains_break(&self, fault: &Fault, response: Option<&Message>) -> bool {
        // Only a large body is continued by further fetches, after its head.
        let is_continuation = self.resource().is_large() && fault.question == self.question.number;
        match fault.cause {
            Cause::CutBody => {
                let is_that_body =
                    |response: &Message| response.field("X-Cut") == Some(fault.question.to_string());
                is_continuation || response.is_none_or(is_that_body)
            }
            Cause::HangUp | Cause::ServerError => is_continuation,
            Cause::SliceOf(given) => response.and_then(stamp_of).is_some_and(|begun| {
                // A user who shared an anonymous slice that was cut can get only a personal copy from the origin.
                let has_met_cut = self.faults().iter().any(|fault| fault.cause == Cause::CutBody);
                given.version != begun.version || (given.user != begun.user && has_met_cut)
            }),
        }
    }

    fn judge_head(&self, response: &Message) -> Verdict<Stamp> {
        let Question { user, coding, .. } = self.question;
        let stamp = stamp_of(response).ok_or("a response that is not the origin's")?;
        self.judge_stamp(self.resource(), stamp)?;
        let is_own_cookie =
            response.field("Set-Cookie").is_none_or(|cookie| cookie == format!("user={user}"));
        require(is_own_cookie, || "another user's cookie".into())?;
        let is_accepted = response.field("Content-Encoding").is_none_or(|used| used == *coding);
        require(is_accepted, || "a coding that was not asked for".into())?;
        Ok(stamp)
    }

    fn judge_stamp(&self, resource: &Resource, stamp: Stamp) -> Verdict {
        let Question { variant, user, .. } = *self.question;
        let url = resource.url;
        let is_for_user = match resource.privacy {
            None => stamp.user == 0,
            Some(Privacy::Marked | Privacy::SetsCookie) => stamp.user == user || stamp.user == 0,
            Some(Privacy::VariesByCookie | Privacy::Unmarked) => stamp.user == user,
        };
        require(is_for_user, || format!("another user's copy of {url}: {stamp:?}"))?;
        let is_own_variant = stamp.variant == if resource.varies { variant } else { 0 };
        require(is_own_variant, || format!("another variant of {url}: {stamp:?}"))?;
        // Such a page has its fragments until it is purged itself.
        let is_kept = url != self.question.url && self.resource().keeps_fragments();
        let floor = if is_kept { 0 } else { self.promised.floor(resource, stamp.version) };
        require((floor..=self.world.version(url)).contains(&stamp.version), || {
            format!("a purged version of {url}: {stamp:?}, where none with its tag may be older than {floor}")
        })
    }

    fn judge_content(&self, response: &Message) -> Verdict {
        let stamp = self.judge_head(response)?;
        let resource = self.resource();
        let body = response.clone().decoded().body;
        if resource.fragments.is_empty() {
            return require(body == self.selected(response, stamp)?, || "a wrong body".into());
        }
        require(response.status() == 200, || "a part of a page that is made for each client".into())?;
        let rest = self.strip_document(resource, stamp, &body)?;
        require(rest.is_empty(), || "bytes after the end of the page".into())
    }

    /// The bytes that a response with this head must have.
    fn selected(&self, response: &Message, stamp: Stamp) -> Verdict<Vec<u8>> {
        let resource = self.resource();
        let length = resource.length(stamp.version);
        if response.status() == 200 {
            return Ok(resource.text(stamp, 0..length));
        }
        let part = self.question.range.map(|range| range.within(length)).filter(|part| !part.is_empty());
        let part = part.ok_or("a part where none can be given")?;
        let bounds = format!("bytes {}-{}", part.start, part.end - 1);
        // The length of a chunked body is not known while it arrives.
        let allowed = [format!("{bounds}/{length}"), format!("{bounds}/*")];
        let is_allowed = response.field("Content-Range").is_some_and(|stated| allowed.contains(&stated));
        require(is_allowed, || format!("not {}", allowed[0]))?;
        Ok(resource.text(stamp, part))
    }

    /// It names no version, so its length must be that of one which may be served.
    fn judge_unsatisfiable(&self, response: &Message) -> Verdict {
        let resource = self.resource();
        let range = self.question.range.ok_or("416 without a range")?;
        let fits = |version: usize| {
            let length = resource.source_length(version);
            response.field("Content-Range") == Some(format!("bytes */{length}"))
                && range.within(length).is_empty()
        };
        let versions = (0..=self.world.version(resource.url)).rev();
        let mut unpurged = versions.filter(|version| *version >= self.promised.floor(resource, *version));
        require(unpurged.any(fits), || "416 for a range that can be satisfied".into())
    }

    /// Returns what follows the expanded document at the front of `body`.
    fn strip_document<'a>(&self, resource: &Resource, stamp: Stamp, body: &'a [u8]) -> Verdict<&'a [u8]> {
        let [front, back] = resource.halves(stamp);
        let complaint = || format!("wrong bytes in {}, {stamp:?}", resource.url);
        let mut rest = body.strip_prefix(&front[..]).ok_or_else(complaint)?;
        for url in &resource.fragments {
            rest = self.strip_fragment(&self.world.resources[*url], rest)?;
        }
        rest.strip_prefix(&back[..]).ok_or_else(complaint)
    }

    fn strip_fragment<'a>(&self, fragment: &Resource, body: &'a [u8]) -> Verdict<&'a [u8]> {
        let url = fragment.url;
        if let Some(rest) = body.strip_prefix(FAILED_INCLUDE) {
            let is_explained = !self.world.faults.met_by(self.question, url).is_empty();
            require(is_explained, || format!("the include of {url} failed, with no fault to explain it"))?;
            return Ok(rest);
        }
        let start = String::from_utf8_lossy(&body[..body.len().min(60)]);
        let stamp = start.split(' ').nth(1).and_then(Stamp::parse);
        let stamp = stamp.ok_or_else(|| format!("{start:?} in place of the fragment {url}"))?;
        self.judge_stamp(fragment, stamp)?;
        self.strip_document(fragment, stamp, body)
    }
}
