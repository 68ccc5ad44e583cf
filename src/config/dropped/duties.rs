//! Which of httpd's directives guard or handle requests, and which requests.

use std::path::Path;

use crate::config::directives::sections::url_prefix;
use crate::config::syntax::Line;
use crate::config::values;
use crate::route::Matcher;
use crate::route::guard::Methods;
use crate::route::pattern::Pattern;
use crate::route::withheld::{Duty, Gap, Reach};

/// These guard their section, unless their value is one of [`OFF`].
const GUARDS: &str = "SSLVerifyClient SSLRequire SSLRequireSSL GnuTLSClientVerify NSSVerifyClient NSSRequire \
    NSSRequireSSL ShibRequireSession MellonEnable MellonRequire CosignProtected PerlAccessHandler \
    PerlAuthenHandler PerlAuthzHandler PythonAccessHandler PythonAuthenHandler PythonAuthzHandler \
    LuaHookAccessChecker LuaHookAuthChecker LuaHookCheckUserID WSGIAccessScript FcgidAccessChecker \
    FcgidAuthenticator FcgidAuthorizer FastCgiAccessChecker FastCgiAuthenticator FastCgiAuthorizer";
const OFF: &str = "off none ignore optional optional_no_ca request info";
/// These handlers send a file as it is.
const PLAIN_HANDLERS: &str = "none default-handler type-map";
const REFUSING_STATUSES: &str = "401 403 404 410 451 gone";

/// A directive among those of its block.
#[derive(Clone, Copy)]
pub(super) struct Dropped<'a> {
    pub(super) line: &'a Line,
    pub(super) siblings: &'a [Line],
    pub(super) is_in_section: bool,
    /// Those of the `<Limit>` around it.
    pub(super) methods: &'a Methods,
    pub(super) server_root: &'a Path,
}

/// With the requests that it covers, in words. Those are empty for all of a host or section.
pub(super) struct Described {
    pub(super) gap: Gap,
    pub(super) requests: String,
}

impl Dropped<'_> {
    /// What would be left open without it.
    pub(super) fn gaps(self) -> Vec<Described> {
        let name = self.line.name.to_ascii_lowercase();
        let words: Vec<_> = self.line.words.iter().map(String::as_str).collect();
        let mut gaps = self.guarded(&name, &words);
        gaps.extend(self.handled(&name, &words));
        gaps
    }

    fn guarded(self, name: &str, words: &[&str]) -> Vec<Described> {
        let has_sibling = |test: fn(&Line) -> bool| self.siblings.iter().any(test);
        match (name, words) {
            ("require", _) if says(self.line, "Require all granted") => vec![],
            ("require" | "<requirenone", _) => vec![self.rule(Duty::Requirement)],
            ("deny", _) => vec![self.rule(Duty::Lists)],
            ("order" | "satisfy", [choice, ..]) => {
                let is_strict = !is_among("deny,allow any", choice);
                let admits_all = has_sibling(|line| says(line, "Allow from all"));
                (is_strict && !admits_all).then(|| self.rule(Duty::Lists)).into_iter().collect()
            }
            ("authtype", [kind, ..]) if is_among("none", kind) => vec![],
            // The rules beside it say which methods need the login.
            ("authtype", _) if has_sibling(|line| is_among("<Limit <LimitExcept", &line.name)) => {
                vec![login()]
            }
            ("authtype", _) => vec![self.rule(Duty::Requirement), login()],
            ("authbasicprovider" | "authdigestprovider" | "authformprovider", _) => vec![login()],
            ("allowmethods", [first, ..]) if !is_among("reset", first) => {
                vec![for_methods(Duty::Guard, Methods { names: self.line.words.clone(), is_only: false })]
            }
            ("authtokenprefix", [path]) => vec![by_prefix(Duty::Guard, Reach::Url, path)],
            ("redirect" | "redirectmatch", [status, rest @ ..]) if is_among(REFUSING_STATUSES, status) => {
                vec![match rest {
                    [regex, ..] if name == "redirectmatch" => by_regex(Duty::Guard, Reach::Url, regex),
                    [path, ..] => by_prefix(Duty::Guard, Reach::Url, path),
                    [] => whole(Duty::Guard),
                }]
            }
            ("rewriterule", [regex, _, flags, ..]) => {
                let duty = flags.trim_matches(['[', ']']).split(',').find_map(duty_of_flag);
                // In a section it matches only a part of the path.
                let is_for_whole_path = !self.is_in_section && !regex.starts_with('!');
                let gap = |duty| match is_for_whole_path {
                    true => by_regex(duty, Reach::Url, &format!("(?i){regex}")),
                    false => whole(duty),
                };
                duty.map(gap).into_iter().collect()
            }
            // Reading leaves one in place only if it failed, and then the files could hold anything.
            ("include" | "includeoptional", _) => vec![whole(Duty::Guard)],
            (_, [value, ..]) if is_among(OFF, value) => vec![],
            _ if is_among(GUARDS, name) => vec![whole(Duty::Guard)],
            _ => vec![],
        }
    }

    fn handled(self, name: &str, words: &[&str]) -> Vec<Described> {
        let duty = Duty::Handler;
        match (name, words) {
            ("sethandler" | "addhandler", [handler, ..]) if is_among(PLAIN_HANDLERS, handler) => vec![],
            ("sethandler", _) => vec![whole(duty)],
            ("forcetype", [media_type]) if names_handler(media_type) => vec![whole(duty)],
            ("dav", [provider]) if !is_among("on off filesystem", provider) => vec![whole(duty)],
            ("addhandler", [_, extensions @ ..]) => vec![by_extensions(extensions)],
            ("addtype", [media_type, extensions @ ..]) if self.is_run(media_type) => {
                vec![by_extensions(extensions)]
            }
            ("fcgidwrapper" | "fcgiwrapper", [_, suffix, ..]) if suffix.starts_with('.') => {
                vec![by_extensions(&[suffix])]
            }
            // With a handler's name instead, the directive that gives files that handler counts.
            ("action", [media_type, ..]) if media_type.contains('/') => {
                let reach = Reach::MediaType((*media_type).into());
                vec![described(duty, reach, format!("files of type {media_type}"))]
            }
            ("scriptalias" | "wsgiscriptalias", [path, file, ..]) => {
                vec![by_prefix(duty, Reach::UnaliasedUrl, path), self.below(file)]
            }
            ("scriptalias", [file]) => vec![whole(duty), self.below(file)],
            ("scriptaliasmatch" | "wsgiscriptaliasmatch", [regex, ..]) => {
                vec![by_regex(duty, Reach::UnaliasedUrl, regex)]
            }
            ("fastcgiserver" | "fastcgiexternalserver", [file, ..]) => vec![self.below(file)],
            ("proxypass" | "proxypassmatch", _) if words.contains(&"!") => vec![],
            ("proxypass" | "proxypassmatch" | "jkmount", _) if self.is_in_section => vec![whole(duty)],
            ("proxypass", ["~", regex, ..]) | ("proxypassmatch" | "luamaphandler", [regex, ..]) => {
                vec![by_regex(duty, Reach::Url, regex)]
            }
            ("proxypass" | "scgimount", [path, ..]) => vec![by_prefix(duty, Reach::Url, path)],
            ("jkmount", [paths, ..]) => {
                // `/app|/*` stands for `/app` and `/app/*`.
                let start = paths.split('|').next().unwrap_or_default();
                let ending = if start == *paths { "$" } else { "(?:/|$)" };
                let matcher = Pattern::wildcards(start, ".", ending).map(Matcher::Pattern);
                vec![by_url(duty, Reach::Url, matcher, (*paths).into())]
            }
            _ => vec![],
        }
    }

    /// Outside a section, every section's own rules would replace it.
    fn rule(self, duty: Duty) -> Described {
        for_methods(if self.is_in_section { duty } else { Duty::Guard }, self.methods.clone())
    }

    fn is_run(self, media_type: &str) -> bool {
        let acts_on_it = |line: &Line| {
            is_among("Action", &line.name) && line.words.first().is_some_and(|own| is_among(own, media_type))
        };
        names_handler(media_type) || self.siblings.iter().any(acts_on_it)
    }

    /// Other URLs can lead to the same scripts.
    fn below(self, file: &str) -> Described {
        let path = values::plain_path(&self.server_root.join(file));
        described(Duty::Handler, Reach::Below(path.clone()), format!("the files at {path}"))
    }
}

