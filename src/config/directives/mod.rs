//! Every directive that is not a plain setting, declared once: its name, its arguments, where it may
//! stand, its help, and what it does.

pub(super) mod access;
pub(super) mod balancers;
mod caching;
pub(super) mod chosen;
mod conditions;
mod expires;
pub(super) mod files;
mod filters;
pub(super) mod forwarding;
pub(super) mod handlers;
mod headers;
mod limits;
mod logins;
pub(super) mod logs;
mod pages;
mod proxy;
mod remotes;
pub(super) mod rewrite;
pub(super) mod sections;
mod server;
mod shapes;
pub(super) mod skipped;
mod stock;
mod tls;
mod unknown;
mod visitors;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use super::builder::Builder;
use super::setting::{Setting, as_flag};
use super::settings;
use super::syntax::Line;
use crate::route::profile::Overrides;

pub(super) use unknown::explain_unknown;

pub(super) const GROUPS: &[(&str, &[Directive])] = &[
    ("Reading the file", server::READING),
    ("Sections", sections::DIRECTIVES),
    ("Conditions", conditions::DIRECTIVES),
    ("The server and its hosts", server::DIRECTIVES),
    ("The client's address", visitors::DIRECTIVES),
    ("Limits on requests", limits::DIRECTIVES),
    ("TLS", tls::DIRECTIVES),
    ("Caching", caching::DIRECTIVES),
    ("Proxying", proxy::DIRECTIVES),
    ("Pools of origins", balancers::DIRECTIVES),
    ("Local files and redirects", files::DIRECTIVES),
    ("Errors, listings and variants", pages::DIRECTIVES),
    ("Handlers", handlers::DIRECTIVES),
    ("Expiry", expires::DIRECTIVES),
    ("Headers and variables", headers::DIRECTIVES),
    ("Access", access::DIRECTIVES),
    ("Logins", logins::DIRECTIVES),
    ("Filters", filters::DIRECTIVES),
    ("Rewriting", rewrite::DIRECTIVES),
    ("Forward proxy", forwarding::DIRECTIVES),
    ("Other proxies", remotes::DIRECTIVES),
    ("Access logs", logs::DIRECTIVES),
    ("Others", stock::DIRECTIVES),
];

type Outcome = Result<(), String>;

/// Where a directive may stand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Context {
    /// Outside all sections.
    Server,
    /// Also in a `<VirtualHost>`.
    Host,
    /// Also in the other sections.
    Path,
    /// Also in a `.htaccess` file that may hold this class.
    Anywhere(Overrides),
    /// Only in those other sections and files.
    Section(Overrides),
}

#[derive(Clone, Copy)]
pub(super) enum Action {
    Read(fn(&mut Builder, &[String]) -> Outcome),
    Section(fn(&mut Builder, &[String], Vec<Line>) -> Outcome),
    /// `syntax` has dealt with it.
    WhileReading,
}

pub(super) struct Directive {
    /// A section's begins with `<`.
    pub(super) name: &'static str,
    /// Words in brackets are optional, and `...` repeats.
    pub(super) usage: &'static str,
    pub(super) context: Context,
    #[cfg_attr(not(test), expect(dead_code, reason = "the reference page is made by a test"))]
    pub(super) help: &'static str,
    pub(super) action: Action,
}

impl Directive {
    pub(super) fn arity(&self) -> RangeInclusive<usize> {
        let words = || self.usage.split_whitespace();
        let most = if self.usage.contains("...") { usize::MAX } else { words().count() };
        words().filter(|word| is_required(word)).count()..=most
    }
}

/// Whether any of a word lies outside brackets, as in `[ADDRESS:]PORT`.
fn is_required(word: &str) -> bool {
    let mut depth = 0;
    word.chars().any(|letter| {
        depth += i32::from(letter == '[') - i32::from(letter == ']');
        depth == 0 && letter.is_alphanumeric()
    })
}

const fn directive(
    name: &'static str,
    usage: &'static str,
    context: Context,
    help: &'static str,
    read: fn(&mut Builder, &[String]) -> Outcome,
) -> Directive {
    Directive { name, usage, context, help, action: Action::Read(read) }
}

const fn section(
    name: &'static str,
    usage: &'static str,
    context: Context,
    help: &'static str,
    read: fn(&mut Builder, &[String], Vec<Line>) -> Outcome,
) -> Directive {
    Directive { name, usage, context, help, action: Action::Section(read) }
}

