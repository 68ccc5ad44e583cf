//! mod_proxy_balancer. A pool may be used before its members are given, so it is filled in last.

use super::Context::{Host, Path};
use super::{Directive, Outcome, directive};
use crate::config::builder::{Builder, OpenSection};
use crate::config::findings::Place;
use crate::config::upstream::{Member, Tuning, Upstream};
use crate::config::values;
use crate::route::Stage;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive(
        "BalancerMember",
        "[balancer://NAME] URL [PARAMETER]...",
        Path,
        "Add an origin to a pool. In `<Proxy balancer://NAME>` the name is left out",
        |builder, words| {
            let (name, words) = subject(builder, words)?;
            let (url, parameters) = words.split_first().ok_or("expected the origin's URL")?;
            if super::proxy::is_for_program(url) {
                builder.notice("quickhit speaks only HTTP to origins, so this member is left out. A pool without any answers 501");
                builder.pending.balancers.with_programs.push(name);
                return checked(builder, parameters).map(drop);
            }
            let (site, path) = super::proxy::split_url(url);
            let member = Member {
                path: path.trim_end_matches('/').into(),
                ..Member::at(site, Tuning::default(), builder.host)?
            };
            values::target(&format!("/{path}"))?;
            let parameters = checked(builder, parameters)?;
            builder.pending.balancers.members.push((builder.host, name, member, parameters));
            Ok(())
        },
    ),
    directive(
        "ProxySet",
        "[URL] PARAMETER...",
        Path,
        "Parameters for an origin, or for every member of a pool. In `<Proxy URL>` the URL is left out",
        |builder, words| match subject(builder, words) {
            Ok((name, words)) => set(builder, name, words),
            Err(_) => set_for_origin(builder, words),
        },
    ),
    directive(
        "BalancerInherit",
        "On|Off",
        Host,
        "With Off, a virtual host does not have the main server's pools",
        |builder, words| {
            values::switch(&words[0]).map(|on| builder.host().forwarding.inherits_pools = Some(on))
        },
    ),
];

/// Each with the host that gave it, and the pool's name.
#[derive(Default)]
pub(in crate::config) struct Balancers {
    members: Vec<(usize, String, Member, Vec<String>)>,
    parameters: Vec<(usize, String, Vec<String>)>,
    /// For single origins, whichever host gave them.
    own_parameters: Vec<(Member, Vec<String>)>,
    /// The pools that have members which do not speak HTTP.
    with_programs: Vec<String>,
    /// With the upstream that stands for it.
    uses: Vec<(usize, String, usize, Place)>,
}

pub(super) fn name_in(url: &str) -> Option<String> {
    let lower = url.to_ascii_lowercase();
    let name =
        lower.strip_prefix("balancer://")?.split(['/', '$', '?']).next().filter(|name| !name.is_empty())?;
    Some(format!("balancer://{name}"))
}

fn section_url(builder: &Builder) -> Option<&str> {
    match builder.layer.section {
        Some(OpenSection { stage: Stage::Proxy, rank, .. }) => {
            Some(&builder.config.hosts.sections[rank.index()].line.words[0])
        }
        _ => None,
    }
}

fn set_for_origin(builder: &mut Builder, words: &[String]) -> Outcome {
    let (url, words) = match section_url(builder) {
        Some(url) if !words[0].contains("://") => (url.to_owned(), words),
        _ if words[0].contains("://") => (words[0].clone(), &words[1..]),
        _ => return Err("it belongs inside <Proxy URL>, or needs that URL first".into()),
    };
    let parameters = checked(builder, words)?;
    match Member::at(super::proxy::split_url(&url).0, Tuning::default(), builder.host) {
        Ok(member) if !url.contains('*') => {
            builder.pending.balancers.own_parameters.push((member, parameters))
        }
        _ => builder.notice("ProxySet has no effect here, as this is not the URL of one HTTP origin"),
    }
    Ok(())
}

