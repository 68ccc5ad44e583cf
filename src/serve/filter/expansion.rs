//! Expanding a page's includes. Its steps run in order, while the fragments ahead are fetched together.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;
use futures_lite::future;

use super::fragment::{self, Address, Fragment};
use crate::filter::compress::Sequel;
use crate::filter::include::{Branches, ERROR_TEXT, Memory, Reference, ReferenceKind, Scanner, Scope, Step};
use crate::http::{Name, ResponseHead, date};
use crate::route::Audience;
use crate::route::filters::{Syntaxes, Wording};
use crate::runtime::{Moment, Task, start};
use crate::serve::response::{Batches, Body, Frame, Producer};
use crate::serve::{Broken, Exchange, Pending};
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

/// How much of a page is read early, to give its origin connection back while its fragments need one.
const EARLY_LIMIT_BYTES: usize = 8 << 20;

type Fetching = (Address, Task<Result<Fragment, String>>);

#[derive(Default)]
pub(super) struct Outcome {
    /// Within the audience of the page's source.
    pub(super) audience: Audience,
    /// Those of its fragments.
    pub(super) tags: Vec<u8>,
    /// The same client might get something else the next time.
    pub(super) is_volatile: bool,
    pub(super) has_failed_part: bool,
}

struct Document {
    exchange: Rc<Exchange>,
    scanner: Scanner,
    /// What has been read and not scanned.
    unscanned: VecDeque<Bytes>,
    /// Pays for that.
    workspace: Workspace,
    is_scanned: bool,
    steps: VecDeque<(Step, Option<Fetching>)>,
    text_bytes: usize,
    branches: Branches,
    wording: Wording,
}

impl Document {
    fn new(
        exchange: Rc<Exchange>,
        syntaxes: Syntaxes,
        unscanned: VecDeque<Bytes>,
        workspace: Workspace,
    ) -> Self {
        Self {
            scanner: Scanner::new(syntaxes),
            wording: exchange.profile().filters.wording.clone(),
            exchange,
            unscanned,
            workspace,
            is_scanned: false,
            steps: VecDeque::new(),
            text_bytes: 0,
            branches: Branches::default(),
        }
    }

    fn is_at_include(&self) -> bool {
        matches!(self.steps.front(), Some((Step::Include(_), _))) && !self.branches.hide()
    }

    /// At an include, more is scanned to find those that can be fetched with it.
    fn wants_more(&self) -> bool {
        let has_room = self.steps.len() < AHEAD_STEPS && self.text_bytes < AHEAD_BYTES;
        !self.is_scanned && has_room && (self.steps.is_empty() || self.is_at_include())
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
        self.is_scanned = is_last;
    }
}

/// The variables of a page and of all that it includes.
struct Variables {
    page: Rc<Exchange>,
    /// The page's, in seconds since 1970.
    modified: Option<i64>,
    memory: Memory,
}

impl Variables {
    fn with_scope<T>(&mut self, audience: &Audience, act: impl FnOnce(&mut Scope<'_>) -> T) -> T {
        let Self { page, modified, memory } = self;
        page.with_facts(|facts| {
            let facts = facts.narrowing(audience).for_decision();
            act(&mut Scope {
                facts,
                name: page.route().name(),
                zone: &page.service.shared.zone,
                modified: *modified,
                memory,
            })
        })
    }
}

pub(super) struct Expansion {
    variables: Variables,
    source: Batches,
    /// Whether the source may hold one of a limited number of origin connections.
    may_hold_connection: bool,
    /// It does, and cannot be read any further.
    is_stuck: Rc<Cell<bool>>,
    /// The page, and then each fragment that is being expanded within the one before.
    stack: Vec<Document>,
    started: usize,
    ahead: usize,
    faults: usize,
    outcome: Outcome,
}

impl Producer for Expansion {
    fn next(&mut self) -> Pending<'_, Result<Frame<'static>, Broken>> {
        Box::pin(async {
            while !self.stack.is_empty() {
                self.scan_ahead().await?;
                if let Some(text) = self.step().await.filter(|text| !text.is_empty()) {
                    return Ok(Frame::shared(text));
                }
            }
            Ok(Frame::End)
        })
    }
}

impl Expansion {
    pub(super) fn new(page: &Rc<Exchange>, head: &ResponseHead, syntaxes: Syntaxes, source: Body) -> Self {
        let now = Moment::now().unix_seconds;
        let modified = head.fields.view().first(Name::LastModified).and_then(|text| date::parse(text, now));
        let is_limited = page.service.origins.iter().any(|origin| origin.limits_connections());
        let workspace = page.service.shared.store.workspace();
        Self {
            variables: Variables { page: Rc::clone(page), modified, memory: Memory::default() },
            may_hold_connection: is_limited && !page.is_for_file() && !source.is_resident(),
            source: Batches::new(source),
            is_stuck: Rc::default(),
            stack: vec![Document::new(Rc::clone(page), syntaxes, VecDeque::new(), workspace)],
            started: 0,
            ahead: 0,
            faults: 0,
            outcome: Outcome::default(),
        }
    }