#[derive(Clone, Copy)]
pub(super) enum Known {
    Directive(&'static Directive),
    Setting(&'static Setting),
    /// With the reason.
    Skipped(&'static str, &'static str),
}

fn directives() -> impl Iterator<Item = &'static Directive> {
    GROUPS.iter().flat_map(|(_, directives)| *directives)
}

/// A directive in the table outranks a setting of the same name, whose flag has another syntax.
fn all() -> impl Iterator<Item = (&'static str, Known)> {
    let skipped = skipped::SKIPPED.iter().flat_map(|(reason, names)| {
        names.split_whitespace().map(|name| (name, Known::Skipped(name, reason)))
    });
    let settings = settings().filter_map(|setting| Some((setting.directive?, Known::Setting(setting))));
    skipped.chain(settings).chain(directives().map(|directive| (directive.name, Known::Directive(directive))))
}

pub(super) fn find(name: &str) -> Option<Known> {
    static BY_NAME: LazyLock<HashMap<String, Known>> =
        LazyLock::new(|| all().map(|(name, known)| (name.to_ascii_lowercase(), known)).collect());
    BY_NAME.get(&name.to_ascii_lowercase()).copied()
}

/// Whether the site is the same with and without this line.
pub(super) fn does_nothing(line: &Line) -> bool {
    match find(&line.name) {
        Some(Known::Skipped(name, _)) => skipped::is_harmless(name, &line.words),
        Some(_) => false,
        None => skipped::has_usual_value(&line.name, &line.words),
    }
}

/// Lets a directive with a syntax of its own end in the setting that has its name.
fn as_setting(builder: &mut Builder, name: &str, words: &[String]) -> Outcome {
    let setting = settings().find(|setting| setting.directive == Some(name));
    setting.map_or(Ok(()), |setting| builder.read_setting(setting, words))
}

/// A name as messages show it.
pub(super) fn title(name: &str) -> String {
    let shown: String = name.chars().take(64).collect();
    if name.starts_with('<') { shown + ">" } else { shown }
}

/// A directive that has no setting still has a flag, made from its name.
pub struct DirectiveFlag {
    pub names: Vec<String>,
    pub(super) directive: &'static str,
    pub(super) takes_one_word: bool,
    pub is_switch: bool,
}

pub fn directive_flags() -> Vec<DirectiveFlag> {
    let is_taken = |name: &String| {
        settings().any(|setting| setting.flag == name || setting.alias().as_ref() == Some(name))
    };
    let flag = |directive: &'static Directive| {
        let whole = as_flag(directive.name);
        let short = whole.strip_prefix("cache-").map(String::from).filter(|short| !is_taken(short));
        let is_usable =
            matches!(directive.action, Action::Read(_)) && !matches!(directive.context, Context::Section(_));
        (is_usable && !is_taken(&whole)).then(|| DirectiveFlag {
            names: std::iter::once(whole).chain(short).collect(),
            directive: directive.name,
            takes_one_word: *directive.arity().end() == 1,
            is_switch: directive.usage == "On|Off",
        })
    };
    directives().filter_map(flag).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Config, Flags};

    fn errors(text: &str) -> String {
        let errors = Config::load(&Flags::of([("directive", text)])).err().unwrap_or_default().errors;
        errors.iter().map(|error| format!("{error}\n")).collect()
    }

    #[test]
    fn a_word_with_an_optional_part_is_required() {
        for (line, usage) in [
            ("Listen", "[ADDRESS:]PORT"),
            ("ServerName", "[SCHEME://]NAME[:PORT]"),
            ("RewriteCond a", "TEXT [!]TEST"),
        ] {
            assert!(errors(line).contains(&format!("expected {usage}")), "{}", errors(line));
        }
    }

    #[test]
    fn every_directive_survives_too_few_and_odd_words_in_every_place() {
        let odd = [
            "\"\"",
            "\u{e9}",
            "/",
            "~",
            "!",
            "-",
            "not",
            "always",
            "from",
            "301",
            "balancer://a",
            "http://a",
        ];
        let places = ["", "VirtualHost *", "Location /", "Directory /a", "Proxy balancer://a"];
        let within = |section: &str, words: &str, lines: &str| match section.split(' ').next() {
            Some("") | None => lines.to_owned(),
            Some(name) => format!("<{section} {words}>\n{lines}</{name}>\n"),
        };
        let read = all().filter(|(_, known)| {
            !matches!(
                known,
                Known::Skipped(..) | Known::Directive(Directive { action: Action::WhileReading, .. })
            )
        });
        // These would read the folders that the words name.
        let names: Vec<_> = read
            .map(|(name, _)| name)
            .filter(|name| !["CacheFile", "MMapFile", "AllowOverride"].contains(name))
            .collect();
        for (word, count) in odd.into_iter().flat_map(|word| (0..4).map(move |count| (word, count))) {
            let words = vec![word; count].join(" ");
            let line = |name: &&str| match name.strip_prefix('<') {
                Some(section) => within(section, &words, ""),
                None => format!("{name} {words}\n"),
            };
            let lines: String = names.iter().map(line).collect();
            let found = errors(&places.map(|place| within(place, "", &lines)).concat());
            assert!(found.contains("RewriteEngine"), "{words}: {found}");
        }
    }
}
