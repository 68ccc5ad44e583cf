//! Expanding a page's includes. Its steps run in order, while the fragments ahead are fetched together.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;

use super::fragment::{self, Address, Fragment};
use super::send::BATCH_BYTES;
use super::tap::Tap;
use super::{Broken, OwnedRequest, Service, Sink};
use crate::filter::compress::Sequel;
use crate::filter::include::{ERROR_TEXT, Reference, ReferenceKind, Scanner, Scope, Step};
use crate::http::{Name, ResponseHead, date};
use crate::route::Audience;
use crate::route::filters::{Syntaxes, Wording};
use crate::runtime::{Moment, Task, start};
use crate::store::Workspace;
use crate::telemetry::log::Quoted;

const DEPTH_LIMIT: usize = 8;
/// For one page and all that it includes.
const INCLUDE_LIMIT: usize = 256;
const PARALLEL_LIMIT: usize = 32;
const LOGGED_FAULT_LIMIT: usize = 3;
/// How far a document is read ahead to find includes.
const AHEAD_STEPS: usize = 512;
const AHEAD_BYTES: usize = 256 * 1024;

type Fetching = (Address, Task<Result<Fragment, String>>);

pub(super) struct Outcome {
    /// Within the audience of the page's source.
    pub(super) audience: Audience,
    /// The same client might get something else the next time.
    pub(super) is_volatile: bool,
    pub(super) has_failed_part: bool,
}

struct Document {
    request: Rc<OwnedRequest>,
    scanner: Scanner,
    /// The blocks of a fragment that have not been scanned. The page itself has none.
    unread: VecDeque<Bytes>,
    _workspace: Option<Workspace>,
    is_read: bool,
    steps: VecDeque<(Step, Option<Fetching>)>,
    text_bytes: usize,
    wording: Wording,
}

impl Document {
    fn new(
        request: Rc<OwnedRequest>,
        syntaxes: Syntaxes,
        unread: VecDeque<Bytes>,
        _workspace: Option<Workspace>,
    ) -> Self {
        let (scanner, wording) = (Scanner::new(syntaxes), request.profile().filters.wording.clone());
        Self {
            request,
            scanner,
            unread,
            _workspace,
            is_read: false,
            steps: VecDeque::new(),
            text_bytes: 0,
            wording,
        }
    }

    fn wants_more(&self) -> bool {
        !self.is_read && self.steps.len() < AHEAD_STEPS && self.text_bytes < AHEAD_BYTES
    }

    fn scan(&mut self, pieces: impl IntoIterator<Item = Bytes>, is_last: bool) {
        let mut add = |step| {
            self.text_bytes += if let Step::Text(text) = &step { text.len() } else { 0 };
            self.steps.push_back((step, None));
        };
        pieces.into_iter().for_each(|piece| self.scanner.feed(piece, false, &mut add));
        if is_last {
            self.scanner.feed(Bytes::new(), true, &mut add);
        }
        self.is_read = is_last;
    }
}

struct Expansion<'a> {
    service: &'a Rc<Service>,
    page: &'a Rc<OwnedRequest>,
    scope: Scope<'a>,
    audience: &'a Audience,
    has_volatile_part: bool,
    /// The page, and then each fragment that is being expanded within the one before.
    stack: Vec<Document>,
    started: usize,
    ahead: usize,
    faults: usize,
    has_failed_part: bool,
}

/// Writes the body alone.
pub(super) async fn run<T>(
    service: &Rc<Service>,
    page: &Rc<OwnedRequest>,
    head: &ResponseHead,
    syntaxes: Syntaxes,
    input: &mut Tap<'_, T>,
    out: &mut impl Sink,
) -> Result<Outcome, Broken> {
    let (sent, now) = (page.sent(), Moment::now().unix_seconds);
    let modified = head.fields.view().first(Name::LastModified).and_then(|text| date::parse(text, now));
    let audience = Audience::default();
    let facts = page.routed.facts(&sent, &page.peer).narrowing(&audience).for_decision();
    let mut expansion = Expansion {
        service,
        page,
        scope: Scope::new(facts, page.route().name(), &service.shared.zone, modified),
        audience: &audience,
        has_volatile_part: false,
        stack: vec![Document::new(Rc::clone(page), syntaxes, VecDeque::new(), None)],
        started: 0,
        ahead: 0,
        faults: 0,
        has_failed_part: false,
    };
    while let depth @ 1.. = expansion.stack.len() {
        let document = &mut expansion.stack[depth - 1];
        while document.wants_more()
            && document.steps.front().is_none_or(|(step, _)| matches!(step, Step::Include(_)))
        {
            if depth > 1 {
                let block = document.unread.pop_front();
                document.scan(block, document.unread.is_empty());
                continue;
            }
            if document.steps.is_empty() {
                input.wait().await;
            }
            let (pieces, sequel) = input.take().await?;
            document.scan(pieces, sequel == Sequel::End);
            if sequel == Sequel::Pause && !document.steps.is_empty() {
                break;
            }
        }
        expansion.step(out).await;
        if out.queued_bytes() >= BATCH_BYTES {
            out.flush().await?;
        }
    }
    out.end_body(None);
    let is_volatile = expansion.has_volatile_part || expansion.scope.has_read_request;
    Ok(Outcome { audience: audience.clone(), is_volatile, has_failed_part: expansion.has_failed_part })
}

