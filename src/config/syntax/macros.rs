//! mod_macro: named runs of lines, which `Use` puts in its own place with their parameters filled in.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::{LINE_LIMIT_BYTES, Line, Place, Unread};

const DEPTH_LIMIT: usize = 32;
/// For all that macros make in one configuration, and in one `.htaccess` file.
const LIMIT_BYTES: usize = 128 << 20;
const ACCESS_FILE_LIMIT_BYTES: usize = 1 << 20;
/// About what a line takes beside its text, once it is read.
const LINE_BYTES: usize = 256;

struct Macro {
    name: String,
    parameters: Vec<String>,
    place: Place,
    body: Vec<Unread>,
}

#[derive(Clone)]
pub(super) struct Macros {
    /// By name, in lower case.
    defined: HashMap<String, Arc<Macro>>,
    limit_bytes: usize,
    made_bytes: usize,
}

impl Default for Macros {
    fn default() -> Self {
        Self { defined: HashMap::new(), limit_bytes: LIMIT_BYTES, made_bytes: 0 }
    }
}

/// Whether a line begins with this tag, which is given without its `>`.
pub(super) fn has_tag(text: &str, tag: &str) -> bool {
    let first = text.split(|letter: char| letter.is_whitespace() || letter == '>').next();
    first.is_some_and(|first| first.eq_ignore_ascii_case(tag))
}

impl Macros {
    pub(super) fn for_access_file() -> Self {
        Self { limit_bytes: ACCESS_FILE_LIMIT_BYTES, ..Self::default() }
    }

    /// Takes the body from `lines`. Returns the place of a definition that this one replaces.
    pub(super) fn define(
        &mut self,
        tag: Line,
        lines: &mut VecDeque<Unread>,
    ) -> Result<Option<Place>, String> {
        let mut depth = 1;
        let end = lines.iter().position(|line| {
            let text = line.text.as_deref().unwrap_or_default();
            depth += i32::from(has_tag(text, "<Macro")) - i32::from(has_tag(text, "</Macro"));
            depth == 0
        });
        let body: Vec<_> = lines.drain(..end.unwrap_or(lines.len())).collect();
        lines.pop_front().ok_or("<Macro> is never closed")?;
        let (name, parameters) =
            tag.words.split_first().filter(|(name, _)| !name.is_empty()).ok_or("<Macro>: it needs a name")?;
        for (position, parameter) in parameters.iter().enumerate() {
            if parameter.is_empty() {
                return Err("<Macro>: a parameter needs a name, such as $host".into());
            } else if parameters[..position].contains(parameter) {
                return Err(format!("<Macro>: the parameter {parameter} is named twice"));
            }
        }
        let new = Macro { name: name.clone(), parameters: parameters.to_vec(), place: tag.place, body };
        Ok(self.defined.insert(name.to_ascii_lowercase(), new.into()).map(|old| old.place.clone()))
    }

    pub(super) fn forget(&mut self, name: &str) -> Result<(), String> {
        let forgotten = self.defined.remove(&name.to_ascii_lowercase());
        forgotten.map(drop).ok_or_else(|| format!("UndefMacro: there is no macro {name}"))
    }

    /// Puts the lines that a `Use` stands for before `lines`. `within` names the macros that it came from.
    pub(super) fn expand(
        &mut self,
        usage: &Line,
        within: &[String],
        lines: &mut VecDeque<Unread>,
    ) -> Result<(), String> {
        let (name, values) = usage.words.split_first().ok_or("Use: expected NAME [VALUE]...")?;
        let found = self.defined.get(&name.to_ascii_lowercase()).cloned();
        let found = found.ok_or_else(|| format!("Use: no macro {name} is defined before this line"))?;
        let Macro { name, parameters, place, body } = &*found;
        if values.len() != parameters.len() {
            let (wanted, given) = (parameters.len(), values.len());
            return Err(format!("Use: the macro {name} at {place} takes {wanted} values, not {given}"));
        }
        let mut too_much = |cause: String| {
            // The rest of the outermost macro would only fail again, perhaps exponentially often.
            let made = lines.iter().take_while(|line| !line.within.is_empty()).count();
            lines.drain(..made);
            Err(format!("Use: {cause}"))
        };
        if within.iter().any(|outer| outer.eq_ignore_ascii_case(name)) {
            return too_much(format!("the macro {name} at {place} uses itself"));
        } else if within.len() == DEPTH_LIMIT {
            return too_much(format!("macros are nested more than {DEPTH_LIMIT} deep"));
        }
        let within: Arc<[String]> = within.iter().chain([name]).cloned().collect();
        let source: Arc<str> = format!("{}: in the macro {name} at {}", usage.place, place.source).into();
        let mut made = Vec::new();
        self.made_bytes += source.len() + LINE_BYTES;
        for line in body {
            let text = line.text.as_deref().map_err(|cause| *cause).and_then(|text| found.fill(text, values));
            // Filling in takes time for each parameter, and the rest takes memory.
            let read_bytes = line.text.as_ref().map_or(0, String::len) * (1 + parameters.len() / 64);
            self.made_bytes +=
                text.as_ref().map_or(LINE_LIMIT_BYTES, String::len).max(read_bytes) + LINE_BYTES;
            if self.made_bytes > self.limit_bytes {
                return too_much(format!("macros make more than {} MiB", self.limit_bytes >> 20));
            }
            let place = Place { source: Arc::clone(&source), line: line.place.line };
            made.push(Unread { place, text, within: Arc::clone(&within) });
        }
        made.into_iter().rev().for_each(|line| lines.push_front(line));
        Ok(())
    }
}

impl Macro {
    /// Where two parameters begin alike, the longer counts. A value is not searched again.
    fn fill(&self, mut text: &str, values: &[String]) -> Result<String, &'static str> {
        let mut filled = String::new();
        while let Some(letter) = text.chars().next() {
            let found = (self.parameters.iter().zip(values))
                .filter_map(|(parameter, value)| {
                    Some((text.strip_prefix(parameter.as_str())?, parameter, value))
                })
                .min_by_key(|(rest, ..)| rest.len());
            match found {
                Some((_, parameter, value)) if parameter.starts_with('@') => {
                    filled.extend(["\"", &value.replace('"', "\\\""), "\""]);
                }
                Some((.., value)) => filled += value,
                None => filled.push(letter),
            }
            text = found.map_or(&text[letter.len_utf8()..], |(rest, ..)| rest);
            if filled.len() > LINE_LIMIT_BYTES {
                return Err("this line grows beyond 16 MiB");
            }
        }
        Ok(filled.trim().into())
    }
}
