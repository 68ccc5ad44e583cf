//! Where a request leads, and the sections on the way there.

use std::rc::Rc;

use super::facts::Facts;
use super::lineage::Descent;
use super::mapping::{Asked, Proxied, Surroundings};
use super::pattern::TooComplex;
use super::probes::FileTest;
use super::rewriting::{Effect, Rewriter, Run};
use super::{Arrival, Destination, Host, Hosts, Rank, Rejection, Route, Router, path, sections};
use crate::http::Method;
use crate::http::uri::{self, Authority, Site, Target};
use crate::policy::Presented;

/// The site that a request asks a forward proxy for, unless it is this server by its own name.
pub(super) fn forwarded_site<'a>(host: &Host, arrival: Arrival<'a>) -> Option<Site<'a>> {
    let request = arrival.presented.request;
    let site = request.named_site().filter(|_| host.forwarding.is_on())?;
    let own = host.profile.server_name.as_ref();
    let mut names = own.iter().map(|own| &own.host).chain(&host.aliases);
    let is_own = (site.port() == arrival.local.port()
        || own.is_some_and(|own| own.port == Some(site.port())))
        && names.any(|name| name.as_bytes().eq_ignore_ascii_case(site.authority.host));
    (!is_own || request.head.method == Method::Connect).then_some(site)
}

impl Router {
    /// As in httpd, only `<Proxy>` sections apply.
    pub(super) fn map_forwarded(
        &mut self,
        hosts: &Hosts,
        site: Site<'_>,
        arrival: Arrival<'_>,
        route: &mut Route,
    ) -> Result<Destination, Rejection> {
        let Self { ranks, scratch: [url, _], rewriter, .. } = self;
        let host = &hosts.all[self.host];
        let request = arrival.presented.request;
        let is_tunnel = request.head.method == Method::Connect;
        uri::normalise_path(request.target().path, &mut route.path);
        // Sections see each name in one spelling.
        let name = site.authority.host.strip_suffix(b".").unwrap_or(site.authority.host);
        if name.contains(&b'%') || name.ends_with(b".") {
            return Err(Rejection::BadPath);
        }
        url.clear();
        if is_tunnel {
            url.extend(name.iter().map(u8::to_ascii_lowercase).chain([b':']));
            crate::http::write::decimal(url, site.port());
        } else {
            Site { authority: Authority { host: name, ..site.authority }, ..site }.write(url);
            url.extend_from_slice(&route.path);
        }
        [0, self.host].iter().try_for_each(|&owner| hosts.all[owner].sections.proxies.find(url, ranks))?;
        if host.rewrites.is_active()
            && let Some(answer) =
                answer(rewrite(rewriter, host, arrival, Some(url), route)?, &rewriter.target, false, route)
        {
            return Ok(answer);
        }
        if is_tunnel && !host.forwarding.allows_tunnel_to(site.port()) {
            return Err(Rejection::Port);
        }
        Ok(Destination::Forward { allows_private: host.forwarding.allows_private(site) })
    }