fn subject<'a>(builder: &Builder, words: &'a [String]) -> Result<(String, &'a [String]), String> {
    let of_section = section_url(builder).and_then(name_in);
    let named = name_in(&words[0]).map(|name| (name, &words[1..]));
    named
        .or(of_section.map(|name| (name, words)))
        .ok_or("it belongs inside <Proxy balancer://NAME>, or needs that name first".into())
}

pub(super) fn tune(builder: &mut Builder, tuning: &mut Tuning, parameters: &[String]) -> Outcome {
    for parameter in parameters {
        if let Some(notice) = tuning.set(parameter)? {
            builder.notice(notice);
        }
    }
    Ok(())
}

fn checked(builder: &mut Builder, parameters: &[String]) -> Result<Vec<String>, String> {
    tune(builder, &mut Tuning::default(), parameters).map(|()| parameters.to_vec())
}

pub(super) fn set(builder: &mut Builder, name: String, parameters: &[String]) -> Outcome {
    let parameters = checked(builder, parameters)?;
    builder.pending.balancers.parameters.push((builder.host, name, parameters));
    Ok(())
}

/// Returns the upstream that will be the pool.
pub(super) fn refer_to(builder: &mut Builder, name: String) -> usize {
    let (uses, upstreams) = (&mut builder.pending.balancers.uses, &mut builder.config.upstreams);
    if let Some((.., upstream, _)) =
        uses.iter().find(|(host, known, ..)| *host == builder.host && *known == name)
    {
        return *upstream;
    }
    uses.push((builder.host, name.clone(), upstreams.len(), builder.line.place.clone()));
    upstreams.push(Upstream { name, ..Upstream::default() });
    upstreams.len() - 1
}

pub(in crate::config) fn resolve(builder: &mut Builder) {
    let Balancers { members, parameters, own_parameters, with_programs, uses } =
        std::mem::take(&mut builder.pending.balancers);
    // Hosts share the upstream of one origin, and so its parameters.
    for member in builder.config.upstreams.iter_mut().flat_map(|upstream| &mut upstream.members) {
        for (named, list) in &own_parameters {
            if named.site.view().is(member.site.view())
                && (named.socket.is_none() || named.socket == member.socket)
            {
                list.iter().for_each(|parameter| drop(member.tuning.set(parameter)));
            }
        }
    }
    for (host, name, upstream, place) in uses {
        let [own, main] = [host, 0].map(|host| &builder.config.hosts.all[host].forwarding);
        let inherits = own.inherits_pools.or(main.inherits_pools) != Some(false);
        let mut remotes = own.remotes.clone();
        remotes.inherit(&main.remotes);
        let has_own = members.iter().any(|(owner, known, ..)| *owner == host && *known == name);
        let owner = if has_own || !inherits { host } else { 0 };
        let for_pool =
            parameters.iter().filter(|(own, known, _)| [owner, host].contains(own) && *known == name);
        let mut common = builder.default_tuning.clone();
        // Each was checked when it was read.
        for_pool.flat_map(|(.., list)| list).for_each(|parameter| drop(common.set(parameter)));
        let build = |(.., member, own): &(usize, String, Member, Vec<String>)| {
            let mut tuning = common.clone();
            own.iter().for_each(|parameter| drop(tuning.set(parameter)));
            let path = format!("{}/", member.path);
            let remote =
                remotes.choose(member.site.view(), Some(path.as_bytes())).filter(|_| member.socket.is_none());
            Some(Member { tuning, remote, ..member.clone() }).filter(|member| !member.tuning.is_disabled)
        };
        let pool: Vec<_> = members
            .iter()
            .filter(|(own, known, ..)| *own == owner && *known == name)
            .filter_map(build)
            .collect();
        if pool.is_empty() && !with_programs.contains(&name) {
            builder.findings.error(&place, format!("{name} has no BalancerMember that is enabled"));
        }
        let has_routes =
            common.stickiness.names.is_some() || pool.iter().any(|member| member.tuning.route.is_some());
        let upstream = &mut builder.config.upstreams[upstream];
        (upstream.members, upstream.stickiness) = (pool, has_routes.then_some(common.stickiness));
    }
}
