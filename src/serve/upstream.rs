//! The origin that a request is for.

use std::rc::Rc;
use std::time::Duration;

use super::{OwnedRequest, Service};
use crate::filter;
use crate::http::ResponseHead;
use crate::http::uri::OwnedSite;
use crate::origin::{self, OriginError, Outgoing, Owner, Response};
use crate::route::Destination;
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
        let caller = request.caller();
        // A fragment's request is a copy of its page's, whose login has been made by now.
        let is_repeated_login =
            caller.logs_in && caller.owner == Owner::Client && request.routed.inclusion.is_some();
        let shorter = is_repeated_login.then(|| origin::without_ntlm_message(outgoing.message)).flatten();
        let outgoing = Outgoing { message: shorter.as_deref().unwrap_or(outgoing.message), ..outgoing };
        let mut response = self.origin(request)?.request(outgoing, caller, interim).await?;
        self.make_way_for_fragments(request, &mut response).await;
        Ok(response)
    }

    /// A page waits for its fragments, so it must not hold the one connection on which they are logged in.
    pub(super) async fn make_way_for_fragments(&self, request: &OwnedRequest, response: &mut Response) {
        let may_have_fragments =
            || request.is_filtered() && filter::chain_for(&response.head, request.route()).syntaxes.any();
        if response.body.holds_login() && may_have_fragments() {
            Box::pin(response.body.make_way(self.shared.store.workspace())).await;
        }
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