    pub(super) fn map(
        &mut self,
        hosts: &Hosts,
        arrival: Arrival<'_>,
        route: &mut Route,
    ) -> Result<Destination, Rejection> {
        let Self { ranks, scratch: [escaped, scratch], rewriter, first_path, .. } = self;
        let request = arrival.presented.request;
        let host = &hosts.all[self.host];
        let mut target = request.target();
        target.path.clone_into(&mut route.path);
        let is_plain = path::is_plain(target.path);
        let allows_slashes = host.profile.allows_encoded_slashes;
        match hosts.default_upstream {
            _ if request.head.method == Method::Connect => return Err(Rejection::Connect),
            Some(upstream) if host.is_transparent || target.path == b"*" => {
                if !is_plain {
                    uri::normalise_path(target.path, &mut route.path);
                }
                return Ok(Destination::Origin(upstream));
            }
            _ if target.path == b"*" => return Err(Rejection::AboutServer),
            _ if is_plain && memchr::memchr(b'\\', target.path).is_none() => target.path.clone_into(escaped),
            _ => path::read(target.path, allows_slashes, escaped, &mut route.path)?,
        }

        let effect = match (host.rewrites.is_active() && arrival.file.is_none())
            .then(|| rewrite(rewriter, host, arrival, None, route))
        {
            Some(Ok(Effect::File)) if host.document_root.is_none() => Effect::PassThrough,
            effect => effect.unwrap_or(Ok(Effect::Nothing))?,
        };
        if effect == Effect::PassThrough && rewriter.target.starts_with(b"/") {
            target = Target::parse(&rewriter.target);
            first_path.clone_from(&route.path);
            path::read(target.path, allows_slashes, escaped, &mut route.path)?;
        }
        let owners = [&hosts.all[0].sections, &host.sections];
        let owners = &owners[..=usize::from(self.host > 0)];
        owners.iter().try_for_each(|sections| sections.locations.find(&route.path, ranks))?;
        if let Some(answer) = answer(effect, &rewriter.target, false, route) {
            return Ok(answer);
        }

        let (asked, out) = (Asked { target, escaped, decoded: &route.path }, &mut route.target);
        let mapped = match effect {
            _ if let Some(file) = arrival.file => {
                out.extend_from_slice(&file.path);
                scratch.clear();
                uri::encode_path(&file.path, scratch);
                route.audience.share(scratch);
                Mapped::File(file.root_length)
            }
            Effect::Proxy { upstream, is_websocket } => {
                out.extend_from_slice(&rewriter.target);
                Mapped::Origin { upstream, is_websocket }
            }
            Effect::File => {
                path::read(Target::parse(&rewriter.target).path, false, escaped, scratch)?;
                Mapped::File(below_root(host, scratch, out).ok_or(Rejection::NotFound)?)
            }
            Effect::OwnPath(root_length) => {
                path::read(Target::parse(&rewriter.target).path, false, escaped, out)?;
                Mapped::File(root_length.min(out.len()))
            }
            _ if host.forwarding.reads_variables => {
                let facts =
                    Facts::new(arrival, &route.path, &route.variables, &host.profile, &route.audience);
                let around =
                    Surroundings { audience: &route.audience, facts: Some(&facts), profile: &host.profile };
                let mapped = by_rules(hosts, host, ranks, asked, around, out, scratch);
                route.variables.forget_setters();
                mapped?
            }
            _ => {
                let around = Surroundings { audience: &route.audience, facts: None, profile: &host.profile };
                by_rules(hosts, host, ranks, asked, around, out, scratch)?
            }
        };
        match mapped {
            Mapped::Redirect(status) => Ok(Destination::Redirect { status, is_guarded: false }),
            Mapped::File(root_length) => {
                find_file_sections(hosts, host, owners, out, ranks)?;
                Ok(Destination::File(root_length))
            }
            Mapped::Origin { upstream, is_websocket } => {
                if owners.iter().any(|sections| !sections.proxies.is_empty()) {
                    hosts.upstream_names[upstream].as_bytes().clone_into(scratch);
                    scratch.extend(uri::decoded(Target::parse(out).path));
                    if is_websocket && scratch.starts_with(b"http") {
                        scratch.splice(..4, *b"ws");
                    }
                    owners.iter().try_for_each(|sections| sections.proxies.find(scratch, ranks))?;
                }
                Ok(Destination::Origin(upstream))
            }
        }
    }

