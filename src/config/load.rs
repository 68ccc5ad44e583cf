//! From the command line to a [`Config`]: defaults, then the file, then `-c`, then flags.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use super::builder::{Builder, Layer};
use super::findings::{Findings, Place};
use super::setting::{Scope, Setting};
use super::socache::{Protocol, Provider};
use super::syntax::{Line, Reader, words};
use super::upstream::Member;
use super::{
    Config, DirectiveFlag, Profile, Upstream, applications, cautions, directives, dropped, htaccess,
    settings, tls, values, visitors,
};
use crate::route::profile::{Providers, Reversal};
use crate::route::{Change, Host, Matcher, Prefix};

/// The command line. A reload starts from it again.
#[derive(Clone, Default)]
pub struct Flags {
    values: Vec<(&'static Setting, String)>,
    directives: Vec<Line>,
}

impl Flags {
    /// From pairs of a setting's flag, without its dashes, and a value.
    pub fn of<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Self {
        let mut flags = Self::default();
        pairs.into_iter().for_each(|(flag, value)| flags.add(flag, value));
        flags
    }

    pub fn add(&mut self, flag: &str, value: &str) {
        self.values
            .extend(settings().find(|setting| setting.flag == flag).map(|setting| (setting, value.into())));
    }

    pub fn add_directive(&mut self, flag: &DirectiveFlag, value: &str) {
        let words = if flag.takes_one_word { vec![value.into()] } else { words(value) };
        let place = Place::of(format_args!("--{}", flag.names[0]));
        self.directives.push(Line::new(flag.directive, words, place));
    }

    fn has(&self, flag: &str) -> bool {
        self.values.iter().any(|(setting, _)| setting.flag == flag)
    }

    /// Applies those for the server, and returns those for paths.
    fn apply(&self, config: &mut Config, findings: &mut Findings) -> Vec<Change> {
        let mut changes = Vec::new();
        for (position, &(setting, ref value)) in self.values.iter().enumerate() {
            let is_first = self.values[..position].iter().all(|(earlier, _)| earlier.flag != setting.flag);
            let result = match &setting.kind {
                Scope::Server(kind) => kind.apply(config, value, is_first),
                Scope::Path(kind) => {
                    let (name, text) = (setting.directive.unwrap_or(setting.flag), value.clone());
                    let place = Place::of(format_args!("--{}", setting.flag));
                    let line = Line::new(name, vec![text.clone()], place).citation().into();
                    changes.push(Change {
                        line,
                        apply: Arc::new(move |profile| _ = kind.apply(profile, &text, is_first)),
                    });
                    kind.apply(&mut Profile::default(), value, is_first)
                }
            };
            if let Err(cause) = result {
                findings.bad_flag(format!(
                    "invalid value {:?} for --{}: {cause}",
                    super::values::without_password(value),
                    setting.flag
                ));
            }
        }
        changes
    }
}

impl Config {
    pub fn with_defaults() -> Self {
        Self::load(&Flags::default()).expect("the table's defaults are valid")
    }

