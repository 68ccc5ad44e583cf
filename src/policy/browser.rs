//! Another `Cache-Control` for clients than the one that the cache obeys. No purge reaches a browser, so a long
//! lifetime that suits the cache would keep an old page on screens.

use std::sync::Arc;

use super::authorship::is_asset_type;
use super::directives::Directive;
use crate::http::{Field, Name, is_token, list, media_type, split_once};

#[derive(Debug)]
pub struct BrowserControl {
    pub value: String,
    /// Its lifetime counts from now, so the client must not learn the response's age.
    pub grants_time: bool,
}

impl BrowserControl {
    pub fn parse(text: &str) -> Result<Self, String> {
        let is_directive = |member: &[u8]| {
            let (name, argument) = split_once(member, b'=');
            is_token(name) && argument.is_none_or(|argument| is_token(list::unquote(argument)))
        };
        if list::members(text.as_bytes()).next().is_none()
            || !list::members(text.as_bytes()).all(is_directive)
        {
            return Err("expected directives such as \"max-age=0, must-revalidate\"".into());
        }
        Ok(Self { value: text.into(), grants_time: Stated::in_value(text.as_bytes()).grants_time })
    }
}

#[derive(Clone, Default)]
pub struct BrowserControls {
    pub for_pages: Option<Arc<BrowserControl>>,
    pub for_assets: Option<Arc<BrowserControl>>,
}

impl BrowserControls {
    pub fn is_empty(&self) -> bool {
        self.for_pages.is_none() && self.for_assets.is_none()
    }

    /// A response that is not stored may be one user's. It gets one only in place of a lifetime that it had.
    pub fn choose(&self, stated: Stated, is_stored: bool) -> Option<&Arc<BrowserControl>> {
        if stated.is_private || stated.is_no_store || !(is_stored || stated.grants_time) {
            return None;
        }
        match stated.is_asset {
            Some(true) => self.for_assets.as_ref(),
            // The origin's 304 may be about either.
            None if !is_stored => None,
            _ => self.for_pages.as_ref(),
        }
    }
}

/// What a head says that bears on the choice.
#[derive(Clone, Copy, Default)]
pub struct Stated {
    pub is_private: bool,
    pub is_no_store: bool,
    grants_time: bool,
    is_asset: Option<bool>,
}

impl Stated {
    pub fn note(&mut self, field: Field<'_>) {
        match field.name {
            Name::CacheControl => self.note_value(field.value),
            Name::ContentType => self.is_asset = Some(is_asset_type(media_type(field.value))),
            _ => {}
        }
    }

    fn in_value(value: &[u8]) -> Self {
        let mut stated = Self::default();
        stated.note_value(value);
        stated
    }

    fn note_value(&mut self, value: &[u8]) {
        for directive in list::members(value).map(Directive::parse) {
            self.is_private |= directive.is("private");
            self.is_no_store |= directive.is("no-store");
            self.grants_time |=
                (directive.is("max-age") || directive.is("s-maxage")) && directive.seconds() > Some(0);
        }
    }
}
