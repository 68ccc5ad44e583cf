//! httpd's file syntax. Reading settles includes, macros, variables and the `<If…>` blocks that do not depend
//! on a request, and leaves a tree of directives. A block that does not count, but may have in httpd,
//! stays in the tree as [`Standing::Doubtful`].

pub(super) mod include;
mod macros;
mod modules;
mod text;

use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::directives;
use super::findings::{Findings, Place};
use crate::route::Citation;
use macros::Macros;
use modules::Modules;
use text::LogicalLine;

pub use text::to_utf8;
pub(super) use text::{lenient_text, words};

const NESTING_LIMIT: usize = 128;
const LINE_LIMIT_BYTES: usize = 16 << 20;

#[derive(Clone, Debug)]
pub(super) struct Line {
    /// A section's begins with `<`.
    pub(super) name: String,
    pub(super) words: Vec<String>,
    pub(super) place: Place,
    pub(super) children: Vec<Line>,
    pub(super) standing: Standing,
}

/// How sure it is that httpd reads a line as quickhit does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Certain,
    /// It counts only because a module is missing, which httpd may have had.
    Fallback,
    /// A conditional block that does not count, though it may have in httpd.
    Doubtful,
}

impl Line {
    pub(super) fn new(name: impl Into<String>, words: Vec<String>, place: Place) -> Self {
        Self { name: name.into(), words, place, children: Vec::new(), standing: Standing::Certain }
    }

    pub(super) fn citation(&self) -> Citation {
        Citation { name: self.name.clone(), words: self.words.clone(), place: self.place.clone() }
    }

    /// A copy without the children.
    pub(super) fn heading(&self) -> Self {
        Self { standing: self.standing, ..Self::new(&self.name, self.words.clone(), self.place.clone()) }
    }

    fn mark_as_fallback(&mut self) {
        if self.standing != Standing::Doubtful {
            self.standing = Standing::Fallback;
            self.children.iter_mut().for_each(Self::mark_as_fallback);
        }
    }
}

/// What becomes of a conditional block.
enum Verdict {
    Taken,
    TakenAsFallback,
    Skipped,
    /// With the heading of the block that the doubt comes from.
    Doubted(Line),
}

impl std::fmt::Display for Line {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.citation().fmt(formatter)
    }
}

#[derive(Clone, Default)]
pub(super) struct Reader {
    pub(super) server_root: PathBuf,
    definitions: HashMap<String, Option<String>>,
    /// What doubtful blocks would have defined, each with the heading of its block.
    doubtful_definitions: HashMap<String, (Option<String>, Line)>,
    /// The heading of the innermost doubtful block that is being read.
    doubt: Option<Line>,
    modules: Modules,
    macros: Macros,
    /// The files that are being read, outermost first.
    open_files: Vec<PathBuf>,
    depth: usize,
    /// In a `.htaccess` file, directives that steer reading are left for the builder to refuse.
    pub(super) is_restricted: bool,
}

/// One file's lines, being taken from the front.
struct Source<'a> {
    lines: VecDeque<Unread>,
    findings: &'a mut Findings,
}

struct Unread {
    place: Place,
    text: Result<String, &'static str>,
    /// The macros that it came from, outermost first.
    within: Arc<[String]>,
}

impl Reader {
    pub(super) fn new(server_root: PathBuf, defined: &[String]) -> Self {
        let definitions = defined.iter().map(|text| match text.split_once('=') {
            Some((name, value)) => (name.to_owned(), Some(value.to_owned())),
            None => (text.clone(), None),
        });
        Self { server_root, definitions: definitions.collect(), ..Self::default() }
    }

    pub(super) fn has_module(&self, name: &str) -> bool {
        self.modules.has(name)
    }

    pub(super) fn read_file(&mut self, path: &Path, findings: &mut Findings) -> Result<Vec<Line>, String> {
        let identity = path.canonicalize().unwrap_or_else(|_| path.into());
        if self.open_files.contains(&identity) || self.open_files.len() == NESTING_LIMIT {
            return Err(format!("{} includes itself", path.display()));
        }
        let unreadable = |error| format!("cannot read {}: {error}", path.display());
        self.open_files.push(identity);
        let lines = if path.is_dir() && self.open_files.len() > 1 {
            include::list(path).map_err(unreadable).and_then(|paths| self.read_files(&paths, findings))
        } else {
            let bytes = include::read(path).map_err(unreadable);
            bytes.map(|bytes| self.read_text(&bytes, Place::of(path.display()), findings))
        };
        self.open_files.pop();
        lines
    }

