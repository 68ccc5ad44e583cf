//! The functions that expressions can call.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use md5::Md5;
use sha1::{Digest, Sha1};

use super::Inputs;
use crate::http::{uri, write};
use crate::route::facts::local_time_at;
use crate::route::probes::FileTest;

pub(super) enum Function {
    RequestField,
    ResponseField,
    /// With the value of one that is not set.
    Variable(Vec<u8>),
    Lower,
    Upper,
    Escape,
    Unescape,
    Base64,
    Unbase64,
    Md5,
    Sha1,
    Ldap,
    FileSize,
    FileTime,
    /// The same as `20260131235959`.
    FileDate,
    /// A part of a protocol's number, which is 1001 for `HTTP/1.1`.
    VersionDigits(u8, u8),
}

impl Function {
    pub(super) fn named(name: &str) -> Option<Self> {
        Some(match name {
            "req" | "http" | "req_novary" => Self::RequestField,
            "resp" => Self::ResponseField,
            "env" | "reqenv" | "v" => Self::Variable(Vec::new()),
            "tolower" => Self::Lower,
            "toupper" => Self::Upper,
            "escape" => Self::Escape,
            "unescape" => Self::Unescape,
            "base64" => Self::Base64,
            "unbase64" => Self::Unbase64,
            "md5" => Self::Md5,
            "sha1" => Self::Sha1,
            "ldap" => Self::Ldap,
            "filesize" => Self::FileSize,
            "filemod" => Self::FileTime,
            _ => return None,
        })
    }

    /// Whether its argument names something of the request.
    pub(super) fn reads_request(&self) -> bool {
        matches!(self, Self::RequestField | Self::Variable(_))
    }

    pub(super) fn apply(&self, argument: &[u8], inputs: Inputs<'_>, out: &mut Vec<u8>) {
        let (facts, start) = (inputs.facts, out.len());
        let file = || Some(facts.file_status(argument)).filter(|status| FileTest::File.passes(*status));
        match self {
            Self::RequestField => _ = facts.write_field(argument, out),
            Self::ResponseField => _ = inputs.response.map(|(_, field)| field(argument, out)),
            Self::Variable(unset) => {
                let is_set = match inputs.variables {
                    Some(variable) => variable(argument, out),
                    None => str::from_utf8(argument).is_ok_and(|name| facts.write_variable(name, "", out)),
                };
                out.extend_from_slice(if is_set { &[] } else { unset });
            }
            Self::Lower => out.extend(argument.iter().map(u8::to_ascii_lowercase)),
            Self::Upper => out.extend(argument.iter().map(u8::to_ascii_uppercase)),
            Self::Escape => escape(argument, b'%', out, |byte| {
                !byte.is_ascii_alphanumeric() && !b"$-_.+!*'(),:;@&=/~".contains(&byte)
            }),
            Self::Ldap => escape(argument, b'\\', out, |byte| {
                !(b' '..=b'~').contains(&byte) || b"\"+,;<>\\*()".contains(&byte)
            }),
            Self::Unescape => unescape(argument, out).unwrap_or_else(|| out.truncate(start)),
            Self::Base64 => {
                out.resize(start + argument.len().div_ceil(3) * 4, 0);
                let length = STANDARD.encode_slice(argument, &mut out[start..]).unwrap_or(0);
                out.truncate(start + length);
            }
            Self::Unbase64 => {
                // As in httpd, the text ends where its alphabet does, and the result at a zero byte.
                let is_digit = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
                let digits = &argument[..argument.iter().take_while(is_digit).count()];
                out.resize(start + digits.len() + 3, 0);
                let length = STANDARD_NO_PAD.decode_slice(digits, &mut out[start..]).unwrap_or(0);
                out.truncate(start + memchr::memchr(0, &out[start..start + length]).unwrap_or(length));
            }
            Self::Md5 => write_hexadecimal(&Md5::digest(argument), out),
            Self::Sha1 => write_hexadecimal(&Sha1::digest(argument), out),
            Self::FileSize => write::decimal(out, file().map_or(0, |status| status.length)),
            Self::FileTime => write::decimal(out, file().map_or(0, |status| status.modified_seconds)),
            Self::FileDate => {
                let time = jiff::Timestamp::from_second(file().map_or(0, |status| status.modified_seconds));
                write::display(out, local_time_at(time.unwrap_or_default()).strftime("%Y%m%d%H%M%S"));
            }
            Self::VersionDigits(first, end) => {
                let digit = |at| argument.get(at).copied().unwrap_or(b'0');
                let number = [digit("HTTP/".len()), b'0', b'0', digit("HTTP/1.".len())];
                out.extend_from_slice(&number[usize::from(*first)..usize::from(*end)]);
            }
        }
    }
}

fn write_hexadecimal(bytes: &[u8], out: &mut Vec<u8>) {
    bytes.iter().for_each(|byte| write::display(out, format_args!("{byte:02x}")));
}

fn escape(text: &[u8], mark: u8, out: &mut Vec<u8>, is_special: impl Fn(u8) -> bool) {
    for &byte in text {
        if is_special(byte) {
            out.push(mark);
            write_hexadecimal(&[byte], out);
        } else {
            out.push(byte);
        }
    }
}

/// Leaves encoded slashes as they are. `None` for a bad escape or a zero byte.
fn unescape(text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let mut rest = text;
    while let Some(at) = memchr::memchr(b'%', rest) {
        let escape = rest.get(at..at + 3).filter(|escape| escape[1..].iter().all(u8::is_ascii_hexdigit))?;
        out.extend_from_slice(&rest[..at]);
        match uri::decoded(escape).next().filter(|byte| *byte != 0)? {
            b'/' => out.extend_from_slice(escape),
            byte => out.push(byte),
        }
        rest = &rest[at + 3..];
    }
    out.extend_from_slice(rest);
    Some(())
}