    /// Where the rules of a section send a request instead, if anywhere.
    pub(super) fn rewrite_in_section(
        &mut self,
        hosts: &Hosts,
        arrival: Arrival<'_>,
        route: &mut Route,
    ) -> Result<Option<Destination>, Rejection> {
        let Self { scratch: [first, _], rewriter, .. } = self;
        let profile = Rc::clone(&route.profile);
        let rewrites = &profile.rewrites;
        first.clear();
        match route.destination {
            Destination::File(_) if arrival.file.is_none() => first.extend_from_slice(&route.target),
            Destination::Origin(upstream) => {
                first.extend(b"proxy:".iter().chain(hosts.upstream_names[upstream].as_bytes()));
                first.extend(uri::decoded(Target::parse(&route.target).path));
            }
            Destination::Rejected(Rejection::NotFound) => first.extend_from_slice(&route.path),
            _ => return Ok(None),
        }
        // The section's own directory is left to get its slash, and a missing index to give way to the next.
        let lacks_slash = rewrites
            .prefix
            .as_deref()
            .is_some_and(|prefix| prefix.as_bytes().strip_suffix(b"/") == Some(first));
        let is_missing_index = || {
            arrival.lineage.is_some_and(|lineage| lineage.descent == Descent::Index)
                && matches!(route.destination, Destination::File(_))
                && !FileTest::File.passes(route.facts(arrival).file_status(first))
        };
        if (lacks_slash && !rewrites.options.is_some_and(|options| options.allows_no_slash))
            || is_missing_index()
        {
            return Ok(None);
        }
        rewriter.subject.clone_from(first);
        let run = Run {
            rewrites,
            maps: &hosts.all[self.host].maps,
            profile: &profile,
            arrival,
            is_in_section: true,
        };
        let destination = match rewriter.apply(run, route)? {
            Effect::Proxy { upstream, .. } => Destination::Origin(upstream),
            Effect::File | Effect::PassThrough if rewriter.subject != *first => Destination::Internal,
            effect => return Ok(answer(effect, &rewriter.target, true, route)),
        };
        route.target.clone_from(&rewriter.target);
        Ok(Some(destination))
    }
}

/// Applies a host's own rules to the path, or to a forward proxy's URL.
fn rewrite(
    rewriter: &mut Rewriter,
    host: &Host,
    arrival: Arrival<'_>,
    url: Option<&[u8]>,
    route: &mut Route,
) -> Result<Effect, Rejection> {
    url.unwrap_or(&route.path).clone_into(&mut rewriter.subject);
    let run = Run {
        rewrites: &host.rewrites,
        maps: &host.maps,
        profile: &host.profile,
        arrival,
        is_in_section: false,
    };
    let effect = rewriter.apply(run, route);
    route.variables.forget_setters();
    effect
}

/// The answer that a rewrite rule gives by itself.
fn answer(effect: Effect, location: &[u8], is_guarded: bool, route: &mut Route) -> Option<Destination> {
    let (status, location) = match effect {
        Effect::Redirect(status) => (status, location),
        Effect::Status(status) => (status, &[][..]),
        _ => return None,
    };
    location.clone_into(&mut route.target);
    Some(Destination::Redirect { status, is_guarded })
}

enum Mapped {
    Origin {
        upstream: usize,
        is_websocket: bool,
    },
    /// With the length of the root.
    File(usize),
    Redirect(u16),
}

/// `ProxyPass`, `Redirect`, `Alias`, `--origin` and `DocumentRoot`, in that order.
fn by_rules(
    hosts: &Hosts,
    host: &Host,
    ranks: &[Rank],
    asked: Asked<'_>,
    around: Surroundings<'_>,
    out: &mut Vec<u8>,
    scratch: &mut Vec<u8>,
) -> Result<Mapped, Rejection> {
    let in_sections =
        ranks.iter().filter_map(|rank| Some((rank, hosts.sections[rank.index()].proxy.as_ref()?)));
    let innermost = in_sections.max_by_key(|(rank, _)| **rank).map(|(_, rule)| rule);
    let mut default_upstream = hosts.default_upstream;
    let is_excluded = around.facts.is_some_and(|facts| {
        facts.for_decision().has_variable(super::NO_PROXY_VARIABLE, super::variables::Stage::Access)
    });
    if is_excluded {
        around.audience.share(super::NO_PROXY_VARIABLE.as_bytes());
    }
    let (innermost, proxies) = if is_excluded { (None, &[][..]) } else { (innermost, &host.proxies[..]) };
    for rule in innermost.into_iter().chain(proxies) {
        match rule.map(asked, around, out, scratch)? {
            Proxied::NoMatch => continue,
            Proxied::Excluded => default_upstream = None,
            Proxied::To { upstream, is_websocket } => return Ok(Mapped::Origin { upstream, is_websocket }),
        }
        break;
    }
    for redirect in &host.redirects {
        if let Some(status) = redirect.map(asked, out)? {
            return Ok(Mapped::Redirect(status));
        }
    }
    let has_encoded_slash = || asked.escaped.windows(3).any(|escape| escape.eq_ignore_ascii_case(b"%2f"));
    let file = |root_length| {
        if has_encoded_slash() { Err(Rejection::NotFound) } else { Ok(Mapped::File(root_length)) }
    };
    for alias in &host.file_aliases {
        if alias.map(asked.decoded, out)? {
            return file(alias.root().len());
        }
    }
    let Some(upstream) = default_upstream else {
        return file(below_root(host, asked.decoded, out).ok_or(Rejection::NotFound)?);
    };
    Target { path: asked.escaped, ..asked.target }.write(out);
    Ok(Mapped::Origin { upstream, is_websocket: false })
}

