//! What `<IfModule>` and `<IfVersion>` see.

use std::cmp::Ordering;
use std::collections::HashSet;

use crate::route::pattern::Pattern;

/// The httpd whose behaviour is followed.
const VERSION: [u32; 3] = [2, 4, 62];

/// No `LoadModule` is needed for these. Missing one of the access modules would drop a rule.
const ALWAYS: &str = "core http http_core so unixd version log_config logio watchdog access_compat auth_basic \
    authn_core authn_file authz_core authz_host authz_user";
/// These count as loaded in a file that loads no module.
const UNLESS_CHOSEN: &str = "alias allowmethods authn_socache brotli cache cache_disk cache_socache deflate dir env expires \
    file_cache filter headers http2 include lbmethod_bybusyness lbmethod_byrequests mem_cache mime mpm_event proxy \
    proxy_balancer proxy_connect proxy_hcheck proxy_http proxy_wstunnel remoteip rewrite setenvif slotmem_shm \
    socache_dbm socache_memcache socache_redis socache_shmcb ssl \
    autoindex macro negotiation status substitute";

#[derive(Clone, Default)]
pub(super) struct Modules(HashSet<String>);

/// `mod_cache.c` and `cache_module` both give `cache`.
fn stem(name: &str) -> Option<String> {
    let stem = ["_module", ".c", ".cpp"].iter().find_map(|ending| name.strip_suffix(ending));
    // Shibboleth's identifier is `mod_shib`.
    let stem = stem.or(name.strip_prefix("mod_").filter(|rest| *rest == "shib"))?;
    Some(match stem.strip_prefix("mod_").unwrap_or(stem) {
        "disk_cache" => "cache_disk".into(),
        "util_ldap" => "ldap".into(),
        process_model @ ("event" | "worker" | "prefork") => format!("mpm_{process_model}"),
        stem => stem.into(),
    })
}

fn is_among(list: &str, name: &str) -> bool {
    stem(name).is_some_and(|stem| list.split(' ').any(|known| known == stem))
}

impl Modules {
    /// `file` also counts, because a module's source and its identifier can have different names.
    pub(super) fn load(&mut self, name: &str, file: &str) {
        let source = std::path::Path::new(file).file_stem().map(|file| format!("{}.c", file.display()));
        self.0.extend([Some(name), source.as_deref()].into_iter().flatten().filter_map(stem));
    }

    /// Whether httpd may have it, though it does not count as loaded. Other servers' names, such as
    /// `LiteSpeed`, are never true in httpd.
    pub(super) fn may_be_missed(&self, name: &str) -> bool {
        self.0.is_empty() && !self.has(name) && stem(name).is_some()
    }

    /// An httpd that loads even its process model has none of the others built in.
    pub(super) fn are_all_named(&self) -> bool {
        self.0.iter().any(|stem| stem.starts_with("mpm_"))
    }

    /// Whether it counts as loaded only because no `LoadModule` says otherwise.
    pub(super) fn is_assumed(&self, name: &str) -> bool {
        self.0.is_empty() && is_built_in(name)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        is_among(ALWAYS, name)
            || stem(name).is_some_and(|stem| self.0.contains(&stem))
            || self.is_assumed(name)
    }
}

pub(super) fn is_built_in(name: &str) -> bool {
    is_among(UNLESS_CHOSEN, name)
}

pub(super) fn version_matches(words: &[String]) -> Result<bool, String> {
    let (operator, wanted) = match words {
        [wanted] => ("=", wanted.as_str()),
        [operator, wanted] => (operator.as_str(), wanted.as_str()),
        _ => return Err("expected a comparison such as >= 2.4".into()),
    };
    let (is_negated, operator) = operator.strip_prefix('!').map_or((false, operator), |rest| (true, rest));
    let slashed = wanted.strip_prefix('/').and_then(|rest| rest.strip_suffix('/'));
    if let ("~", None, regex) | ("=" | "==", Some(regex), _) = (operator, slashed, wanted) {
        let version = VERSION.map(|number| number.to_string()).join(".");
        return Ok((Pattern::new(regex, false)?.matches(version.as_bytes()) == Ok(true)) != is_negated);
    }
    let mut numbers = (wanted.split('.').map(str::parse).collect::<Result<Vec<u32>, _>>().ok())
        .filter(|numbers| numbers.len() <= 3)
        .ok_or_else(|| format!("{wanted:?} is not a version such as 2.4"))?;
    numbers.resize(3, 0);
    let accepts = match operator {
        "=" | "==" => Ordering::is_eq,
        "<" => Ordering::is_lt,
        "<=" => Ordering::is_le,
        ">" => Ordering::is_gt,
        ">=" => Ordering::is_ge,
        _ => return Err(format!("{operator:?} is not one of =, <, <=, >, >= and ~")),
    };
    Ok(accepts(VERSION[..].cmp(&numbers)) != is_negated)
}