impl Expansion<'_> {
    async fn step(&mut self, out: &mut impl Sink) {
        if self
            .stack
            .last()
            .and_then(|document| document.steps.front())
            .is_some_and(|(step, _)| matches!(step, Step::Include(_)))
        {
            self.fetch_ahead();
        }
        let Some(document) = self.stack.last_mut() else { return };
        let Some((step, fetching)) = document.steps.pop_front() else { return drop(self.stack.pop()) };
        let (scope, wording) = (&mut self.scope, &mut document.wording);
        let result = match step {
            Step::Text(text) => {
                document.text_bytes -= text.len();
                return if text.len() < 4096 { out.copy(&text) } else { out.share(text) };
            }
            Step::Include(reference) => return self.include(&reference, fetching, out).await,
            Step::Echo { name, escaping } => {
                scope.echo(&name, escaping, wording).map(|value| out.copy(&value))
            }
            Step::Set { name, value } => scope.set(&name, &value, wording),
            Step::Config { name, value } => scope.expand(&value, wording).map(|value| match &name[..] {
                b"errmsg" => wording.error = Some(value),
                b"echomsg" => wording.unset = Some(value),
                b"timefmt" => wording.time_format = Some(value),
                // It matters only to fsize, which does not exist.
                _ => {}
            }),
            Step::Fault(cause) => Err(cause),
        };
        result.unwrap_or_else(|cause| self.fail(cause, out));
    }

    async fn include(&mut self, reference: &Reference, mut early: Option<Fetching>, out: &mut impl Sink) {
        self.ahead -= usize::from(early.is_some());
        let mut cause = String::new();
        for text in std::iter::once(&reference.text).chain(&reference.alternative) {
            let depth = self.stack.len();
            // A fragment may have set a variable that the early fetch knew nothing of.
            let fetching =
                target(&mut self.scope, &self.stack[depth - 1], reference.kind, text).and_then(|target| {
                    early
                        .take()
                        .filter(|(own, _)| *own == target)
                        .map_or_else(|| self.begin(target, depth), Ok)
                });
            let fetched = match fetching {
                Ok((_, task)) => task.result().await.unwrap_or_else(|| Err("an internal error".into())),
                Err(cause) => Err(cause.into()),
            };
            match fetched {
                Ok(Fragment { request, body, workspace, syntaxes, audience, is_volatile }) => {
                    self.audience.include(&audience);
                    self.has_volatile_part |= is_volatile;
                    return self.stack.push(Document::new(request, syntaxes, body, Some(workspace)));
                }
                Err(failure) => cause = format!("cannot include {}: {failure}", Quoted(text)),
            }
            self.has_failed_part = true;
        }
        if !reference.is_optional {
            self.fail(&cause, out);
        }
    }

    fn begin(&mut self, target: Address, depth: usize) -> Result<Fetching, &'static str> {
        if depth > DEPTH_LIMIT || self.started == INCLUDE_LIMIT {
            const { assert!(INCLUDE_LIMIT == 256 && DEPTH_LIMIT == 8) };
            return Err("a page can have 256 includes, 8 deep");
        }
        self.started += 1;
        Ok((target.clone(), start(fragment::fetch(Rc::clone(self.service), Rc::clone(self.page), target))))
    }

    /// Starts the includes ahead in the innermost document, as far as their targets are known.
    fn fetch_ahead(&mut self) {
        let (depth, mut has_assignment) = (self.stack.len(), false);
        for position in 0..self.stack[depth - 1].steps.len().min(AHEAD_STEPS) {
            let document = &self.stack[depth - 1];
            match &document.steps[position] {
                _ if self.ahead == PARALLEL_LIMIT || self.started == INCLUDE_LIMIT => return,
                (Step::Set { .. }, _) => has_assignment = true,
                (Step::Include(Reference { kind, text, .. }), None)
                    if !(has_assignment && text.contains(&b'$')) =>
                {
                    let fetching = target(&mut self.scope, document, *kind, text)
                        .and_then(|target| self.begin(target, depth));
                    self.ahead += usize::from(fetching.is_ok());
                    self.stack[depth - 1].steps[position].1 = fetching.ok();
                }
                _ => {}
            }
        }
    }

    fn fail(&mut self, cause: &str, out: &mut impl Sink) {
        let Some(document) = self.stack.last() else { return };
        self.faults += 1;
        if self.faults <= LOGGED_FAULT_LIMIT {
            tracing::warn!("in {}: {cause}", Quoted(&document.request.route().path));
        }
        out.copy(document.wording.error.as_deref().unwrap_or(ERROR_TEXT));
    }
}

fn target(
    scope: &mut Scope<'_>,
    document: &Document,
    kind: ReferenceKind,
    text: &[u8],
) -> Result<Address, &'static str> {
    let text =
        if kind == ReferenceKind::Esi { text.to_vec() } else { scope.expand(text, &document.wording)? };
    fragment::resolve(&document.request, kind, &text)
}
