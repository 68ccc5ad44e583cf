//! The fields that an origin addresses to this cache alone: `Surrogate-Control` (W3C Edge Architecture),
//! `X-LiteSpeed-Cache-Control`, and one that the operator names.
//!
//! When a response arrives, they make way for one record in a [`Name::Steering`] field, which no peer can send and no
//! client gets. The record is stored with its entry, so its spelling is a stored format. It has no space or comma:
//!
//! ```text
//! esi;surrogate:;surrogate:max-age=60;litespeed:;litespeed:private
//! ```

use super::directives::{Directive, Directives, delta_seconds};
use crate::http::{Field, Fields, Name, OwnedFields, is_token, list, split_once};

/// How `Surrogate-Control` addresses this cache.
const DEVICE: &[u8] = b"quickhit";
pub const CAPABILITY_FIELD: &[u8] = b"Surrogate-Capability";
pub const CAPABILITY: &[u8] = b"quickhit=\"Surrogate/1.0 ESI/1.0\"";
const ESI: &[u8] = b"esi";

/// Which of the fields count. The others are left as they are.
#[derive(Clone, Debug, Default)]
pub struct Heeded {
    pub surrogate: bool,
    pub litespeed: bool,
    pub lifetime_header: Option<String>,
}

impl Heeded {
    fn has(&self, source: Source) -> bool {
        match source {
            Source::Header => self.lifetime_header.is_some(),
            Source::LiteSpeed => self.litespeed,
            Source::Surrogate => self.surrogate,
        }
    }

    fn source_of(&self, field: &Field<'_>) -> Option<Source> {
        match field.name {
            Name::SurrogateControl => self.surrogate.then_some(Source::Surrogate),
            Name::XLiteSpeedCacheControl => self.litespeed.then_some(Source::LiteSpeed),
            _ => field.is(self.lifetime_header.as_ref()?.as_bytes()).then_some(Source::Header),
        }
    }

    #[inline]
    pub fn may_be_in(&self, fields: Fields<'_>) -> bool {
        fields.has(Name::SurrogateControl)
            || fields.has(Name::XLiteSpeedCacheControl)
            || self.lifetime_header.is_some()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Source {
    Header,
    LiteSpeed,
    Surrogate,
}

impl Source {
    /// The first that gives a lifetime counts.
    const RANKED: [Self; 3] = [Self::Header, Self::LiteSpeed, Self::Surrogate];

    fn prefix(self) -> &'static str {
        match self {
            Self::Header => "header:",
            Self::LiteSpeed => "litespeed:",
            Self::Surrogate => "surrogate:",
        }
    }

    fn items_in(self, record: &[u8]) -> impl Iterator<Item = &[u8]> {
        items(record).filter(move |item| item.starts_with(self.prefix().as_bytes()))
    }

    fn stated_in(self, record: &[u8]) -> Directives {
        let mut stated = Directives::default();
        self.items_in(record).for_each(|item| stated.add(Directive::parse(&item[self.prefix().len()..])));
        stated
    }

    /// The bare prefix shows that the field was there, even if it said nothing.
    fn write(self, stated: &Directives, record: &mut Vec<Vec<u8>>) {
        let numbers = [
            ("max-age", stated.s_maxage.or(stated.max_age)),
            ("stale-while-revalidate", stated.stale_while_revalidate),
            ("stale-if-error", stated.stale_if_error),
        ];
        let flags = [
            ("", true),
            ("no-store", stated.no_store),
            ("private", stated.private),
            ("public", stated.public),
        ];
        let flags = flags.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name.to_owned());
        let numbers = numbers.into_iter().filter_map(|(name, number)| Some(format!("{name}={}", number?)));
        record.extend(flags.chain(numbers).map(|item| format!("{}{item}", self.prefix()).into_bytes()));
    }
}

fn items(record: &[u8]) -> impl Iterator<Item = &[u8]> {
    record.split(|&byte| byte == b';')
}

/// Empty if the response has none.
pub fn record_in(fields: Fields<'_>) -> &[u8] {
    fields.first(Name::Steering).unwrap_or_default()
}

/// Allocates nothing.
pub fn asks_for_esi(record: &[u8]) -> bool {
    record.starts_with(ESI)
}

/// CGI-style servers read an underscore as a hyphen.
pub fn is_capability(field: &Field<'_>) -> bool {
    field.is(CAPABILITY_FIELD) || field.is(b"Surrogate_Capability")
}

/// Replaces the fields that count with their record.
#[inline]
pub fn take(fields: &mut OwnedFields, heeded: &Heeded) {
    if heeded.may_be_in(fields.view()) {
        take_present(fields, heeded);
    }
}

fn take_present(fields: &mut OwnedFields, heeded: &Heeded) {
    let (mut record, mut has_esi) = (Vec::new(), false);
    for source in Source::RANKED {
        let lines = fields.view().iter().filter(|field| heeded.source_of(field) == Some(source));
        if lines.clone().next().is_none() {
            continue;
        }
        let members = lines.flat_map(|field| list::members(field.value));
        let stated = match source {
            Source::Header => {
                let lifetime = members.map(|text| delta_seconds(text).unwrap_or(0)).min();
                Directives { max_age: lifetime, ..Directives::default() }
            }
            Source::LiteSpeed => read_litespeed(members, &mut has_esi),
            Source::Surrogate => read_surrogate(members, &mut has_esi),
        };
        source.write(&stated, &mut record);
    }
    if !record.is_empty() {
        record.splice(..0, has_esi.then(|| ESI.to_vec()));
        fields.retain(|field| heeded.source_of(&field).is_none());
        fields.set(Name::Steering, &record.join(&b';'));
    }
}

