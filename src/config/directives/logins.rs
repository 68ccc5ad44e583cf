//! mod_auth_basic, mod_authn_file and mod_authn_socache.

use std::path::Path;
use std::sync::Arc;

use super::access::AUTH_CONFIG;
use super::{Context, Directive, Outcome, directive};
use crate::config::builder::Builder;
use crate::config::setting::within;
use crate::config::socache::Provider;
use crate::config::syntax::Standing;
use crate::config::table::LIFETIME;
use crate::config::{read_limited, values};
use crate::route::guard::LoginContext;
use crate::route::withheld::Duty;

pub(super) const DIRECTIVES: &[Directive] = &[
    directive("AuthType", "Basic|None", AUTH_CONFIG, "How users log in", |builder, words| {
        let is_basic = values::one_of(&words[0], &[("Basic", true), ("None", false)])?;
        builder.change(move |profile| profile.guard.login.is_basic = is_basic)
    }),
    directive("AuthName", "REALM", AUTH_CONFIG, "What the browser's prompt names", |builder, words| {
        let realm = words[0].replace('\\', "\\\\").replace('"', "\\\"");
        builder.change(move |profile| profile.guard.login.realm = Some(realm.clone()))
    }),
    directive(
        "AuthUserFile",
        "FILE",
        AUTH_CONFIG,
        "A file made by `htpasswd`. Changes need no reload",
        user_file,
    ),
    directive(
        "AuthBasicProvider",
        "PROVIDER...",
        AUTH_CONFIG,
        "`file`, or `socache file` to consult the credential cache first",
        |builder, words| {
            let choices = [("file", false), ("socache", true)];
            let providers =
                words.iter().map(|word| values::one_of(word, &choices)).collect::<Result<Vec<_>, _>>()?;
            if !providers.contains(&false) {
                return Err("it needs `file`, as nothing else knows any password".into());
            }
            builder.change(move |profile| profile.guard.login.consults_cache = providers[0])
        },
    ),
    directive(
        "AuthzSendForbiddenOnFailure",
        "On|Off",
        AUTH_CONFIG,
        "A user who has logged in and is refused gets 403, not 401",
        |builder, words| {
            let on = values::switch(&words[0])?;
            builder.change(move |profile| profile.guard.login.forbids_others = on)
        },
    ),
    directive(
        "AuthnCacheProvideFor",
        "file...",
        AUTH_CONFIG,
        "Put logins from the file in the credential cache",
        |builder, words| {
            words.iter().try_for_each(|word| values::one_of(word, &[("file", ())]))?;
            builder.change(|profile| profile.guard.login.fills_cache = true)
        },
    ),
    directive(
        "AuthnCacheTimeout",
        "TIME",
        AUTH_CONFIG,
        "How long a cached login holds, even if the file changes. By default 300 seconds",
        |builder, words| {
            let time = within(LIFETIME, values::time, &words[0])?;
            builder.change(move |profile| profile.guard.login.cache_time = Some(time))
        },
    ),
    directive(
        "AuthnCacheContext",
        "directory|server|NAME",
        AUTH_CONFIG,
        "Where a cached login holds. It never holds for another file",
        |builder, words| {
            let context = match words[0].as_str() {
                "directory" => LoginContext::Directory,
                "server" => LoginContext::Server,
                name => LoginContext::Named(name.into()),
            };
            builder.change(move |profile| profile.guard.login.cache_context = context.clone())
        },
    ),
    directive(
        "AuthnCacheSOCache",
        "PROVIDER",
        Context::Server,
        "Beside memory, where to note the passwords that have matched: `dbm:FILE`, `memcache:…` or `redis:…`",
        |builder, words| {
            let provider = Provider::parse(&words[0], "logins")?;
            builder.config.login_cache =
                Some(provider).filter(|provider| !matches!(provider, Provider::Memory(_)));
            Ok(())
        },
    ),
];

fn user_file(builder: &mut Builder, words: &[String]) -> Outcome {
    let path: Arc<Path> = Path::new(&builder.path(&words[0])?).into();
    if let Err(error) = read_limited(&path) {
        builder.notice(format!("nobody can log in while {} cannot be read: {error}", path.display()));
    }
    let replaces_dropped = builder.line.standing == Standing::Certain;
    builder.change(move |profile| {
        profile.guard.login.user_file = Some(Arc::clone(&path));
        if replaces_dropped {
            profile.withheld.replace(Duty::Login);
        }
    })
}