    fn read_files(&mut self, paths: &[PathBuf], findings: &mut Findings) -> Result<Vec<Line>, String> {
        let lines = paths.iter().map(|path| self.read_file(path, findings)).collect::<Vec<_>>();
        Ok(lines.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }

    pub(super) fn read_text(&mut self, bytes: &[u8], place: Place, findings: &mut Findings) -> Vec<Line> {
        let lines = text::logical_lines(bytes).unwrap_or_else(|cause| {
            findings.error(&place, cause);
            Vec::new()
        });
        // The owner of a `.htaccess` file can neither read nor change the macros of others.
        if self.is_restricted {
            self.macros = Macros::for_access_file();
        }
        let unread = |LogicalLine { number, text }| Unread {
            place: Place { line: number, ..place.clone() },
            text,
            within: Arc::default(),
        };
        self.read_block(&mut Source { lines: lines.into_iter().map(unread).collect(), findings }, None, true)
    }

    /// Reads a file as a part of the doubtful block with this `heading`.
    pub(super) fn read_in_doubt(&mut self, bytes: &[u8], place: Place, heading: &Line) -> Line {
        self.doubt = Some(heading.clone());
        let children = self.read_text(bytes, place, &mut Findings::default());
        self.doubt = None;
        Line { children, ..heading.clone() }
    }

    /// Reads up to the tag that closes `opening`. In a block that is not wanted, only tags count.
    fn read_block(&mut self, source: &mut Source<'_>, opening: Option<&Line>, is_wanted: bool) -> Vec<Line> {
        let mut block = Vec::new();
        while let Some(Unread { place, text, within }) = source.lines.pop_front() {
            // In a doubtful block, only tags that do not pair up are a fault.
            let mut unreported = Findings::default();
            let findings = if self.doubt.is_some() { &mut unreported } else { &mut *source.findings };
            let is_definition = text.as_ref().is_ok_and(|text| macros::has_tag(text, "<Macro"));
            let text = match text.map_err(String::from) {
                // In a definition, `${name}` is a parameter.
                Ok(text) if is_wanted && !is_definition => self.substitute(&text, &place, findings),
                text => text,
            };
            let line = match text.and_then(|text| parse_line(&text, &place)) {
                Ok(Some(line)) => line,
                Err(cause) if is_wanted => {
                    findings.error(&place, cause);
                    continue;
                }
                _ => continue,
            };
            if let Some(closed) = line.name.strip_prefix("</") {
                match opening {
                    Some(opening) if opening.name[1..].eq_ignore_ascii_case(closed) => {}
                    Some(Line { name, place: opened, .. }) => {
                        source
                            .findings
                            .error(&place, format!("</{closed}> closes {name}> of line {}", opened.line));
                    }
                    None => {
                        source.findings.error(&place, format!("</{closed}> closes no section"));
                        continue;
                    }
                }
                return block;
            }
            if is_wanted && let Some(outcome) = self.obey_macro(&line, &within, &mut source.lines, findings) {
                outcome.unwrap_or_else(|cause| findings.error(&place, cause));
                continue;
            }
            if !line.name.starts_with('<') {
                if is_wanted && self.doubt.is_some() {
                    self.follow_in_doubt(line, &mut block);
                } else if is_wanted && let Err(cause) = self.obey(line, &mut block, findings) {
                    findings.error(&place, cause);
                }
                continue;
            }
            if self.depth == NESTING_LIMIT {
                source.findings.error(&place, format!("sections are nested more than {NESTING_LIMIT} deep"));
                source.lines = Default::default();
                break;
            }
            let verdict = if is_wanted { self.decide(&line, findings) } else { Some(Verdict::Skipped) };
            let outer_doubt = self.doubt.clone();
            if let Some(Verdict::Doubted(heading)) = &verdict {
                self.doubt = Some(heading.clone());
            }
            self.depth += 1;
            let mut children =
                self.read_block(source, Some(&line), !matches!(verdict, Some(Verdict::Skipped)));
            self.depth -= 1;
            self.doubt = outer_doubt;
            match verdict {
                Some(Verdict::Taken | Verdict::Skipped) => block.append(&mut children),
                Some(Verdict::TakenAsFallback) => {
                    children.iter_mut().for_each(Line::mark_as_fallback);
                    block.append(&mut children);
                }
                Some(Verdict::Doubted(heading)) => {
                    block.push(Line { children, standing: Standing::Doubtful, ..heading });
                }
                None => block.push(Line { children, ..line }),
            }
        }
        if let Some(Line { name, place, .. }) = opening {
            source.findings.error(place, format!("{name}> is never closed"));
        }
        block
    }

    /// `None` unless the line defines, uses or forgets a macro. A doubtful block can only use one.
    fn obey_macro(
        &mut self,
        line: &Line,
        within: &[String],
        rest: &mut VecDeque<Unread>,
        findings: &mut Findings,
    ) -> Option<Result<(), String>> {
        Some(match (line.name.to_ascii_lowercase().as_str(), &line.words[..]) {
            ("use", _) => self.macros.expand(line, within, rest),
            _ if self.doubt.is_some() => return None,
            ("<macro", _) => self.macros.define(line.clone(), rest).map(|replaced| {
                if let Some(earlier) = replaced {
                    findings.notice(&line.place, format!("this macro replaces the one at {earlier}"));
                }
            }),
            ("undefmacro", [name]) => self.macros.forget(name),
            _ => return None,
        })
    }

    /// Whether a conditional block counts. `None` for any other section.
    fn decide(&self, line: &Line, findings: &mut Findings) -> Option<Verdict> {
        let subject = line.words.concat();
        let (is_negated, subject) = subject.strip_prefix('!').map_or((false, &*subject), |rest| (true, rest));
        let holds = match line.name.to_ascii_lowercase().as_str() {
            "<ifversion" => modules::version_matches(&line.words).map(|holds| holds != is_negated),
            "<ifmodule" | "<ifdefine" | "<iffile" | "<ifdirective" | "<ifsection" if subject.is_empty() => {
                Err("it needs a name".into())
            }
            "<ifmodule" => {
                let is_loaded = self.modules.has(subject);
                if !is_loaded && !is_negated && modules::is_built_in(subject) {
                    let text =
                        format!("<IfModule {subject}> is skipped, because no LoadModule before it names it");
                    findings.note(&line.place, text, self.modules.are_all_named());
                }
                Ok(is_loaded)
            }
            "<ifdefine" => Ok(self.definitions.contains_key(subject)),
            "<iffile" => Ok(self.server_root.join(subject).exists()),
            "<ifdirective" => Ok(directives::find(subject).is_some()),
            "<ifsection" => Ok(directives::find(&format!("<{subject}")).is_some()),
            _ => return None,
        };
        let holds =
            holds.inspect_err(|cause| findings.error(&line.place, format!("{}>: {cause}", line.name)));
        let Ok(holds) = holds else { return Some(Verdict::Skipped) };
        Some(match (holds != is_negated, self.doubt_about(line, subject, holds)) {
            (true, Some(_)) if is_negated => Verdict::TakenAsFallback,
            (true, _) => Verdict::Taken,
            (false, Some(heading)) => Verdict::Doubted(heading),
            (false, None) => Verdict::Skipped,
        })
    }

    /// If httpd may have answered otherwise, the heading of the block that says why.
    fn doubt_about(&self, line: &Line, subject: &str, holds: bool) -> Option<Line> {
        let is_doubtful = match line.name.to_ascii_lowercase().as_str() {
            "<ifmodule" => self.modules.may_be_missed(subject) || self.modules.is_assumed(subject),
            // No `LoadModule` says which directives a module brings.
            "<ifdirective" | "<ifsection" => !holds,
            "<ifdefine" if !holds => {
                return self.doubtful_definitions.get(subject).map(|(_, heading)| heading.clone());
            }
            _ => false,
        };
        is_doubtful.then(|| line.heading())
    }

    /// Once all is read, a `LoadModule` after a block can show that httpd lacked the block's module too.
    pub(super) fn dispel_doubts(&self, lines: &mut Vec<Line>) {
        lines.retain(|line| {
            let module = line.words.concat();
            let needs_module = line.name.eq_ignore_ascii_case("<IfModule") && !module.starts_with('!');
            !needs_module || self.modules.may_be_missed(&module) || self.modules.has(&module)
        });
        lines.iter_mut().for_each(|line| self.dispel_doubts(&mut line.children));
    }

    /// Finds out what else the block would have brought in. An `Include` stays if it cannot be followed.
    fn follow_in_doubt(&mut self, line: Line, block: &mut Vec<Line>) {
        match (line.name.to_ascii_lowercase().as_str(), &line.words[..]) {
            _ if self.is_restricted => block.push(line),
            ("define", [name, value @ ..]) => {
                let definition = self.doubt.clone().map(|heading| (value.first().cloned(), heading));
                self.doubtful_definitions.extend(definition.map(|definition| (name.clone(), definition)));
            }
            ("include" | "includeoptional", [_]) => {
                let mut findings = Findings::default();
                if self.obey(line.clone(), block, &mut findings).is_err() || !findings.errors.is_empty() {
                    block.push(line);
                }
            }
            _ => block.push(line),
        }
    }

    /// Carries out a directive that steers reading. Any other is added to `block`, and so is one
    /// with the wrong number of words, for the builder to explain.
    fn obey(&mut self, line: Line, block: &mut Vec<Line>, findings: &mut Findings) -> Result<(), String> {
        let name = line.name.to_ascii_lowercase();
        match (name.as_str(), &line.words[..]) {
            ("error", [_, ..]) => return Err(line.words.join(" ")),
            _ if self.is_restricted => block.push(line),
            ("define", [name, ..]) if name.contains(':') => {
                return Err("Define: a name cannot hold a colon".into());
            }
            ("define", [name, value @ ..]) if value.len() <= 1 => {
                self.definitions.insert(name.clone(), value.first().cloned());
            }
            ("undefine", [name]) => drop(self.definitions.remove(name)),
            ("serverroot", [path]) => {
                let root = std::path::absolute(path).ok().filter(|root| root.is_dir());
                self.server_root = root.ok_or_else(|| format!("ServerRoot: {path} is not a directory"))?;
            }
            ("include" | "includeoptional", [pattern]) => {
                let pattern = self.server_root.join(pattern);
                let paths = include::expand(&pattern)?;
                if paths.is_empty() && name == "include" {
                    return Err(format!("Include: there is no file {}", pattern.display()));
                }
                block.append(&mut self.read_files(&paths, findings)?);
            }
            ("loadmodule", [module, file]) => {
                self.modules.load(module, file);
                block.push(line);
            }
            _ => block.push(line),
        }
        Ok(())
    }

    fn substitute(&self, mut text: &str, place: &Place, findings: &mut Findings) -> Result<String, String> {
        let mut result = String::new();
        while let Some((before, after)) = text.split_once("${")
            && let Some((name, rest)) = after.split_once('}')
        {
            // The owner of a `.htaccess` file must not be able to read the server's environment.
            let from_environment = || std::env::var(name).ok().filter(|_| !self.is_restricted);
            let in_doubt = self.doubtful_definitions.get(name).filter(|_| self.doubt.is_some());
            let defined = in_doubt.map(|(value, _)| value).or(self.definitions.get(name));
            let value = defined.cloned().flatten().or_else(from_environment);
            let value = value.unwrap_or_else(|| {
                findings.notice(place, format!("${{{name}}} is not defined, and stays as it is"));
                format!("${{{name}}}")
            });
            if value.contains(|letter: char| letter.is_control() && letter != '\t') {
                return Err(format!("the value of ${{{name}}} holds a control character"));
            }
            result.extend([before, &value]);
            if result.len() > LINE_LIMIT_BYTES {
                return Err("this line grows beyond 16 MiB".into());
            }
            text = rest;
        }
        Ok(result + text)
    }
}

/// `None` if substitution has left nothing, or a comment.
fn parse_line(mut text: &str, place: &Place) -> Result<Option<Line>, String> {
    if text.starts_with('<') {
        text = text.rsplit_once('>').ok_or("a section's tag must end with >")?.0;
    }
    let mut words = words(text).into_iter();
    let name = words.next().filter(|name| !name.starts_with('#'));
    Ok(name.map(|name| Line::new(name, words.collect(), place.clone())))
}
