//! What the configuration does with one URL, for people.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::setting::Scope;
use super::{Config, settings};
use crate::http::RequestHead;
use crate::http::uri::{Site, Target};
use crate::policy::key::KeyBuilder;
use crate::policy::screening::Screening;
use crate::policy::{Presented, REASONS, Refusal, Rules};
use crate::route::{Arrival, Change, Citation, Destination, Route, Router};

/// A plain GET of a URL from this machine, and its route.
pub struct Trial {
    head: RequestHead,
    bytes: Vec<u8>,
    local: SocketAddr,
    router: Router,
    pub route: Route,
    forbids_storing: bool,
    bypass: Option<Refusal>,
}

impl Trial {
    /// `url` may be a path alone. It arrives at the address with its port, or else at the first.
    pub fn new(config: &Arc<Config>, url: &str, addresses: &[SocketAddr]) -> Result<Self, String> {
        let (first, main) = (addresses[0], config.hosts.main().server_name.as_ref());
        let url = match url.split('#').next().unwrap_or_default() {
            path if path.starts_with('/') => match main {
                Some(name) => format!("http://{}:{}{path}", name.host, first.port()),
                None if first.ip().is_unspecified() => format!("http://localhost:{}{path}", first.port()),
                None => format!("http://{first}{path}"),
            },
            url => url.to_owned(),
        };
        let invalid = || format!("{url:?} is not a URL such as http://example.com/page");
        let (site, _) =
            Site::split(url.as_bytes()).filter(|_| !url.contains(char::is_whitespace)).ok_or_else(invalid)?;
        let (mut head, bytes) =
            (RequestHead::default(), format!("GET {url} HTTP/1.1\r\nHost: -\r\n\r\n").into_bytes());
        head.parse(&bytes).ok().flatten().ok_or_else(invalid)?;

        let mut local =
            addresses.iter().copied().find(|address| address.port() == site.port()).unwrap_or(first);
        if let Ok(ip) = String::from_utf8_lossy(site.authority.host).trim_matches(['[', ']']).parse() {
            local.set_ip(ip);
        }
        let mut router = Router::default();
        let mut route = Route::default();
        let presented = Presented::new(head.over(&bytes), site, Ipv4Addr::LOCALHOST.into(), false);
        let arrival = Arrival {
            presented: &presented,
            local,
            visitor: Some(presented.client),
            file: None,
            lineage: None,
            tls: None,
        };
        router.route(&config.hosts, arrival, &mut route);
        let forbids_storing = route.forbids_storing(arrival);
        let mut screening = Screening::default();
        screening.examine(presented.request, &route.profile.rules.screen, true, |_| {});
        Ok(Self { head, bytes, local, router, route, forbids_storing, bypass: screening.bypass })
    }

    fn url(&self) -> &[u8] {
        self.bytes.split(|&byte| byte == b' ').nth(1).unwrap_or_default()
    }

    pub fn key(&self) -> Vec<u8> {
        self.key_by(&self.route.profile.rules)
    }

    /// With the path and the query as they were written.
    pub fn verbatim_key(&self) -> Vec<u8> {
        self.key_by(&Rules { key_base: self.route.profile.rules.key_base.clone(), ..Rules::default() })
    }

    pub fn key_by(&self, rules: &Rules) -> Vec<u8> {
        let Some((site, _)) = Site::split(self.url()) else { return Vec::new() };
        let target = self.head.over(&self.bytes).target();
        KeyBuilder::default().build(self.route.profile.keyed_site(site), target, rules).to_vec()
    }