fn read_litespeed<'a>(members: impl Iterator<Item = &'a [u8]>, has_esi: &mut bool) -> Directives {
    let mut stated = Directives::default();
    let parts = members.flat_map(|member| member.split(|byte| b"; \t".contains(byte)));
    for directive in parts.map(Directive::parse) {
        stated.add(directive);
        stated.no_store |= directive.is("no-cache");
        stated.private |= directive.is("private") || directive.is("shared");
        *has_esi |=
            directive.is("esi") && directive.argument.is_some_and(|on| on.eq_ignore_ascii_case(b"on"));
    }
    stated
}

/// `no-store-remote` is for caches that are far from the origin, so it does not count.
fn read_surrogate<'a>(members: impl Iterator<Item = &'a [u8]>, has_esi: &mut bool) -> Directives {
    let (mut for_all, mut for_us) = (Directives::default(), Directives::default());
    for member in members {
        let (text, device) = split_device(member);
        let stated = match device {
            None => &mut for_all,
            Some(device) if device.eq_ignore_ascii_case(DEVICE) => &mut for_us,
            Some(_) => continue,
        };
        for directive in items(text).map(list::trim).map(Directive::parse) {
            let argument = directive.argument.unwrap_or_default();
            if directive.is("content") {
                *has_esi |=
                    argument.split(|&byte| byte == b' ').any(|name| name.eq_ignore_ascii_case(b"ESI/1.0"));
            } else if directive.is("max-age")
                && let (lifetime, Some(extension)) = split_once(argument, b'+')
            {
                stated.max_age.get_or_insert(delta_seconds(lifetime).unwrap_or(0));
                stated.stale_while_revalidate = stated.stale_while_revalidate.or(delta_seconds(extension));
            } else {
                stated.add(directive);
            }
        }
    }
    let is_addressed =
        for_us.max_age.or(for_us.s_maxage).is_some() || for_us.no_store || for_us.no_cache || for_us.private;
    let stated = if is_addressed { for_us } else { for_all };
    if stated.no_cache { Directives { s_maxage: Some(0), ..stated } } else { stated }
}

/// `max-age=60; no-store` is malformed, but its end is surely no device.
fn split_device(member: &[u8]) -> (&[u8], Option<&[u8]>) {
    let Some(at) = memchr::memrchr(b';', member) else { return (member, None) };
    let device = list::trim(&member[at + 1..]);
    let is_ban = ["no-store", "no-cache", "private"].iter().any(|ban| Directive::parse(device).is(ban));
    if is_token(device) && !is_ban { (&member[..at], Some(device)) } else { (member, None) }
}

/// The record after a 304 or a HEAD. Each field replaces only itself, and the body keeps its includes. `None` if
/// nothing is left of it.
pub(super) fn freshened(stored: &[u8], update: &[u8], heeded: &Heeded) -> Option<Vec<u8>> {
    let mut record = Vec::from_iter((asks_for_esi(stored) || asks_for_esi(update)).then_some(ESI));
    for source in Source::RANKED.into_iter().filter(|source| heeded.has(*source)) {
        let is_updated = source.items_in(update).next().is_some();
        record.extend(source.items_in(if is_updated { update } else { stored }));
    }
    (!record.is_empty()).then(|| record.join(&b';'))
}

/// What the cache obeys, where `usual` is what the response says to all caches.
pub(super) fn overrule(usual: Directives, record: &[u8]) -> Directives {
    let all = Source::RANKED.map(|source| (source, source.stated_in(record)));
    let is_for_one_visitor = all.iter().any(|(_, stated)| stated.private);
    let no_store = all.iter().any(|(_, stated)| stated.no_store);
    if is_for_one_visitor || no_store {
        return Directives {
            is_for_one_visitor,
            private: usual.private || is_for_one_visitor,
            no_store: usual.no_store || no_store,
            must_understand: false,
            max_age: usual.max_age.or(Some(0)),
            ..usual
        };
    }
    let Some((source, stated)) = all.into_iter().find(|(_, stated)| stated.max_age.is_some()) else {
        return usual;
    };
    // A lifetime is often added to every response of a path, by code that does not know whose page it is. So only
    // a field that says `public` lifts `private`. What `CDN-Cache-Control` forbids was never meant for browsers.
    let private = usual.private && (usual.targeted || source != Source::LiteSpeed || !stated.public);
    let no_store = usual.no_store && (usual.targeted || source == Source::Header);
    let windows = if source == Source::Header { &usual } else { &stated };
    Directives {
        targeted: true,
        max_age: stated.max_age,
        s_maxage: None,
        stale_while_revalidate: windows.stale_while_revalidate,
        stale_if_error: windows.stale_if_error,
        private,
        no_store,
        has_lifted_ban: (private, no_store) != (usual.private, usual.no_store),
        no_cache: false,
        must_revalidate: false,
        // An application may not know of a password that its web server asks for.
        public: usual.public || usual.s_maxage.is_some(),
        ..usual
    }
}
