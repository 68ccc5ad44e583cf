//! What loading has to say: errors, which stop it, and warnings and notices, which do not.

use std::fmt;
use std::sync::Arc;

pub use crate::route::Place;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// `None` for a flag, which the text names.
    pub place: Option<Place>,
    pub text: String,
    /// A notice about a line without which the site is the same.
    pub is_harmless: bool,
}

impl fmt::Display for Finding {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default();
        // Both parts repeat what a file said, and end up on terminals and in logs.
        place.chars().chain(self.text.chars()).try_for_each(|letter| match letter.is_control() {
            true => write!(formatter, "{}", letter.escape_default()),
            false => write!(formatter, "{letter}"),
        })
    }
}

#[derive(Debug, Default)]
pub struct Findings {
    pub errors: Vec<Finding>,
    /// Each is about a part of the site that is not served.
    pub warnings: Vec<Finding>,
    pub notices: Vec<Finding>,
}

impl Findings {
    pub(super) fn error(&mut self, place: &Place, text: impl Into<String>) {
        let error = Finding { place: Some(place.clone()), text: text.into(), is_harmless: false };
        // A `.htaccess` file is read for each way in which hosts reach it.
        if self.errors.last() != Some(&error) {
            self.errors.push(error);
        }
    }

    pub(super) fn warning(&mut self, place: &Place, text: String) {
        self.warnings.push(Finding { place: Some(place.clone()), text, is_harmless: false });
    }

    pub(super) fn notice(&mut self, place: &Place, text: impl Into<String>) {
        self.note(place, text.into(), false);
    }

    /// Says each thing once, at the first place where it matters.
    pub(super) fn note(&mut self, place: &Place, text: String, is_harmless: bool) {
        let new = Finding { place: Some(place.clone()), text, is_harmless };
        match self.notices.iter_mut().find(|notice| notice.text == new.text) {
            Some(old) if old.is_harmless && !is_harmless => *old = new,
            Some(_) => {}
            None => self.notices.push(new),
        }
    }

    pub(super) fn bad_flag(&mut self, text: String) {
        self.errors.push(Finding { place: None, text, is_harmless: false });
    }

    pub fn has_bad_flag(&self) -> bool {
        self.errors.iter().any(|error| error.place.is_none())
    }

    /// Reading and building each go through the files once. Their findings read better as one list.
    pub(super) fn sort(&mut self) {
        for list in [&mut self.errors, &mut self.warnings, &mut self.notices] {
            let mut ranks = std::collections::HashMap::new();
            list.sort_by_cached_key(|finding| {
                let (place, next) = (finding.place.as_ref(), ranks.len());
                let source = place.map(|place| Arc::clone(&place.source));
                (*ranks.entry(source).or_insert(next), place.map(|place| place.line))
            });
            list.dedup();
        }
    }
}
