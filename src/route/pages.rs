//! The settings for error documents, directory listings and the choice among a file's variants.

use std::sync::Arc;

use super::pattern::Pattern;

pub enum ErrorDocument {
    BuiltIn,
    Text(String),
    /// A target on this server.
    Local(Vec<u8>),
    Url(Vec<u8>),
}

#[derive(Clone, Default)]
pub struct ErrorSettings {
    /// The last for a status counts.
    pub(crate) documents: Vec<(u16, Arc<ErrorDocument>)>,
    /// `ProxyErrorOverride`, with its statuses. None stands for all errors.
    pub(crate) overridden: Option<Vec<u16>>,
}

impl ErrorSettings {
    pub fn is_empty(&self) -> bool {
        self.documents.is_empty() && self.overridden.is_none()
    }

    pub fn document(&self, status: u16) -> Option<&ErrorDocument> {
        self.documents.iter().rfind(|(own, _)| *own == status).map(|(_, document)| &**document)
    }

    /// Whether an origin's response with this status gives way to our own.
    pub fn overrides(&self, status: u16) -> bool {
        let is_listed = |statuses: &Vec<u16>| statuses.is_empty() || statuses.contains(&status);
        (400..600).contains(&status) && self.overridden.as_ref().is_some_and(is_listed)
    }
}

/// The `IndexOptions` that are honoured.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ListingOption {
    Table,
    FoldersFirst,
    IgnoreCase,
    VersionSort,
    SuppressSize,
    SuppressLastModified,
}

#[derive(Clone, Default)]
pub struct ListingSettings {
    pub is_on: bool,
    pub ignored: Vec<Arc<Pattern>>,
    pub options: Vec<ListingOption>,
}

impl ListingSettings {
    pub fn has(&self, option: ListingOption) -> bool {
        self.options.contains(&option)
    }
}

/// `MultiViews`.
#[derive(Clone, Default)]
pub struct Negotiation {
    pub is_on: bool,
    /// In lower case.
    pub language_priority: Vec<String>,
    /// `ForceLanguagePriority` lacks `Prefer`.
    pub leaves_ties: bool,
    pub falls_back: bool,
    /// A variant's name may have extensions that mean nothing.
    pub takes_any_extension: bool,
}