    /// Binds nothing, and resolves no name.
    pub fn load(flags: &Flags) -> Result<Self, Findings> {
        let (mut config, mut findings) = (Self::default(), Findings::default());
        let defaults = Flags::of(settings().filter_map(|setting| Some((setting.flag, setting.default?))));
        let mut profile = Profile::default();
        defaults.apply(&mut config, &mut findings).iter().for_each(|change| (change.apply)(&mut profile));
        profile.has_own_origin_timeout = false;
        profile.files.indexes = vec!["index.html".into()];
        // The first time, only to learn what to read.
        flags.apply(&mut config, &mut findings);
        profile.allows_encoded_slashes = !config.origins.is_empty();
        profile.rules.has_chosen_default_lifetime = config.file.is_some();
        config.hosts.all.push(Host { profile, ..Host::default() });

        let (lines, mut reader) = read_sources(&config, flags, &mut findings);
        let mut builder = Builder::new(config, findings, reader.server_root.clone());
        let listen = std::mem::take(&mut builder.config.listen);
        builder.config.tls_listen.clear();
        builder.lacks_autoindex = !reader.has_module("mod_autoindex.c");
        builder.config.hosts.all[0].changes = builder.read_layer(Layer::default(), lines);
        dropped::close_hosts(&mut builder);
        directives::handlers::resolve(&mut builder);
        directives::balancers::resolve(&mut builder);
        directives::logs::resolve(&mut builder);
        apply_flags(&mut builder, flags, listen);
        settle_operations(&mut builder);
        applications::settle(&mut builder);
        inherit(&mut builder.config);
        visitors::settle(&mut builder, flags.has("trusted-proxy"));
        tls::settle(&mut builder);
        settle_providers(&mut builder);
        directives::forwarding::check(&mut builder);
        reader.is_restricted = true;
        htaccess::read_all(&mut builder, &mut reader);
        directives::rewrite::check_maps(&mut builder);
        directives::chosen::resolve(&mut builder);
        dropped::warn(&mut builder);
        settle_storage(&mut builder, flags);
        cautions::give(&mut builder);

        let Builder { mut config, mut findings, .. } = builder;
        findings.sort();
        if !findings.errors.is_empty() {
            return Err(findings);
        }
        config.warnings = findings.warnings;
        config.hosts.upstream_names = config.upstreams.iter().map(|upstream| upstream.name.clone()).collect();
        config.notices = findings.notices;
        Ok(config)
    }
}

fn read_sources(config: &Config, flags: &Flags, findings: &mut Findings) -> (Vec<Line>, Reader) {
    let directory = config.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
    let server_root = values::plain_path(&Path::new(".").join(directory)) + "/";
    let mut reader = Reader::new(server_root.into(), &config.defined);
    let mut lines = Vec::new();
    if let Some(file) = &config.file {
        match reader.read_file(file, findings) {
            Ok(read) => lines = read,
            Err(cause) => findings.error(&Place::of("--config"), cause),
        }
    }
    lines.extend(reader.read_text(config.extra_lines.join("\n").as_bytes(), Place::of("-c"), findings));
    lines.extend(flags.directives.iter().cloned());
    reader.dispel_doubts(&mut lines);
    (lines, reader)
}

/// `listen` is what flags or the default say.
fn apply_flags(builder: &mut Builder, flags: &Flags, listen: Vec<std::net::SocketAddr>) {
    let Builder { config, findings, pending, .. } = builder;
    let from_file = config.ports().next().map(|(address, _)| (Some(address.ip()), Some(address.port())));
    if flags.has("listen") || flags.has("tls-listen") || from_file.is_none() {
        let first_host = config.hosts.all.iter().find_map(|host| host.addresses.first().copied());
        config.hosts.replaced_address = from_file.or(first_host);
        (config.listen, config.tls_listen) =
            (if flags.has("tls-listen") { Vec::new() } else { listen }, Vec::new());
    }
    config.hosts.flags = flags.apply(config, &mut Findings::default());

    let decoded = |prefix: &String| Prefix::new(None, prefix);
    let has_backend_flag = !config.origins.is_empty() || config.root.is_some();
    if !config.enabled.is_empty() {
        config.hosts.all.iter_mut().for_each(|host| host.scope.enabled.clear());
    } else if has_backend_flag && pending.providers.is_empty() {
        config.enabled.push(String::new());
    }
    let scope = &mut config.hosts.all[0].scope;
    scope.enabled.extend(config.enabled.iter().map(|prefix| (decoded(prefix), Providers::DISK)));
    scope.disabled.extend(config.disabled.iter().map(decoded));

    if let Some(root) = &config.root {
        if !config.origins.is_empty() {
            findings.bad_flag(
                "--origin and --root cannot be combined. -c 'Alias /path DIR' adds files to an origin".into(),
            );
        } else if !root.is_dir() {
            findings.bad_flag(format!("invalid value {root:?} for --root: it is not a directory"));
        }
        config.hosts.all.iter_mut().for_each(|host| host.document_root = Some(values::plain_path(root)));
        config.hosts.confines_links = true;
    }
    if !config.origins.is_empty() {
        let members: Vec<_> = config
            .origins
            .iter()
            .map(|member| Member { tuning: config.tuning.clone(), ..member.clone() })
            .collect();
        let upstream = match &members[..] {
            [member] => Upstream::of(member.clone()),
            _ => Upstream { name: "balancer://origins".into(), members, ..Upstream::default() },
        };
        for host in &mut config.hosts.all {
            host.proxies.retain(|rule| !matches!(&rule.matcher, Matcher::Prefix(prefix) if prefix == "/"));
        }
        let reversal = Reversal::Url { internal: upstream.name.clone(), public: String::new() };
        config.hosts.all[0].profile.reversals.push(reversal.into());
        builder.config.hosts.default_upstream = Some(builder.upstream(upstream));
    }
}

fn settle_operations(Builder { config, findings, .. }: &mut Builder) {
    if let Some((target, format)) = config.access_log.clone().zip(config.access_log_format.clone()) {
        config.log_targets.clear();
        let log = directives::logs::log_to(config, target.clone(), None);
        let _ = log.format.set(format);
        let line = Line::new("CustomLog", vec![target.to_string()], Place::of("--access-log"));
        config.hosts.flags.push(Change {
            line: line.citation().into(),
            apply: Arc::new(move |profile| profile.logs = vec![Arc::clone(&log)]),
        });
    }
    if let Some(address) = config.admin {
        match values::admin_token(config.admin_token_file.as_deref()) {
            Ok(None) if !address.ip().is_loopback() => {
                findings.bad_flag(format!("--admin {address} is not on loopback, so it needs --admin-token-file or QUICKHIT_ADMIN_TOKEN"));
            }
            Ok(token) => config.admin_token = token,
            Err(cause) => findings.bad_flag(cause),
        }
    }
    if config.expects_proxy_protocol && config.trusted_proxies.is_empty() {
        findings.bad_flag(
            "--proxy-protocol needs --trusted-proxy or RemoteIPTrustedProxy, to say whose headers count"
                .into(),
        );
    }
}

fn settle_providers(Builder { config, findings, server_root, .. }: &mut Builder) {
    let read = |path: &Path| {
        crate::runtime::secrets::read(path)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))
    };
    let secret = config
        .redis_password_file
        .as_deref()
        .and_then(|path| read(path).map_err(|cause| findings.bad_flag(cause)).ok());
    let secret =
        secret.map(|bytes| String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').trim().to_owned());
    let all = [
        &mut config.shared_cache,
        &mut config.login_cache,
        &mut config.tls.session_cache,
        &mut config.tls.staple_cache,
    ];
    for provider in all.into_iter().flatten() {
        match provider {
            Provider::File(path) => *path = server_root.join(&*path),
            Provider::Servers { protocol: Protocol::Redis, credentials, .. } if credentials.is_empty() => {
                credentials.extend(secret.iter().flat_map(|secret| secret.splitn(2, ' ')).map(String::from))
            }
            _ => {}
        }
    }
}

