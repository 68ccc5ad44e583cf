//! Telling a directive that quickhit lacks from a typing error.

use super::{all, find, skipped, title};

/// Every directive of httpd 2.4. Each line is a module, and then names.
const HTTPD: &str = include_str!("httpd.txt");
/// How the directives of well-known modules from elsewhere begin, and each module.
const THIRD_PARTIES: &[(&str, &str)] = &[
    ("secrule secrequest secresponse secaudit secaction secdefault secdata secfilter", "mod_security"),
    ("modpagespeed", "mod_pagespeed"),
    ("wsgi", "mod_wsgi"),
    ("passenger", "Passenger"),
    ("perl <perl", "mod_perl"),
    ("jk", "mod_jk"),
    ("fcgid", "mod_fcgid"),
    ("shib", "Shibboleth"),
    ("oidc", "mod_auth_openidc"),
    ("mellon", "mod_auth_mellon"),
    ("geoip", "mod_geoip"),
    ("rpaf", "mod_rpaf"),
    ("xsendfile", "mod_xsendfile"),
];

/// Each with its module.
fn of_httpd() -> impl Iterator<Item = (&'static str, &'static str)> {
    let lines = HTTPD.lines().filter_map(|line| line.split_once(' '));
    lines.flat_map(|(module, names)| names.split(' ').map(move |name| (name, module)))
}

pub(in crate::config) fn explain_unknown(name: &str) -> String {
    let (shown, lower) = (title(name), name.to_ascii_lowercase());
    let is_listed = |names: &str| names.split_whitespace().any(|known| known.eq_ignore_ascii_case(name));
    let advice = skipped::UNSUPPORTED.iter().find(|(_, names)| is_listed(names)).map(|(advice, _)| advice);
    let module = of_httpd().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, module)| module);
    let third_party =
        THIRD_PARTIES.iter().find(|(starts, _)| starts.split(' ').any(|start| lower.starts_with(start)));
    const REMEDY: &str = "Remove it, or leave that part of the site on httpd behind a ProxyPass";
    match (advice, module, third_party) {
        (Some(advice), Some(module), _) => format!("{shown} is not supported (httpd's {module}): {advice}"),
        (Some(advice), None, _) => format!("{shown} is not supported: {advice}"),
        (None, Some(module), _) => {
            format!(
                "{shown} is not supported: it is a directive of httpd's {module} that quickhit lacks. {REMEDY}"
            )
        }
        (None, None, Some((_, module))) => {
            format!(
                "{shown} is not supported: it seems to belong to {module}, a third party's module. {REMEDY}"
            )
        }
        (None, None, None) => match nearest(name) {
            Some(near) if find(near).is_some() => {
                format!("unknown directive {shown}. The nearest known name is {}", title(near))
            }
            Some(near) => {
                format!("unknown directive {shown}. httpd has {}, which quickhit lacks", title(near))
            }
            None => format!("unknown directive {shown}: neither quickhit nor httpd 2.4 has it"),
        },
    }
}

/// A name that a slip of the fingers could have turned into this one.
fn nearest(name: &str) -> Option<&'static str> {
    let lower: String = name.chars().take(64).collect::<String>().to_lowercase();
    let most_slips = (lower.len() / 4).min(3);
    let names = all().map(|(known, _)| known).chain(of_httpd().map(|(known, _)| known));
    names
        .filter(|known| known.len().abs_diff(lower.len()) <= most_slips)
        .map(|known| (strsim::damerau_levenshtein(&known.to_lowercase(), &lower), known))
        .filter(|(slips, _)| *slips <= most_slips)
        .min_by_key(|(slips, _)| *slips)
        .map(|(_, known)| known)
}
