//! Server-side and edge-side includes: their syntax, their variables, and the head of an expanded
//! page. `serve` fetches what they name.

mod branches;
mod element;
mod scanner;
mod scope;

use bytes::Bytes;

use crate::http::{Name, ResponseHead, list, split_once};

pub use branches::{Branch, Branches};
pub use scanner::Scanner;
pub use scope::{Memory, Scope};

pub const ERROR_TEXT: &[u8] = b"[an error occurred while processing this directive]";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Text(Bytes),
    Include(Reference),
    Echo {
        name: Vec<u8>,
        escaping: Escaping,
    },
    Set {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    Config {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    Branch(Branch),
    /// With the cause, for the log.
    Fault(&'static str),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reference {
    pub kind: ReferenceKind,
    pub text: Vec<u8>,
    /// What to try if it fails.
    pub alternative: Option<Vec<u8>>,
    /// A failure leaves no message.
    pub is_optional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReferenceKind {
    Virtual,
    File,
    Esi,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Escaping {
    None,
    Entity,
    Url,
    Form,
}

/// An expanded page has no length or version that is known in advance.
pub fn relabel(head: &mut ResponseHead, is_personal: bool) {
    head.content_length = None;
    let fields = &mut head.fields;
    fields.retain(|field| {
        !matches!(field.name, Name::ETag | Name::LastModified | Name::ContentMd5 | Name::ContentDigest)
            && !field.is(b"Accept-Ranges")
    });
    if is_personal {
        // The source's lifetime would let another cache give this page to everyone.
        let is_for_shared = |member: &&[u8]| {
            [&b"public"[..], b"private", b"s-maxage"]
                .iter()
                .any(|name| split_once(member, b'=').0.eq_ignore_ascii_case(name))
        };
        let kept = fields
            .view()
            .all(Name::CacheControl)
            .flat_map(list::members)
            .filter(|member| !is_for_shared(member));
        let value = std::iter::once(&b"private"[..]).chain(kept).collect::<Vec<_>>().join(&b", "[..]);
        fields.set(Name::CacheControl, &value);
        fields.retain(|field| field.name != Name::CdnCacheControl && !field.is(b"Surrogate-Control"));
    }
}