/// Gives each virtual host what the main server has, and works out each host's own profile.
fn inherit(config: &mut Config) {
    let hosts = &mut config.hosts;
    let Some((main, virtual_hosts)) = hosts.all.split_first_mut() else { return };
    let defaults = main.profile.clone();
    // The operator's own lines outrank a preset's, even if they are only the main server's.
    let inherited = |host: &Host, main: &Host| {
        let mut profile = defaults.clone();
        profile.has_application = host.application.is_some();
        // A file does not stand for httpd's guesses where it names an application.
        profile.rules.has_chosen_default_lifetime &= !profile.has_application;
        let of_preset = host.application.iter().flat_map(|application| &application.changes);
        of_preset.chain(&main.changes).for_each(|change| (change.apply)(&mut profile));
        profile
    };
    main.profile = inherited(main, main);
    let mut namesakes = HashMap::<String, usize>::new();
    for host in virtual_hosts {
        host.profile = if host.application.is_some() { inherited(host, main) } else { main.profile.clone() };
        host.changes.iter().for_each(|change| (change.apply)(&mut host.profile));
        if host.forwarding.inherits_rules.or(main.forwarding.inherits_rules) != Some(false) {
            host.proxies.splice(..0, main.proxies.iter().cloned());
        }
        host.redirects.extend(main.redirects.iter().cloned());
        host.file_aliases.extend(main.file_aliases.iter().cloned());
        host.document_root = host.document_root.take().or(main.document_root.clone());
        host.rewrites = host.rewrites.within(&main.rewrites);
        host.maps = main.maps.clone().into_iter().chain(host.maps.drain()).collect();
        host.forwarding.inherit(&main.forwarding);
        host.scope.enabled.extend(main.scope.enabled.iter().cloned());
        host.scope.disabled.extend(main.scope.disabled.iter().cloned());

        let name = host.profile.server_name.as_ref().map(ToString::to_string).unwrap_or_default();
        let identity =
            format!("{} {name}", host.line.as_ref().map(|line| line.words.join(" ")).unwrap_or_default());
        let count = namesakes.entry(identity.clone()).or_default();
        *count += 1;
        host.identity = format!("{identity} {count}");
    }
    hosts.index_names();
    let has_main_sections = !hosts.all[0].sections.is_empty();
    for host in &mut hosts.all {
        hosts.flags.iter().for_each(|change| (change.apply)(&mut host.profile));
        host.profile.document_root = host.document_root.as_deref().map(Arc::from);
        // Sections inherit the host's switch and options, but never its rules.
        (host.profile.rewrites.is_on, host.profile.rewrites.options) =
            (host.rewrites.is_on, host.rewrites.options);
        let has_rules = host.rewrites.is_active()
            || !host.profile.branches.is_empty()
            || !(host.proxies.is_empty() && host.redirects.is_empty() && host.file_aliases.is_empty());
        host.is_transparent = !has_rules && !has_main_sections && host.sections.is_empty();
    }
}

