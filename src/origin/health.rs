//! Active health checks.

use std::rc::{Rc, Weak};
use std::time::Duration;

use super::client::Lease;
use super::{FieldList, OriginError, Pool, Progress, Request, exchange};
use crate::config::upstream::Probe;
use crate::runtime::{Tick, sleep, until};

/// A check may take its interval, within these bounds.
const TIME_LIMITS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(10));

/// Checks the pool's server for as long as the pool is in use, if it has a check.
pub async fn watch(pool: Weak<Pool>) {
    let mut streak = 0;
    while let Some(pool) = pool.upgrade() {
        let (backend, check) = (&pool.backend, pool.backend.member.tuning.check.clone());
        let Some(kind) = check.probe else { return };
        let limit = check.interval.clamp(TIME_LIMITS.0, TIME_LIMITS.1);
        let result = until(Tick::after(2 * limit), probe(&pool, kind, limit))
            .await
            .unwrap_or(Err(OriginError::Timeout));
        streak = if result.is_err() == backend.fails_checks() { 0 } else { streak + 1 };
        if streak >= if backend.fails_checks() { check.passes } else { check.failures } {
            streak = 0;
            backend.set_fails_checks(result.is_err());
            match result {
                Ok(()) => tracing::info!("origin {} passes its health check again", backend.member),
                Err(error) => tracing::warn!("origin {} fails its health check: {error}", backend.member),
            }
        }
        drop(pool);
        sleep(check.interval).await;
    }
}

async fn probe(pool: &Rc<Pool>, kind: Probe, timeout: Duration) -> Result<(), OriginError> {
    // A new connection, because accepting one is part of being well.
    let link = pool.link_with(pool.backend.permit_regardless(), None, timeout, timeout).await?;
    let Probe::Request(method) = kind else { return Ok(()) };
    let progress = Progress::default();
    let fields = |list: &mut FieldList<'_>| {
        list.add(b"User-Agent", b"quickhit health check");
        list.add(b"Connection", b"close");
    };
    let target = pool.backend.member.tuning.check.target.as_bytes();
    let request = Request { fields: &fields, ..Request::own(method, target, timeout, &progress) };
    let (mut upload, mut awaited) = exchange::start(Lease::new(pool, false), link, &request);
    upload.finish(None).await?;
    match awaited.read_head(drop).await?.status {
        200..400 => Ok(()),
        status => Err(OriginError::Status(status)),
    }
}
