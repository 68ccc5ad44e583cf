//! The variables of one page and all that it includes.

use std::cell::RefCell;

use jiff::Timestamp;
use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};
use jiff::tz::TimeZone;

use super::Escaping;
use crate::http::{Name, uri};
use crate::route::expression::{Expression, Inputs};
use crate::route::facts::{Fact, Facts};
use crate::route::filters::Wording;
use crate::route::pattern::Groups;

const VARIABLE_LIMIT: usize = 256;
/// Each is compiled when it is met.
const CONDITION_LIMIT: usize = 1024;
const VALUE_LIMIT_BYTES: usize = 8 * 1024;

/// What lasts from one element of a page to the next.
#[derive(Default)]
pub struct Memory {
    assigned: Vec<(Vec<u8>, Vec<u8>)>,
    /// `$0` to `$9`, from the last condition that captured.
    groups: Option<Groups>,
    /// What they lie in.
    subject: Vec<u8>,
    conditions: usize,
    /// The page has shown something of the request, if only its method or its URL.
    pub has_read_request: bool,
}

pub struct Scope<'a> {
    pub facts: Facts<'a>,
    /// The page's file, or else its path.
    pub name: &'a [u8],
    pub zone: &'a TimeZone,
    /// The page's, in seconds since 1970.
    pub modified: Option<i64>,
    pub memory: &'a mut Memory,
}

impl Scope<'_> {
    pub fn set(&mut self, name: &[u8], value: &[u8], wording: &Wording) -> Result<(), &'static str> {
        let (name, value) = (self.expand(name, wording)?, self.expand(value, wording)?);
        self.memory.assigned.retain(|(own, _)| !own.eq_ignore_ascii_case(&name));
        if self.memory.assigned.len() == VARIABLE_LIMIT {
            return Err("a page can set 256 variables");
        }
        self.memory.assigned.push((name, value));
        Ok(())
    }

    pub fn echo(
        &mut self,
        name: &[u8],
        escaping: Escaping,
        wording: &Wording,
    ) -> Result<Vec<u8>, &'static str> {
        let name = self.expand(name, wording)?;
        let Some(value) = self.get(&name, wording) else {
            return Ok(wording.unset.clone().unwrap_or(b"(none)".into()));
        };
        let mut out = Vec::new();
        match escaping {
            Escaping::None => out = value,
            Escaping::Url => uri::encode_path(&value, &mut out),
            Escaping::Form => out.extend(form_urlencoded::byte_serialize(&value).flat_map(str::bytes)),
            Escaping::Entity => value.iter().for_each(|byte| {
                out.extend_from_slice(match byte {
                    b'<' => b"&lt;",
                    b'>' => b"&gt;",
                    b'&' => b"&amp;",
                    b'"' => b"&quot;",
                    b'\'' => b"&#39;",
                    byte => std::slice::from_ref(byte),
                })
            }),
        }
        Ok(out)
    }

    /// The condition of an `#if` or an `#elif`.
    pub fn judge(&mut self, text: &[u8], wording: &Wording) -> Result<bool, String> {
        self.memory.conditions += 1;
        if self.memory.conditions > CONDITION_LIMIT {
            return Err(format!("a page can have {CONDITION_LIMIT} conditions"));
        }
        let expression = Expression::parse_restricted(&String::from_utf8_lossy(text))?;
        self.memory.has_read_request |= expression.reads_facts();
        let (groups, mut subject) = (self.memory.groups, self.memory.subject.clone());
        let (facts, scope) = (self.facts, RefCell::new(&mut *self));
        let variable = |name: &[u8], out: &mut Vec<u8>| {
            scope.borrow_mut().get(name, wording).map(|value| out.extend(value)).is_some()
        };
        let (holds, groups) = expression
            .capture_after(groups, Inputs { variables: Some(&variable), ..facts.into() }, &mut subject)
            .map_err(|_| "a condition gave up on this request")?;
        (self.memory.groups, self.memory.subject) = (groups, subject);
        Ok(holds)
    }

    /// Replaces `$NAME` and `${NAME}`.
    pub fn expand(&mut self, mut text: &[u8], wording: &Wording) -> Result<Vec<u8>, &'static str> {
        let mut out = Vec::new();
        while let Some(&byte) = text.split_off_first() {
            let name_length =
                || text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count();
            let name = match (byte, text) {
                (b'\\', [b'$', ..]) => {
                    out.extend(text.split_off_first());
                    continue;
                }
                (b'$', [b'{', rest @ ..]) => {
                    let (name, rest) = crate::http::split_once(rest, b'}');
                    text = rest.ok_or("a variable lacks its closing brace")?;
                    name
                }
                (b'$', _) if name_length() > 0 => text.split_off(..name_length()).unwrap_or_default(),
                _ => {
                    out.push(byte);
                    continue;
                }
            };
            out.extend(self.get(name, wording).unwrap_or_default());
            if out.len() > VALUE_LIMIT_BYTES {
                return Err("a value is longer than 8 KiB");
            }
        }
        Ok(out)
    }

    fn get(&mut self, name: &[u8], wording: &Wording) -> Option<Vec<u8>> {
        if let Some((_, value)) = self.memory.assigned.iter().find(|(own, _)| own.eq_ignore_ascii_case(name))
        {
            return Some(value.clone());
        }
        if let [digit @ b'0'..=b'9'] = name {
            return Some(self.memory.subject[self.memory.groups?.range((digit - b'0').into())].to_vec());
        }
        let (name, facts) = (std::str::from_utf8(name).ok()?.to_ascii_uppercase(), self.facts);
        let date = |seconds: Option<i64>, zone: &TimeZone| {
            let time = Timestamp::from_second(seconds?).ok()?.to_zoned_datetime(zone.clone());
            let format = wording.time_format.as_deref().unwrap_or(b"%A, %d-%b-%Y %H:%M:%S %Z");
            let style = Config::new().custom(PosixCustom::new());
            BrokenDownTime::from(&time).to_string_with_config(&style, format).ok().map(String::into_bytes)
        };
        let (now, mut out) = (Some(Timestamp::now().as_second()), Vec::new());
        match name.as_str() {
            "DATE_GMT" => return date(now, &TimeZone::posix("GMT0").ok()?),
            "DATE_LOCAL" => return date(now, self.zone),
            "LAST_MODIFIED" => return date(self.modified, self.zone),
            "DOCUMENT_URI" | "SCRIPT_NAME" => return Some(facts.path.into()),
            "DOCUMENT_NAME" => return self.name.rsplit(|&byte| byte == b'/').next().map(Vec::from),
            _ => self.memory.has_read_request = true,
        }
        match (name.as_str(), name.strip_prefix("HTTP_").map(|field| field.replace('_', "-"))) {
            ("REMOTE_USER", _) => out.extend(facts.user()?),
            _ if facts.write_variable(&name, "", &mut out) => {}
            (_, Some(field)) => {
                let is_secret = Name::of(field.as_bytes()) == Name::Authorization;
                (!is_secret && facts.write_field(field.as_bytes(), &mut out)).then_some(())?
            }
            ("REQUEST_URI", _) => facts.target().write(&mut out),
            ("DOCUMENT_ARGS", _) => Fact::Query.write(facts, &mut out),
            ("QUERY_STRING_UNESCAPED", _) => out.extend(uri::decoded(facts.target().query?)),
            _ if name.contains(':') => return None,
            _ => Fact::named(&name).ok()?.write(facts, &mut out),
        }
        Some(out)
    }
}
