//! The filters that make one plain body of another, in their order: `INFLATE`, includes, and `SUBSTITUTE`.

use std::rc::Rc;
use std::sync::Arc;

use super::expansion::{Expansion, Outcome};
use super::inflation::Inflation;
use crate::http::{Name, ResponseHead};
use crate::route::filters::Chain;
use crate::route::substitutions::Substitution;
use crate::runtime::helpers::COMPRESSION;
use crate::runtime::transit;
use crate::serve::response::{Body, Frame, Producer};
use crate::serve::{Broken, Exchange, Pending};
use crate::store::Workspace;

const FRAME_BYTES: usize = 64 * 1024;

pub(super) struct Remaking {
    /// Without a syntax, it passes its source on.
    expansion: Expansion,
    substituting: Option<Substituting>,
}

struct Substituting {
    /// `None` while a helper has them, and so after a failure.
    lines: Option<Lines>,
    /// Pays for them.
    workspace: Workspace,
    exchange: Rc<Exchange>,
    has_warned: bool,
}

#[derive(Default)]
struct Lines {
    rules: Vec<Arc<Substitution>>,
    limit_bytes: usize,
    text: Vec<u8>,
    /// How much of the text is known to have no line end.
    searched: usize,
    is_last: bool,
    fault: Option<&'static str>,
}

impl Lines {
    /// Whether a line is complete, or as long as one may be.
    fn has_line(&mut self) -> bool {
        let found = memchr::memchr(b'\n', &self.text[self.searched..]);
        self.searched = found.map_or(self.text.len(), |at| self.searched + at);
        found.is_some() || self.text.len() > self.limit_bytes || (self.is_last && !self.text.is_empty())
    }

    /// Takes about a frame's worth of lines through the rules.
    fn step(&mut self) -> Vec<u8> {
        let (mut out, mut rest) = (Vec::new(), &self.text[..]);
        while out.len() < FRAME_BYTES && !rest.is_empty() {
            let window = &rest[..rest.len().min(self.limit_bytes)];
            let length = match memchr::memchr(b'\n', window) {
                Some(at) => at + 1,
                None if rest.len() > window.len() => {
                    self.fault =
                        Some("a line is longer than SubstituteMaxLineLength, so it is taken in parts");
                    // A tag or a word is likelier to hold a match than the place after it.
                    memchr::memrchr2(b'>', b' ', window).map_or(window.len(), |at| at + 1)
                }
                None if self.is_last => rest.len(),
                None => break,
            };
            let (line, mut made) = (&rest[..length], None::<Vec<u8>>);
            for rule in &self.rules {
                match rule.apply(made.as_deref().unwrap_or(line), 2 * self.limit_bytes + FRAME_BYTES) {
                    Ok(new) => made = new.or(made),
                    Err(_) => {
                        self.fault =
                            Some("a rule is left out for a line: it is too complex, or makes too much")
                    }
                }
            }
            out.extend_from_slice(made.as_deref().unwrap_or(line));
            rest = &rest[length..];
        }
        self.text.drain(..self.text.len() - rest.len());
        self.searched = 0;
        out
    }
}

impl Substituting {
    async fn next(&mut self, source: &mut Expansion) -> Result<Frame<'static>, Broken> {
        let mut lines = self.lines.take().ok_or(Broken)?;
        let mut made = Vec::new();
        while made.is_empty() {
            if lines.has_line() {
                (made, lines) =
                    COMPRESSION.run(move || Ok((lines.step(), lines))).await.map_err(|_| Broken)?;
            } else if lines.is_last {
                break;
            } else if let Frame::Data(data) = source.next().await? {
                // The line, and what a rule reads and makes of it.
                let bytes = 3 * (lines.text.len() + data.bytes().len());
                self.workspace.grow_or_wait(bytes as u64).await.then_some(()).ok_or(Broken)?;
                lines.text.extend_from_slice(data.bytes());
            } else {
                lines.is_last = true;
            }
        }
        if let Some(fault) = lines.fault.filter(|_| !self.has_warned) {
            tracing::warn!("Substitute, in {}: {fault}", self.exchange.route().name().escape_ascii());
            self.has_warned = true;
        }
        self.lines = Some(lines);
        Ok(if made.is_empty() { Frame::End } else { Frame::shared(transit::share(made)) })
    }
}

impl Remaking {
    /// Takes the coding that it undoes out of `head`.
    pub(super) fn new(
        exchange: &Rc<Exchange>,
        head: &mut ResponseHead,
        chain: Chain,
        mut source: Body,
    ) -> Self {
        if chain.inflates {
            head.fields.retain(|field| field.name != Name::ContentEncoding);
            source = Inflation::of(source);
        }
        let rules = &exchange.profile().filters.substitutions;
        let substituting = chain.substitutes.then(|| Substituting {
            lines: Some(Lines {
                rules: rules.in_order(),
                limit_bytes: rules.line_bytes(),
                ..Lines::default()
            }),
            workspace: exchange.service.shared.store.workspace(),
            exchange: Rc::clone(exchange),
            has_warned: false,
        });
        Self { expansion: Expansion::new(exchange, head, chain.syntaxes, source), substituting }
    }

    pub(super) fn into_outcome(self) -> Outcome {
        self.expansion.into_outcome()
    }
}

impl Producer for Remaking {
    fn next(&mut self) -> Pending<'_, Result<Frame<'static>, Broken>> {
        match &mut self.substituting {
            Some(substituting) => Box::pin(substituting.next(&mut self.expansion)),
            None => self.expansion.next(),
        }
    }
}