fn is_among(list: &str, word: &str) -> bool {
    list.split(' ').any(|known| known.eq_ignore_ascii_case(word))
}

fn says(line: &Line, text: &str) -> bool {
    line.to_string().eq_ignore_ascii_case(text)
}

/// httpd takes a file's type for its handler, if it has no other.
fn names_handler(media_type: &str) -> bool {
    let lower = media_type.to_ascii_lowercase();
    let is_no_type = !lower.contains('/') && lower != "none";
    is_no_type || ["x-httpd-", "php", "cgi", "server-parsed"].iter().any(|part| lower.contains(part))
}

fn duty_of_flag(flag: &str) -> Option<Duty> {
    let (name, value) = flag.split_once('=').unwrap_or((flag, ""));
    let has_refusing_status = is_among("R redirect", name) && is_among(REFUSING_STATUSES, value);
    let has_running_type = is_among("T type", name) && names_handler(value);
    if has_refusing_status || is_among("F forbidden G gone", name) {
        Some(Duty::Guard)
    } else {
        (has_running_type || is_among("H handler P proxy", name)).then_some(Duty::Handler)
    }
}

fn described(duty: Duty, reach: Reach, requests: String) -> Described {
    Described { gap: Gap { duty, reach, methods: Methods::default() }, requests }
}

pub(super) fn whole(duty: Duty) -> Described {
    described(duty, Reach::All, String::new())
}

fn login() -> Described {
    described(Duty::Login, Reach::All, "what needs a login".into())
}

fn for_methods(duty: Duty, methods: Methods) -> Described {
    let requests = match (methods.names.join(" "), methods.is_only) {
        (names, _) if names.is_empty() => names,
        (names, true) => format!("the methods {names}"),
        (names, false) => format!("all methods but {names}"),
    };
    Described { gap: Gap { duty, reach: Reach::All, methods }, requests }
}

fn by_extensions(extensions: &[&str]) -> Described {
    let extensions: Vec<_> = extensions.iter().map(|text| text.trim_start_matches('.').to_owned()).collect();
    let requests = format!("*.{}", extensions.join(" *."));
    described(Duty::Handler, Reach::Extensions(extensions), requests)
}

fn by_prefix(duty: Duty, reach: fn(Matcher) -> Reach, path: &str) -> Described {
    by_url(duty, reach, url_prefix(path).map(Matcher::Prefix), path.into())
}

fn by_regex(duty: Duty, reach: fn(Matcher) -> Reach, regex: &str) -> Described {
    by_url(duty, reach, Pattern::new(regex, false).map(Matcher::Pattern), format!("paths that match {regex}"))
}

/// If it is not clear which paths are meant, all are.
fn by_url(
    duty: Duty,
    reach: fn(Matcher) -> Reach,
    matcher: Result<Matcher, String>,
    requests: String,
) -> Described {
    match matcher {
        Ok(matcher) if !requests.contains("${") => described(duty, reach(matcher), requests),
        _ => whole(duty),
    }
}
