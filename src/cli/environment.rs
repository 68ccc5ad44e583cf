//! Flags from variables: `QUICKHIT_CACHE_DIR` stands for `--cache-dir`, unless that is given.

use std::io::Write;

use clap::Arg;

use crate::config::{Form, Setting};

const PREFIX: &str = "QUICKHIT_";

pub(super) fn variable(flag: &str) -> String {
    // `QUICKHIT_ADMIN` tells clients where a server is. One that starts in the same shell must not listen there.
    let name = if flag == "admin" { "admin-listen" } else { flag };
    format!("{PREFIX}{}", name.to_ascii_uppercase().replace('-', "_"))
}

/// An empty variable counts as none, because an image's own cannot be unset.
pub(super) fn attach(flag: Arg) -> Arg {
    let name = variable(flag.get_id().as_str());
    let is_set = std::env::var_os(&name).is_some_and(|value| !value.is_empty());
    if is_set { flag.env(name).hide_env(true) } else { flag }
}

/// What stands between the values in one variable. Addresses and URLs hold no spaces, but other values may.
pub(super) fn separators(setting: &Setting) -> &'static [char] {
    match (setting.form(), setting.placeholder()) {
        (Form::Repeated, "ADDR" | "URL") => &['\n', ' '],
        (Form::Repeated, _) => &['\n'],
        _ => &[],
    }
}

/// Other programs set such variables too, as Kubernetes does for a service, so only a near miss is reported.
pub(super) fn warn_of_misspellings(flags: impl Iterator<Item = Arg>) {
    let known: Vec<_> = flags.map(|flag| variable(flag.get_id().as_str())).collect();
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| name.starts_with(PREFIX) && !known.contains(name)) {
        if let Some(meant) = known.iter().find(|known| strsim::damerau_levenshtein(known, &name) == 1) {
            let _ = writeln!(std::io::stderr(), "warning: {name} is ignored. Is it meant to be {meant}?");
        }
    }
}
