//! mod_proxy_balancer. A pool may be used before its members are given, so it is filled in last.

use super::Context::Path;
use super::{Directive, Outcome, directive};
use crate::config::builder::{Builder, OpenSection};
use crate::config::findings::Place;
use crate::config::upstream::{Member, Tuning, Upstream};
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
            let (site, path) = super::proxy::split_url(url);
            let member = Member {
                path: path.trim_end_matches('/').into(),
                ..Member::at(site, Tuning::default(), builder.host)?
            };
            crate::config::values::target(&format!("/{path}"))?;
            let parameters = checked(builder, parameters)?;
            builder.pending.balancers.members.push((builder.host, name, member, parameters));
            Ok(())
        },
    ),
    directive(
        "ProxySet",
        "[balancer://NAME] PARAMETER...",
        Path,
        "Parameters for every member of a pool",
        |builder, words| {
            let (name, words) = subject(builder, words)?;
            set(builder, name, words)
        },
    ),
];

/// Each with the host that gave it, and the pool's name.
#[derive(Default)]
pub(in crate::config) struct Balancers {
    members: Vec<(usize, String, Member, Vec<String>)>,
    parameters: Vec<(usize, String, Vec<String>)>,
    /// With the upstream that stands for it.
    uses: Vec<(usize, String, usize, Place)>,
}

pub(super) fn name_in(url: &str) -> Option<String> {
    let lower = url.to_ascii_lowercase();
    let name =
        lower.strip_prefix("balancer://")?.split(['/', '$', '?']).next().filter(|name| !name.is_empty())?;
    Some(format!("balancer://{name}"))
}

fn subject<'a>(builder: &Builder, words: &'a [String]) -> Result<(String, &'a [String]), String> {
    let of_section = match builder.layer.section {
        Some(OpenSection { stage: Stage::Proxy, rank, .. }) => {
            name_in(&builder.config.hosts.sections[rank.index()].line.words[0])
        }
        _ => None,
    };
    let named = name_in(&words[0]).map(|name| (name, &words[1..]));
    named
        .or(of_section.map(|name| (name, words)))
        .ok_or("it belongs inside <Proxy balancer://NAME>, or needs that name first".into())
}

pub(super) fn tune(builder: &mut Builder, tuning: &mut Tuning, parameters: &[String]) -> Outcome {
    for parameter in parameters {
        match tuning.set(parameter)?.as_deref() {
            Some("lbmethod") => builder.notice("lbmethod is skipped: the least busy origin is always chosen"),
            Some(name) => builder
                .notice(format!("the parameter {name} is skipped: quickhit manages its connections itself")),
            None => {}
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
    upstreams.push(Upstream { name, members: Vec::new() });
    upstreams.len() - 1
}

pub(in crate::config) fn resolve(builder: &mut Builder) {
    let Balancers { members, parameters, uses } = std::mem::take(&mut builder.pending.balancers);
    for (host, name, upstream, place) in uses {
        let owner =
            if members.iter().any(|(owner, known, ..)| *owner == host && *known == name) { host } else { 0 };
        let for_pool =
            parameters.iter().filter(|(own, known, _)| [owner, host].contains(own) && *known == name);
        let mut common = builder.default_tuning.clone();
        // Each was checked when it was read.
        for_pool.flat_map(|(.., list)| list).for_each(|parameter| drop(common.set(parameter)));
        let build = |(.., member, own): &(usize, String, Member, Vec<String>)| {
            let mut tuning = common.clone();
            own.iter().for_each(|parameter| drop(tuning.set(parameter)));
            Some(Member { tuning, ..member.clone() }).filter(|member| !member.tuning.is_disabled)
        };
        let pool: Vec<_> = members
            .iter()
            .filter(|(own, known, ..)| *own == owner && *known == name)
            .filter_map(build)
            .collect();
        if pool.is_empty() {
            builder.findings.error(&place, format!("{name} has no BalancerMember that is enabled"));
        }
        builder.config.upstreams[upstream].members = pool;
    }
}
