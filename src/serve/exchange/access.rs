//! Applying access rules, with a login where they ask for one.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::Exchange;
use crate::access::{self, Attempt, LoginError, Verdict};
use crate::http::{Name, Request};
use crate::route::{Destination, Rejection, Route, probes};
use crate::serve::{Page, Service};
use crate::telemetry::log::Quoted;

const AWAITED_FILE_LIMIT: usize = 64;

/// The credentials that are meant for us.
pub(in crate::serve) fn offered_login<'a>(request: Request<'a>, route: &Route) -> Option<&'a [u8]> {
    if route.profile.guard.is_closed {
        request.proxy_authorization()
    } else {
        request.fields().only(Name::Authorization)
    }
}

fn verdict(exchange: &Exchange) -> Verdict {
    let guard = &exchange.profile().guard;
    match exchange.route().destination {
        _ if guard.requirement.is_none()
            && guard.lists.is_none()
            && !guard.is_closed
            && !guard.requires_tls =>
        {
            Verdict::Granted
        }
        Destination::Redirect { is_guarded: false, .. } => Verdict::Granted,
        // No login would help, and the rules may ask for one that cannot work.
        Destination::Rejected(Rejection::Withheld) => Verdict::Granted,
        _ => exchange.with_facts(|facts| access::check(guard, facts)),
    }
}

pub(in crate::serve) fn needs_login(exchange: &Exchange) -> bool {
    verdict(exchange) == Verdict::NeedsLogin
}

/// After a login, `exchange` is one that knows its user.
pub(in crate::serve) async fn check_access(exchange: &mut Rc<Exchange>) -> Result<(), Page> {
    let mut outcome = verdict(exchange);
    if outcome == Verdict::NeedsLogin || exchange.route().awaited_file().is_some() {
        outcome = Box::pin(verdict_after_waits(exchange)).await?;
    }
    match outcome {
        Verdict::Granted => Ok(()),
        _ if exchange.sent().user.is_some() && !exchange.profile().guard.login.forbids_others => {
            Err(challenge(exchange))
        }
        _ => Err(Page::rejected(Rejection::Forbidden)),
    }
}

async fn verdict_after_waits(exchange: &mut Rc<Exchange>) -> Result<Verdict, Page> {
    await_files(exchange).await?;
    if verdict(exchange) == Verdict::NeedsLogin {
        let user = log_in(exchange).await?;
        *exchange = exchange.again(Some(&user));
        await_files(exchange).await?;
    }
    Ok(verdict(exchange))
}

/// Routes the request again for each file that its rules test and that a helper had to look at.
pub(in crate::serve) async fn await_files(exchange: &mut Rc<Exchange>) -> Result<(), Page> {
    let failed = || Page::new(503, "file-failed", "a file that the configuration tests cannot be looked at");
    for _ in 0..AWAITED_FILE_LIMIT {
        // Access rules can test files too.
        verdict(exchange);
        let Some(path) = exchange.route().awaited_file() else { return Ok(()) };
        probes::look_at(path).await.map_err(|_| failed())?;
        *exchange = exchange.again(exchange.sent().user);
    }
    Err(failed())
}

/// With a `lifetime`, other nodes can save this one the hash.
async fn verify(
    service: &Service,
    file: &Arc<Path>,
    offered: &[u8],
    lifetime: Option<Duration>,
) -> Result<Vec<u8>, LoginError> {
    let attempt = Attempt::read(file, offered).await?;
    if attempt.is_proven() {
        return Ok(attempt.user);
    }
    let Some((cache, lifetime)) = service.shared.login_cache.as_ref().zip(lifetime) else {
        return attempt.check().await;
    };
    let name = attempt.shared_name();
    if cache.get(&name).await.is_some() {
        return Ok(attempt.user);
    }
    let user = attempt.check().await?;
    cache.put(&name, b"", lifetime).await;
    Ok(user)
}

async fn log_in(exchange: &Exchange) -> Result<Vec<u8>, Page> {
    let login = &exchange.profile().guard.login;
    let path = Quoted(&exchange.route().path);
    let unusable = Page::new(500, "login-failed", "logins do not work here. The error log says why");
    let (true, Some(_), Some(file)) = (login.is_basic, &login.realm, &login.user_file) else {
        tracing::error!("{path} requires a user, so it needs AuthType Basic, AuthName and AuthUserFile");
        return Err(unusable);
    };
    let offered =
        offered_login(exchange.sent().request, exchange.route()).ok_or_else(|| challenge(exchange))?;
    let known = exchange.with_facts(|facts| {
        exchange.service.local.borrow().logins.recall(login, facts, offered).map(Vec::from)
    });
    if let Some(user) = known {
        return Ok(user);
    }
    let user =
        verify(&exchange.service, file, offered, login.lifetime()).await.map_err(|error| match error {
            LoginError::Wrong => {
                tracing::info!("a login from {} for {path} failed", exchange.peer.address);
                challenge(exchange)
            }
            LoginError::Busy => {
                Page::new(503, "login-busy", "too many logins are waiting").with("Retry-After", "1")
            }
            LoginError::UnknownHash | LoginError::Unreadable(_) => {
                tracing::error!("cannot use {}: {error}", file.display());
                if matches!(error, LoginError::UnknownHash) { challenge(exchange) } else { unusable }
            }
        })?;
    exchange.with_facts(|facts| {
        exchange.service.local.borrow_mut().logins.remember(login, facts, offered, &user)
    });
    Ok(user)
}

fn challenge(exchange: &Exchange) -> Page {
    let guard = &exchange.profile().guard;
    let (status, field) =
        if guard.is_closed { (407, "Proxy-Authenticate") } else { (401, "WWW-Authenticate") };
    let realm = guard.login.realm.as_deref().unwrap_or_default();
    Page::new(status, "login", "this needs a user and a password that have access")
        .with(field, format!("Basic realm=\"{realm}\""))
}