    pub(super) fn into_outcome(self) -> Outcome {
        Outcome {
            is_volatile: self.outcome.is_volatile || self.variables.memory.has_read_request,
            ..self.outcome
        }
    }

    async fn scan_ahead(&mut self) -> Result<(), Broken> {
        let is_page = self.stack.len() == 1;
        while let Some(document) = self.stack.last_mut().filter(|document| document.wants_more()) {
            if !is_page || !document.unscanned.is_empty() {
                let block = document.unscanned.pop_front();
                document.scan(block, !is_page && document.unscanned.is_empty());
                continue;
            }
            if document.steps.is_empty() {
                self.source.wait().await;
            }
            let (pieces, sequel) = self.source.take().await?;
            document.scan(pieces, sequel == Sequel::End);
            if sequel == Sequel::Pause && !document.steps.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Returns what it shows, if anything.
    async fn step(&mut self) -> Option<Bytes> {
        if self.stack.last()?.is_at_include() {
            self.fetch_ahead();
        }
        let document = self.stack.last_mut()?;
        let Some((step, fetching)) = document.steps.pop_front() else {
            self.stack.pop();
            return None;
        };
        let wording = &mut document.wording;
        let variables = &mut self.variables;
        let audience = &self.outcome.audience;
        let result = match step {
            Step::Text(text) => {
                document.text_bytes -= text.len();
                return (!document.branches.hide()).then_some(text);
            }
            Step::Branch(branch) => {
                let judge = |text: &[u8]| variables.with_scope(audience, |scope| scope.judge(text, wording));
                return document.branches.follow(&branch, judge).err().and_then(|cause| self.fail(&cause));
            }
            _ if document.branches.hide() => return None,
            Step::Include(reference) => return self.include(&reference, fetching).await,
            Step::Echo { name, escaping } => {
                variables.with_scope(audience, |scope| scope.echo(&name, escaping, wording)).map(Some)
            }
            Step::Set { name, value } => {
                variables.with_scope(audience, |scope| scope.set(&name, &value, wording)).map(|()| None)
            }
            Step::Config { name, value } => {
                variables.with_scope(audience, |scope| scope.expand(&value, wording)).map(|value| {
                    match &name[..] {
                        b"errmsg" => wording.error = Some(value),
                        b"echomsg" => wording.unset = Some(value),
                        b"timefmt" => wording.time_format = Some(value),
                        // It matters only to fsize, which does not exist.
                        _ => {}
                    }
                    None
                })
            }
            Step::Fault(cause) => Err(cause),
        };
        result.map_or_else(|cause| self.fail(cause), |shown| shown.map(Bytes::from))
    }

    async fn include(&mut self, reference: &Reference, mut early: Option<Fetching>) -> Option<Bytes> {
        self.ahead -= usize::from(early.is_some());
        let mut cause = String::new();
        for text in std::iter::once(&reference.text).chain(&reference.alternative) {
            // A fragment may have set a variable that the early fetch knew nothing of.
            let fetching = self.resolve(reference.kind, text).and_then(|target| {
                early.take().filter(|(own, _)| *own == target).map_or_else(|| self.begin(target), Ok)
            });
            let fetched = match fetching {
                Ok((_, task)) => future::or(task.result(), self.make_way())
                    .await
                    .unwrap_or_else(|| Err("an internal error".into())),
                Err(cause) => Err(cause.into()),
            };
            match fetched {
                Ok(Fragment { exchange, body, workspace, syntaxes, audience, tags, is_volatile }) => {
                    self.outcome.audience.include(&audience);
                    self.outcome.is_volatile |= is_volatile;
                    if !tags.is_empty() {
                        self.outcome.tags.extend(tags.iter().chain(b" "));
                    }
                    self.stack.push(Document::new(exchange, syntaxes, body, workspace));
                    return None;
                }
                Err(failure) => cause = format!("cannot include {}: {failure}", Quoted(text)),
            }
            self.outcome.has_failed_part = true;
        }
        if reference.is_optional { None } else { self.fail(&cause) }
    }

    /// Reads the rest of the page while it waits for a fragment, which may need the page's connection. It never ends.
    async fn make_way<T>(&mut self) -> T {
        while let Some(page) = self.stack.first_mut().filter(|_| self.may_hold_connection) {
            let held_bytes: usize = page.unscanned.iter().map(Bytes::len).sum();
            let has_room = held_bytes < EARLY_LIMIT_BYTES && page.workspace.grow_to(held_bytes as u64);
            self.is_stuck.set(!has_room);
            if !has_room {
                break;
            }
            // A break shows again when the page is read in its turn.
            let (pieces, sequel) = self.source.next().await.unwrap_or((Vec::new(), Sequel::End));
            page.unscanned.extend((!pieces.is_empty()).then(|| pieces.concat().into()));
            self.may_hold_connection = sequel != Sequel::End;
        }
        future::pending().await
    }

    /// Within the innermost document.
    fn resolve(&mut self, kind: ReferenceKind, text: &[u8]) -> Result<Address, &'static str> {
        let document = self.stack.last().ok_or("the page has ended")?;
        if kind == ReferenceKind::Esi {
            return fragment::resolve(&document.exchange, kind, text);
        }
        let text = self
            .variables
            .with_scope(&self.outcome.audience, |scope| scope.expand(text, &document.wording))?;
        fragment::resolve(&document.exchange, kind, &text)
    }

    fn begin(&mut self, target: Address) -> Result<Fetching, &'static str> {
        if self.stack.len() > DEPTH_LIMIT || self.started == INCLUDE_LIMIT {
            const { assert!(INCLUDE_LIMIT == 256 && DEPTH_LIMIT == 8) };
            return Err("a page can have 256 includes, 8 deep");
        }
        self.started += 1;
        let page = Rc::clone(&self.variables.page);
        Ok((target.clone(), start(fragment::fetch(page, target, Rc::clone(&self.is_stuck)))))
    }