/// Returns the length of the root.
fn below_root(host: &Host, path: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let root = host.document_root.as_ref()?;
    out.extend_from_slice(root.as_bytes());
    out.extend_from_slice(path);
    Some(root.len())
}

fn find_file_sections(
    hosts: &Hosts,
    host: &Host,
    owners: &[&sections::Sections],
    file: &[u8],
    ranks: &mut Vec<Rank>,
) -> Result<(), TooComplex> {
    let (name, first_directory) = (&file[memchr::memrchr(b'/', file).map_or(0, |at| at + 1)..], ranks.len());
    owners.iter().try_for_each(|sections| sections.directories.find(file, ranks))?;
    host.access_files.find(file, ranks)?;
    for position in first_directory..ranks.len() {
        sections::find_among(&hosts.sections[ranks[position].index()].files, name, ranks)?;
    }
    owners.iter().try_for_each(|sections| sections.files.find(name, ranks))
}

/// Refuses what the merged settings forbid.
pub(super) fn check(presented: &Presented<'_>, route: &Route) -> Result<Destination, Rejection> {
    let Route { profile, target, destination, .. } = route;
    if presented.request.head.method == Method::Trace && profile.refuses_trace {
        return Err(Rejection::Trace);
    }
    if let Destination::File(root_length) = *destination {
        let is_hidden = |name: &[u8]| {
            name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(b".ht"))
                || profile.files.access_file_names.iter().any(|hidden| hidden.as_bytes() == name)
        };
        let last_name = target.rsplit(|&byte| byte == b'/').take(1);
        if target[root_length..].split(|&byte| byte == b'/').chain(last_name).any(is_hidden) {
            return Err(Rejection::Forbidden);
        }
    }
    Ok(*destination)
}

/// Applies the `Redirect` lines of sections.
pub(super) fn redirect(arrival: Arrival<'_>, route: &mut Route) -> Result<Destination, Rejection> {
    let Route { profile, path, destination, .. } = &*route;
    if matches!(
        destination,
        Destination::Origin(_)
            | Destination::Forward { .. }
            | Destination::File(_)
            | Destination::Redirect { .. }
            | Destination::Rejected(Rejection::NotFound)
    ) {
        let (asked, mut location) =
            (Asked { target: arrival.presented.request.target(), escaped: &[], decoded: path }, Vec::new());
        // Only one that is for all of its section outranks the host's own.
        let has_redirect = matches!(destination, Destination::Redirect { .. });
        for redirect in
            profile.redirects.iter().filter(|redirect| !has_redirect || redirect.matcher.is_none())
        {
            let filled = redirect.filled(route.facts(arrival).for_decision());
            if let Some(status) = filled.as_ref().unwrap_or(redirect).map(asked, &mut location)? {
                route.target = location;
                return Ok(Destination::Redirect { status, is_guarded: true });
            }
        }
    }
    Ok(*destination)
}
