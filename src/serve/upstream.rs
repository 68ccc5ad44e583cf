//! The origin that a request is for.

use std::rc::Rc;
use std::time::Duration;

use super::{OwnedRequest, Service};
use crate::config::routes::Destination;
use crate::http::ResponseHead;
use crate::http::uri::OwnedSite;
use crate::origin::{self, OriginError, Outgoing, Response};
use crate::telemetry::log::Quoted;

impl Service {
    pub(super) fn origin(&self, request: &OwnedRequest) -> Result<Rc<origin::Client>, OriginError> {
        match request.route().destination {
            Destination::Origin(upstream) => Ok(Rc::clone(&self.origins[upstream])),
            Destination::Forward { allows_private } => Ok(self.strangers.borrow_mut().client(
                request.sent().site,
                allows_private,
                &request.profile().trust,
            )?),
            _ => unreachable!("only requests for an origin get this far"),
        }
    }

    /// Sends a request that is all in `outgoing`.
    pub(super) async fn ask_origin(
        &self,
        request: &OwnedRequest,
        outgoing: Outgoing<'_>,
        interim: impl FnMut(ResponseHead),
    ) -> Result<Box<Response>, OriginError> {
        self.origin(request)?.request(outgoing, interim).await
    }

    /// The longest that the request's origin may be silent.
    pub(super) fn origin_timeout(&self, request: &OwnedRequest) -> Duration {
        let usual = request.profile().origin_timeout;
        if let Destination::Origin(upstream) = request.route().destination {
            self.origins[upstream].timeout(usual)
        } else {
            usual
        }
    }

    pub(super) fn log_failure(&self, request: &OwnedRequest, error: &OriginError) {
        let mut subject = [request.request().method_text(), b" "].concat();
        request.request().target().write(&mut subject);
        match request.route().destination {
            Destination::Origin(upstream) => log_failure(&self.origins[upstream].name, &subject, error),
            _ => log_failure(&OwnedSite::from(request.sent().site), &subject, error),
        }
    }
}

pub(super) fn log_failure(origin: &dyn std::fmt::Display, subject: &[u8], error: &OriginError) {
    tracing::warn!("origin {origin} failed {}: {error}", Quoted(subject));
}
