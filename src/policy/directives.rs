//! What a response asks of caches: `Cache-Control` (RFC 9111 section 5.2.2, RFC 5861, RFC 8246),
//! or `CDN-Cache-Control` (RFC 9213) in its place. A field for this cache alone overrules both.

use sfv::{BareItem, Dictionary, ListEntry};

use super::steering;
use crate::http::{Fields, Name, list, parse_decimal, split_once};

/// Larger numbers of seconds are read as this one (RFC 9111 section 1.2.2).
pub const SECONDS_LIMIT: u32 = 1 << 31;

pub fn delta_seconds(text: &[u8]) -> Option<u32> {
    parse_decimal(text).map(|seconds| seconds.min(SECONDS_LIMIT.into()) as u32)
}

/// One member of a `Cache-Control` list.
#[derive(Clone, Copy)]
pub struct Directive<'a> {
    name: &'a [u8],
    pub argument: Option<&'a [u8]>,
}

impl<'a> Directive<'a> {
    pub fn all(fields: Fields<'a>) -> impl Iterator<Item = Self> {
        fields.members(Name::CacheControl).map(Self::parse)
    }

    pub fn parse(member: &'a [u8]) -> Self {
        let (name, argument) = split_once(member, b'=');
        // `max-age =60` keeps its meaning as a directive, but its argument is not valid.
        let spaced = name.trim_ascii().len() != name.len();
        let argument = argument.map(|text| if spaced { &[] } else { list::unquote(text) });
        Self { name: name.trim_ascii(), argument }
    }

    #[inline]
    pub fn is(self, name: &str) -> bool {
        self.name.len() == name.len() && self.name.eq_ignore_ascii_case(name.as_bytes())
    }