    /// The host, the sections, the destination, and whether it is cached.
    pub fn summary(&self, config: &Config) -> Vec<(&'static str, String)> {
        let (hosts, Route { profile, target, .. }) = (&config.hosts, &self.route);
        let located = |line: &Citation| format!("{line} at {}", line.place);
        let host = hosts.all[self.router.host].line.as_ref().map_or("the main server".into(), located);
        let mut rows = vec![("URL", shown(self.url())), ("Host", format!("{host}, on {}", self.local))];
        rows.extend(
            self.router.ranks.iter().map(|rank| ("Section", located(&hosts.sections[rank.index()].line))),
        );

        let mut sent = target.clone();
        if sent.is_empty() {
            self.head.over(&self.bytes).target().write(&mut sent);
        }
        if profile.outcome.refusal.or(self.bypass).is_none()
            && matches!(self.route.destination, Destination::Origin(_))
        {
            profile.rules.screen.write_untracked(Target::parse(&std::mem::take(&mut sent)), &mut sent);
        }
        rows.push(match self.route.destination {
            Destination::Origin(upstream) => {
                ("Origin", format!("{}{}", config.upstreams[upstream].name, shown(&sent)))
            }
            Destination::Forward { .. } => ("Origin", "the site in the URL, as a forward proxy".into()),
            Destination::File(_) => ("File", String::from_utf8_lossy(target).escape_debug().to_string()),
            Destination::Redirect { status, .. } => ("Redirect", format!("{status} {}", shown(target))),
            Destination::Internal => ("Rewritten", format!("to {}, which is routed anew", shown(target))),
            Destination::Status => ("Handler", "server-status".into()),
            Destination::Rejected(rejection) => {
                ("Refused", format!("{} {}", rejection.answer().0, rejection.answer().1))
            }
        });
        if profile.outcome.is_protected {
            rows.push(("Access", "checked on every request".into()));
        }
        if let Destination::Origin(_) | Destination::Forward { .. } | Destination::File(_) =
            self.route.destination
        {
            let has_disk = profile.outcome.uses_disk && config.cache_directory.is_some();
            let cached = match profile.outcome.refusal {
                Some(refusal) => {
                    &format!("no, as {}: {}", REASONS[refusal.number()].2, REASONS[refusal.number()].3)
                }
                None if let Some(refusal) = self.bypass => &format!("no, as {}", REASONS[refusal.number()].2),
                None if self.forbids_storing => "no, as the no-cache variable is set",
                None if has_disk && !matches!(self.route.destination, Destination::File(_)) => {
                    "in memory and on disk"
                }
                None => "in memory",
            };
            rows.extend(
                hosts.all[self.router.host].scope.rules_for(&self.route.path).map(|rule| ("Rule", rule)),
            );
            rows.extend([("Caching", cached.into()), ("Key", shown(&self.key()))]);
        }
        rows
    }

    /// The summary, and then every directive that bears on the URL, in the order of merging.
    pub fn describe(&self, config: &Config) -> String {
        let hosts = &config.hosts;
        let own = hosts.all.iter().enumerate().filter(|(number, _)| [0, self.router.host].contains(number));
        let in_sections = self.router.ranks.iter().flat_map(|rank| &hosts.sections[rank.index()].changes);
        let of_preset =
            hosts.all[self.router.host].application.iter().flat_map(|application| &application.changes);
        let mut changes: Vec<&Change> = of_preset
            .chain(own.flat_map(|(_, host)| &host.changes))
            .chain(in_sections)
            .chain(&hosts.flags)
            .collect();

        let mut text = table(&self.summary(config)) + "\nSettings\n";
        let mut row = |line: String, place: String| _ = writeln!(text, "  {line:<56} # {place}");
        for setting in settings().filter(|setting| matches!(setting.kind, Scope::Path(_))) {
            let name = setting.directive.unwrap_or(setting.flag);
            let given: Vec<_> =
                changes.extract_if(.., |change| change.line.name.eq_ignore_ascii_case(name)).collect();
            // A list grows within one scope, so only a single value can be shown alone.
            let outdated =
                if setting.form() == super::Form::List { 0 } else { given.len().saturating_sub(1) };
            for Change { line, .. } in &given[outdated..] {
                row(format!("{name} {}", line.words.join(" ")), line.place.to_string());
            }
            if let Some(default) = setting.default.filter(|_| given.is_empty()) {
                row(format!("{name} {default}"), "default".into());
            }
        }
        // A dropped block makes a change for each gap that it leaves.
        changes.dedup_by(|next, kept| Arc::ptr_eq(&next.line, &kept.line));
        changes.iter().for_each(|change| row(change.line.to_string(), change.line.place.to_string()));
        text
    }
}

pub fn table(rows: &[(&str, String)]) -> String {
    rows.iter().map(|(label, value)| format!("{label:<9} {value}\n")).collect()
}

/// Safe for a terminal, and fit to be pasted into a purge.
fn shown(url: &[u8]) -> String {
    String::from_utf8_lossy(url).replace(char::is_control, "\u{fffd}")
}