fn settle_storage(builder: &mut Builder, flags: &Flags) {
    let Builder { config, findings, pending, .. } = builder;
    let first_use =
        |wanted| pending.providers.iter().find(|(providers, _)| *providers == wanted).map(|(_, place)| place);
    let has_application = config.hosts.profiles().any(|profile| profile.has_application);
    let socache = first_use(Providers::SOCACHE);
    if let Some(place) = socache.filter(|_| !pending.has_socache) {
        findings.error(place, "CacheEnable socache needs a CacheSocache, such as CacheSocache shmcb");
    }
    match first_use(Providers::DISK).or(socache.filter(|_| pending.has_socache_on_disk)) {
        Some(place) if config.cache_directory.is_none() => {
            findings.notice(place, "there is no CacheRoot, so only memory is used");
        }
        // Debian sets CacheRoot on every system, whether or not anything is cached there.
        None if config.enabled.is_empty() && !flags.has("cache-dir") && !has_application => {
            config.cache_directory = None
        }
        _ => {}
    }
    let (levels, length) = (config.directory_levels, config.directory_length);
    if u16::from(levels) * u16::from(length) > 20 {
        let cause = format!("{levels} levels of {length} letters are more than the 20 that a name can spare");
        let given =
            ["CacheDirLevels", "CacheDirLength"].iter().find_map(|name| pending.server_values.get(name));
        match given.filter(|_| !flags.has("dir-levels") && !flags.has("dir-length")) {
            Some((_, place)) => findings.error(place, format!("CacheDirLevels and CacheDirLength: {cause}")),
            None => findings.bad_flag(format!("invalid value \"{levels}\" for --dir-levels: {cause}")),
        }
    }
}
