//! The settings that can differ from host to host and from path to path, once merged.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::Redirect;
use super::expression::Clause;
use super::filters::Filters;
use super::guard::Guard;
use super::log_format::AccessLog;
use super::media::MediaTypes;
use super::pattern::Pattern;
use super::template::Template;
use super::tls::{TlsSettings, Trust};
use super::variables::Setter;
use crate::http::uri::{OwnedSite, Scheme, Site};
use crate::policy::browser::BrowserControls;
use crate::policy::{Refusal, Rules};

#[derive(Clone, Default)]
pub struct Profile {
    pub rules: Rules,
    pub(crate) storage: Storage,
    pub slices: bool,
    pub lock: bool,
    pub lock_max_age: Duration,
    pub x_cache: bool,
    pub x_cache_detail: bool,
    pub quick_handler: bool,
    pub browser_controls: BrowserControls,
    /// Whether a preset is in force.
    pub has_application: bool,
    pub purging: Purging,

    pub server_name: Option<OwnedSite>,
    pub uses_canonical_name: bool,
    pub(crate) allows_encoded_slashes: bool,
    pub(crate) refuses_trace: bool,
    pub connection: ConnectionTerms,
    pub(crate) tls: TlsSettings,
    pub trust: Trust,

    pub origin_timeout: Duration,
    /// Otherwise `Timeout` sets it too, as in httpd.
    pub(crate) has_own_origin_timeout: bool,
    pub preserve_host: bool,
    pub omits_forwarding_fields: bool,
    pub via: Via,
    pub reversals: Vec<Arc<Reversal>>,
    /// Its host's.
    pub forwarding: Arc<super::forwarding::Forwarding>,
    pub request_limits: super::limits::RequestLimits,

    pub files: FileSettings,
    pub errors: super::pages::ErrorSettings,
    pub expiry: Expiry,
    pub filters: Filters,
    pub early_edits: Vec<Arc<FieldEdit>>,
    pub request_edits: Vec<Arc<FieldEdit>>,
    pub response_edits: Vec<Arc<FieldEdit>>,
    /// `Header echo`: the names of the request fields that are sent back.
    pub(crate) echoes: Vec<(Pattern, Option<Clause>)>,
    pub(crate) setters: Vec<Arc<Setter>>,
    /// The `<If>` sections and their kin, in the order in which they are judged.
    pub(crate) branches: Vec<Arc<super::branches::Branch>>,
    /// Those of the innermost section first.
    pub(crate) redirects: Vec<Arc<Redirect>>,
    /// Those of the innermost section that has any rewrite directive.
    pub(crate) rewrites: super::rewriting::Rewrites,
    /// How many internal redirects may follow each other.
    pub redirect_limit: Option<u8>,
    pub document_root: Option<Arc<str>>,
    pub guard: Guard,
    pub(crate) withheld: super::withheld::Withheld,
    pub logs: Vec<Arc<AccessLog>>,

    /// What follows from all the above.
    pub outcome: Outcome,
}

impl Profile {
    /// How the server names itself to a client that asked for `site`.
    pub fn own_site<'a>(&'a self, site: Site<'a>) -> Site<'a> {
        match self.server_name.as_ref().filter(|_| self.uses_canonical_name).map(OwnedSite::view) {
            // A name without a scheme was read as http.
            Some(name) if name.scheme == Scheme::Http => Site { scheme: site.scheme, ..name },
            Some(name) => name,
            None => site,
        }
    }

    /// Whether requests for different sites can have one key.
    pub fn joins_sites(&self) -> bool {
        self.rules.key_base.is_some() || (self.uses_canonical_name && !self.preserve_host)
    }