    /// Starts the includes ahead in the innermost document, as far as their targets are known.
    fn fetch_ahead(&mut self) {
        let innermost = self.stack.len() - 1;
        let mut has_assignment = false;
        for position in 0..self.stack[innermost].steps.len().min(AHEAD_STEPS) {
            match &self.stack[innermost].steps[position] {
                _ if self.ahead == PARALLEL_LIMIT || self.started == INCLUDE_LIMIT => return,
                // What lies beyond may never be wanted.
                (Step::Branch(_), _) => return,
                (Step::Set { .. }, _) => has_assignment = true,
                (Step::Include(reference), None) if !(has_assignment && reference.text.contains(&b'$')) => {
                    let Reference { kind, text, .. } = reference.clone();
                    let fetching = self.resolve(kind, &text).and_then(|target| self.begin(target));
                    self.ahead += usize::from(fetching.is_ok());
                    self.stack[innermost].steps[position].1 = fetching.ok();
                }
                _ => {}
            }
        }
    }

    fn fail(&mut self, cause: &str) -> Option<Bytes> {
        let document = self.stack.last()?;
        self.faults += 1;
        if self.faults <= LOGGED_FAULT_LIMIT {
            tracing::warn!("in {}: {cause}", Quoted(&document.exchange.route().path));
        }
        Some(document.wording.error.clone().map_or(Bytes::from_static(ERROR_TEXT), Bytes::from))
    }
}
