//! One element: its name, its attributes, and the steps that they stand for.

use super::{Branch, Escaping, Reference, ReferenceKind, Step};

pub(super) struct Element {
    /// In lower case, as are the attributes' names.
    pub(super) name: Vec<u8>,
    attributes: Vec<(Vec<u8>, Vec<u8>)>,
    /// The one of the endings that closed it.
    pub(super) ending: &'static [u8],
}

impl Element {
    /// Reads from after the opening mark. Returns the rest too, or `None` if the element does not end in `text`.
    pub(super) fn parse<'a>(mut text: &'a [u8], endings: &[&'static [u8]]) -> Option<(Self, &'a [u8])> {
        let ending_at = |text: &[u8]| endings.iter().copied().find(|ending| text.starts_with(ending));
        let word = |text: &mut &'a [u8], is_name: bool| {
            let ends = |&at: &usize| {
                text[at].is_ascii_whitespace()
                    || (is_name && text[at] == b'=')
                    || ending_at(&text[at..]).is_some()
            };
            text.split_off(..(0..text.len()).find(ends)?)
        };
        let (name, mut attributes) = (word(&mut text, true)?.to_ascii_lowercase(), Vec::new());
        loop {
            text = text.trim_ascii_start();
            if let Some(ending) = ending_at(text) {
                return Some((Self { name, attributes, ending }, &text[ending.len()..]));
            }
            let (attribute, mut value) = (word(&mut text, true)?.to_ascii_lowercase(), Vec::new());
            if let Some(rest) = text.trim_ascii_start().strip_prefix(b"=") {
                text = rest.trim_ascii_start();
                value = match text {
                    [b'"' | b'\'' | b'`', ..] => quoted(&mut text)?,
                    _ => word(&mut text, false)?.to_vec(),
                };
            }
            attributes.push((attribute, value));
        }
    }

    fn attribute(&self, name: &str) -> Option<&[u8]> {
        self.attributes.iter().find(|(own, _)| own == name.as_bytes()).map(|(_, value)| &value[..])
    }

    /// Attributes count from left to right.
    pub(super) fn ssi_steps(self) -> Vec<Step> {
        let condition = || self.attribute("expr").unwrap_or_default().to_vec();
        match &self.name[..] {
            b"if" => return vec![Step::Branch(Branch::If(condition()))],
            b"elif" => return vec![Step::Branch(Branch::ElseIf(condition()))],
            b"else" => return vec![Step::Branch(Branch::Else)],
            b"endif" => return vec![Step::Branch(Branch::End)],
            _ => {}
        }
        let (mut steps, mut escaping, mut variable) = (Vec::new(), Escaping::Entity, None);
        let include =
            |kind, text| Step::Include(Reference { kind, text, alternative: None, is_optional: false });
        for (attribute, value) in self.attributes {
            match (&self.name[..], &attribute[..]) {
                (b"include", b"virtual") => steps.push(include(ReferenceKind::Virtual, value)),
                (b"include", b"file") => steps.push(include(ReferenceKind::File, value)),
                (b"echo", b"var") => steps.push(Step::Echo { name: value, escaping }),
                (b"echo", b"encoding") => {
                    escaping = match &value.to_ascii_lowercase()[..] {
                        b"none" => Escaping::None,
                        b"entity" => Escaping::Entity,
                        b"url" => Escaping::Url,
                        b"urlencoded" => Escaping::Form,
                        _ => return vec![Step::Fault("the encoding is not none, entity, url or urlencoded")],
                    }
                }
                (b"set", b"var") => variable = Some(value),
                (b"set", b"value") => steps.extend(variable.clone().map(|name| Step::Set { name, value })),
                (b"config", b"errmsg" | b"echomsg" | b"timefmt" | b"sizefmt") => {
                    steps.push(Step::Config { name: attribute, value })
                }
                (b"include" | b"echo" | b"set" | b"config", _) => {
                    return vec![Step::Fault("an attribute is not supported")];
                }
                _ => return vec![Step::Fault("the element is not include, echo, set, config or if")],
            }
        }
        if steps.is_empty() { vec![Step::Fault("the element lacks an attribute")] } else { steps }
    }

    pub(super) fn esi_include(&self) -> Step {
        let url = |name| {
            self.attribute(name).map(|text| String::from_utf8_lossy(text).replace("&amp;", "&").into_bytes())
        };
        let is_optional = self.attribute("onerror") == Some(b"continue");
        url("src").map_or(Step::Fault("esi:include lacks src"), |text| {
            Step::Include(Reference { kind: ReferenceKind::Esi, text, alternative: url("alt"), is_optional })
        })
    }
}

fn quoted(text: &mut &[u8]) -> Option<Vec<u8>> {
    let (quote, mut value) = (*text.split_off_first()?, Vec::new());
    loop {
        match *text.split_off_first()? {
            b'\\' if text.first() == Some(&quote) => value.extend(text.split_off_first()),
            byte if byte == quote => return Some(value),
            byte => value.push(byte),
        }
    }
}