    pub fn seconds(self) -> Option<u32> {
        delta_seconds(self.argument?)
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Directives {
    /// They came from `CDN-Cache-Control` or a field for this cache alone, so `Expires` is ignored too.
    pub targeted: bool,
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub immutable: bool,
    /// A field for this cache alone calls it private, so no setting shares it.
    pub is_for_one_visitor: bool,
    /// Such a field has overruled `private` or `no-store`.
    pub has_lifted_ban: bool,
    /// The fields named by `no-cache="…"` and `private="…"`.
    pub withheld: Vec<Vec<u8>>,
}

impl Directives {
    pub fn of(fields: Fields<'_>) -> Self {
        let usual = Self::for_all_caches(fields);
        match fields.first(Name::Steering) {
            Some(record) => steering::overrule(usual, record),
            None => usual,
        }
    }

    fn for_all_caches(fields: Fields<'_>) -> Self {
        Self::targeted(fields).unwrap_or_else(|| {
            let mut directives = Self::default();
            Directive::all(fields).for_each(|directive| directives.add(directive));
            let has_inner_space = |value: &[u8]| {
                value
                    .windows(2)
                    .any(|pair| pair[1] == b';' || (matches!(pair[1], b' ' | b'\t') && pair[0] != b','))
            };
            if fields.all(Name::CacheControl).any(|value| value.starts_with(b";") || has_inner_space(value)) {
                directives.add_misplaced_bans(fields);
            }
            directives
        })
    }

    /// `private; max-age=0` is malformed, but there is no doubt about what its author wanted.
    fn add_misplaced_bans(&mut self, fields: Fields<'_>) {
        let unquoted = fields.members(Name::CacheControl).filter(|member| !member.contains(&b'"'));
        let words = unquoted.flat_map(|member| member.split(|byte| b"; \t".contains(byte)));
        let words = words.map(|name| Directive { name, argument: None });
        words
            .filter(|word| word.is("private") || word.is("no-store") || word.is("no-cache"))
            .for_each(|ban| self.add(ban));
    }

    /// Whether a request with `Authorization` may store the response, and be served from it (section 3.5).
    pub fn allow_authorization(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    pub(super) fn add(&mut self, directive: Directive<'_>) {
        let numbers = [
            ("max-age", &mut self.max_age),
            ("s-maxage", &mut self.s_maxage),
            ("stale-while-revalidate", &mut self.stale_while_revalidate),
            ("stale-if-error", &mut self.stale_if_error),
        ];
        if let Some((_, number)) = numbers.into_iter().find(|(name, _)| directive.is(name)) {
            // The first occurrence counts, and an invalid number means stale (section 4.2.1).
            number.get_or_insert(directive.seconds().unwrap_or(0));
            return;
        }
        if directive.is("no-cache") || directive.is("private") {
            let names = list::members(directive.argument.unwrap_or_default());
            if names.clone().next().is_some() && names.clone().all(crate::http::is_token) {
                self.withheld.extend(names.map(<[u8]>::to_vec));
                return;
            }
        }
        let flags = [
            ("no-store", &mut self.no_store),
            ("no-cache", &mut self.no_cache),
            ("private", &mut self.private),
            ("public", &mut self.public),
            ("must-revalidate", &mut self.must_revalidate),
            ("proxy-revalidate", &mut self.proxy_revalidate),
            ("must-understand", &mut self.must_understand),
            ("immutable", &mut self.immutable),
        ];
        if let Some((_, flag)) = flags.into_iter().find(|(name, _)| directive.is(name)) {
            *flag = true;
        }
    }

    /// `None` when the field is absent, empty or invalid, and `Cache-Control` applies.
    fn targeted(fields: Fields<'_>) -> Option<Self> {
        if !fields.has(Name::CdnCacheControl) {
            return None;
        }
        let value = fields.all(Name::CdnCacheControl).collect::<Vec<_>>().join(&b","[..]);
        let dictionary: Dictionary = sfv::Parser::new(&value).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        let mut mistyped = false;
        for (key, entry) in &dictionary {
            let name = key.as_str();
            let item = if let ListEntry::Item(item) = entry { Some(&item.bare_item) } else { None };
            let is_number = name.ends_with("age") || name.starts_with("stale-");
            let argument = match item {
                Some(BareItem::Integer(number)) if is_number => Some(number.to_string()),
                _ if name == "max-age" || name == "s-maxage" => {
                    mistyped = true;
                    continue;
                }
                Some(BareItem::Boolean(false)) => continue,
                Some(BareItem::String(names)) if !is_number => Some(names.as_str().to_owned()),
                _ => None,
            };
            directives
                .add(Directive { name: name.as_bytes(), argument: argument.as_deref().map(str::as_bytes) });
        }
        // A lifetime of the wrong type spoils the field, but never lifts a ban that stands beside it.
        let bans = directives.no_store || directives.private || directives.no_cache;
        (!dictionary.is_empty() && (bans || !mistyped)).then_some(directives)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::OwnedFields;

    fn of(lines: &str) -> Directives {
        Directives::of(OwnedFields::from_lines(lines.as_bytes()).view())
    }

    #[test]
    fn max_age() {
        for (value, expected) in [
            ("MaX-aGe=0060", Some(60)),
            ("max-age=\"60\"", Some(60)),
            ("max-age=99999999999999999999999", Some(SECONDS_LIMIT)),
            ("max-age=1, max-age=60", Some(1)),
            ("max-age=60\nCache-Control: max-age=1", Some(60)),
            ("other=\"a, max-age=60\", max-age=1", Some(1)),
            ("max-age='60'", Some(0)),
            ("max-age=-60", Some(0)),
            ("max-age=60.0", Some(0)),
            ("max-age =60", Some(0)),
            ("max-age= 60", Some(0)),
            ("max-age", Some(0)),
            ("xmax-age=60", None),
        ] {
            assert_eq!(of(&format!("Cache-Control: {value}")).max_age, expected, "{value}");
        }
    }

    #[test]
    fn a_field_list_narrows_a_ban_only_when_it_is_valid() {
        let narrowed = of("Cache-Control: no-cache=\"A, B\", private=C");
        assert_eq!(
            narrowed,
            Directives { withheld: ["A", "B", "C"].map(Vec::from).into(), ..Directives::default() }
        );
        for value in ["private=\"\"", "private=\"A", "private =A", "private=A, private"] {
            assert!(of(&format!("Cache-Control: {value}")).private, "{value}");
        }
    }

    #[test]
    fn the_targeted_field_wins_when_it_is_valid() {
        for (value, max_age, no_store) in [
            ("max-age=60", Some(60), false),
            ("unknown, max-age=60;x=1", Some(60), false),
            ("max-age=99999999999", Some(SECONDS_LIMIT), false),
            ("max-age=-1", Some(0), false),
            ("no-store", None, true),
            ("no-store=?0, max-age=1\nCDN-Cache-Control: max-age=2", Some(2), false),
            ("no-store, max-age=\"60\"", None, true),
            ("max-age=\"60\"", Some(5), false),
            ("max-age=60, &&", Some(5), false),
            ("max-age =60", Some(5), false),
            ("", Some(5), false),
        ] {
            let directives = of(&format!("Cache-Control: max-age=5\nCDN-Cache-Control: {value}"));
            assert_eq!((directives.max_age, directives.no_store), (max_age, no_store), "{value}");
        }
    }
}