    /// The site in the key. An origin that is told the client's `Host` may answer by it.
    pub fn keyed_site<'a>(&'a self, site: Site<'a>) -> Site<'a> {
        if self.preserve_host { site } else { self.own_site(site) }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Via {
    #[default]
    Added,
    Passed,
    Removed,
}

#[derive(Clone, Default)]
pub struct Outcome {
    /// Whether the origin gets no `Via` of ours.
    pub omits_via: bool,
    /// Whether `Header unset` removes `Cache-Status`.
    pub omits_cache_status: bool,
    /// Whether it does, or httpd's `X-Cache` fields are added. A hit tests only this.
    pub has_unusual_report: bool,
    /// Why nothing is cached here, if that is so.
    pub refusal: Option<Refusal>,
    pub uses_disk: bool,
    pub sharing: Option<Sharing>,
    /// The part of the partition that does not depend on the request.
    pub partition: String,
    /// Whether any `Header` or `RequestHeader` has a condition or a hole.
    pub has_varying_edits: bool,
    /// Whether there is an `<If>`, a `Header echo`, or a `Header` with an expression for its condition.
    pub has_conditions: bool,
    /// Whether there are rules for the cookies and parameters of requests to an origin.
    pub screens: bool,
    /// Whether entries with some statuses are not quick hits.
    pub minds_statuses: bool,
    /// Whether a handler or a dropped block may take a request from its destination.
    pub may_divert: bool,
    /// Whether some clients may not read this path.
    pub is_protected: bool,
    /// Whether sections redirect, or requests have limits.
    pub has_last_rules: bool,
}

/// How applications purge.
#[derive(Clone, Default)]
pub struct Purging {
    /// Without a final slash.
    pub path: Option<String>,
    pub takes_all_queries: bool,
    pub scopes_tags: bool,
    pub hides_tags: bool,
    pub obeys_purge_fields: bool,
    pub obeys_groups: bool,
    pub allows_refreshes: bool,
}

/// The terms on which responses go to the shared tier.
#[derive(Clone, Copy)]
pub struct Sharing {
    pub max_bytes: u64,
    pub max_time: Duration,
    /// How long one is kept past its lifetime.
    pub grace: Duration,
}

/// Which of `CacheEnable`'s types cover a path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Providers(pub(crate) u8);

impl Providers {
    pub(crate) const MEMORY: Self = Self(1);
    pub(crate) const DISK: Self = Self(2);
    pub(crate) const SOCACHE: Self = Self(4);

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        match name {
            b"mem" | b"fd" => Some(Self::MEMORY),
            b"disk" => Some(Self::DISK),
            b"socache" => Some(Self::SOCACHE),
            _ => None,
        }
    }

    pub(crate) fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(crate) fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Storage {
    /// Those that sections have enabled.
    pub(crate) providers: Providers,
    pub(crate) is_disabled: bool,
    pub(crate) memory_min_bytes: Option<u64>,
    pub(crate) memory_max_bytes: Option<u64>,
    pub(crate) socache_max_bytes: Option<u64>,
    pub(crate) socache_max_time: Option<Duration>,
    pub(crate) socache_grace: Option<Duration>,
    pub(crate) is_socache_on_disk: bool,
    pub(crate) is_socache_shared: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct ConnectionTerms {
    pub keep_alive: bool,
    /// 0 for no limit.
    pub max_requests: u32,
    pub idle_timeout: Duration,
    pub stall_timeout: Duration,
}

/// Turns an origin's own names in a response into the public ones.
pub enum Reversal {
    Url {
        internal: String,
        public: String,
    },
    CookiePath {
        internal: String,
        public: String,
    },
    CookieDomain {
        internal: String,
        public: String,
    },
    /// Its texts have `${VARIABLE}`.
    Interpolated(Box<Reversal>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Symlinks {
    #[default]
    Followed,
    IfOwnerMatches,
    WithinRoot,
    Refused,
}

#[derive(Clone, Default)]
pub struct FileSettings {
    pub indexes: Vec<String>,
    pub omits_slash_redirect: bool,
    pub types: MediaTypes,
    pub etag: EtagParts,
    /// `FallbackResource`, escaped.
    pub fallback: Option<Vec<u8>>,
    pub listing: super::pages::ListingSettings,
    pub negotiation: super::pages::Negotiation,
    pub(crate) handlers: super::handlers::Handlers,
    /// The two `Options`, as they stand so far.
    pub(crate) follows_links: Option<bool>,
    pub(crate) follows_owned_links: bool,
    /// The rule for links in directories of each depth and below, shallowest first.
    pub symlinks: Vec<(usize, Symlinks)>,
    /// Further names that are never served.
    pub(crate) access_file_names: Vec<String>,
    pub(crate) overrides: Overrides,
    /// From `AllowOverride Options=`, with commas between.
    pub(crate) overridable_options: Option<Arc<str>>,
}

#[derive(Clone, Copy)]
pub struct EtagParts {
    pub inode: bool,
    pub size: bool,
    pub time: bool,
}

impl Default for EtagParts {
    fn default() -> Self {
        Self { inode: false, size: true, time: true }
    }
}

/// The classes of directive that a `.htaccess` file may hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Overrides(pub(crate) u8);

impl Overrides {
    pub(crate) const AUTH_CONFIG: Self = Self(1);
    pub(crate) const FILE_INFO: Self = Self(2);
    pub(crate) const INDEXES: Self = Self(4);
    pub(crate) const LIMIT: Self = Self(8);
    pub(crate) const OPTIONS: Self = Self(16);
    /// Cache directives, which only `AllowOverride All` admits.
    pub(crate) const CACHE: Self = Self(32);
    pub(crate) const ALL: Self = Self(63);
    pub(crate) const NAMED: [(&str, Self); 6] = [
        ("AuthConfig", Self::AUTH_CONFIG),
        ("FileInfo", Self::FILE_INFO),
        ("Indexes", Self::INDEXES),
        ("Limit", Self::LIMIT),
        ("Options", Self::OPTIONS),
        ("All", Self::ALL),
    ];

    /// The word of `AllowOverride` that admits this class.
    pub(crate) fn name(self) -> &'static str {
        Self::NAMED.iter().find(|(_, class)| class.0 & self.0 != 0).map_or("None", |(name, _)| name)
    }
}

/// mod_expires.
#[derive(Clone, Default)]
pub struct Expiry {
    pub is_active: bool,
    /// By `type/subtype` or `type/*`, in lower case.
    pub by_type: Arc<HashMap<String, Lifetime>>,
    pub default: Option<Lifetime>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lifetime {
    pub is_from_modification: bool,
    pub seconds: u32,
}

/// One `Header` or `RequestHeader`.
pub struct FieldEdit {
    pub name: String,
    pub action: EditAction,
    /// Also for responses that quickhit makes up.
    pub always: bool,
    pub condition: Option<Clause>,
}

pub enum EditAction {
    Set(Template),
    SetIfEmpty(Template),
    Add(Template),
    Append(Template),
    Merge(Template),
    Unset,
    Replace { pattern: Pattern, by: Template, is_repeated: bool },
}

impl FieldEdit {
    pub fn template(&self) -> Option<&Template> {
        use EditAction::*;
        match &self.action {
            Set(value) | SetIfEmpty(value) | Add(value) | Append(value) | Merge(value) => Some(value),
            Replace { by, .. } => Some(by),
            Unset => None,
        }
    }

    pub fn depends_on_request(&self) -> bool {
        self.condition.is_some() || self.template().is_some_and(|template| template.facts().next().is_some())
    }
}
