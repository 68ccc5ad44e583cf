//! A request's body, which may still be on its way to the origin while the response is delivered.

use std::pin::Pin;

use futures_lite::future;

use crate::http::OwnedFields;
use crate::runtime::ReceiveError;
use crate::serve::response::Response;
use crate::serve::{Broken, Outlet, Page, deliver};

pub type Pending<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// A front's means of reading one request's body.
pub trait Inlet {
    /// Waits until there is data or the body has ended. Safe to drop.
    fn fill(&mut self) -> Pending<'_, Result<(), ReceiveError>>;
    fn data(&self) -> &[u8];
    /// Whether nothing follows [`Inlet::data`].
    fn is_last(&self) -> bool;
    fn trailers(&self) -> Option<&OwnedFields>;
    fn consume(&mut self);
    /// From now on, all that the client sends is data.
    fn become_tunnel(&mut self);
}

#[derive(Default)]
pub(in crate::serve) struct RequestBody<'a> {
    inlet: Option<&'a mut dyn Inlet>,
    rest: Option<Rest<'a>>,
}

/// The sending of what the origin had not got when its response began.
pub(in crate::serve) struct Rest<'a> {
    /// It fails only for the client's faults.
    pub(in crate::serve) sending: Pending<'a, Result<(), Page>>,
    /// Whether the origin still wants it once the response is over.
    pub(in crate::serve) outlasts_response: bool,
}

impl<'a> RequestBody<'a> {
    pub(in crate::serve) fn of(inlet: &'a mut dyn Inlet) -> Self {
        Self { inlet: Some(inlet), rest: None }
    }

    /// `None` for a request that is made without a client's body.
    pub(in crate::serve) fn take(&mut self) -> Option<&'a mut dyn Inlet> {
        self.inlet.take()
    }

    pub(in crate::serve) fn go_on_with(&mut self, rest: Rest<'a>) {
        self.rest = Some(rest);
    }

    pub(in crate::serve) fn into_rest(self) -> Option<Rest<'a>> {
        self.rest
    }
}

impl Rest<'_> {
    /// Delivers the response meanwhile: either side may wait for the other.
    pub(in crate::serve) async fn accompany(
        self,
        response: &mut Response,
        outlet: &mut impl Outlet,
    ) -> Result<(), Broken> {
        let sending = async { self.sending.await.map_err(|_| Broken) };
        if self.outlasts_response {
            let delivering = async {
                deliver::send(response, outlet).await?;
                outlet.flush().await
            };
            return future::try_zip(sending, delivering).await.map(drop);
        }
        let failure = async {
            sending.await?;
            future::pending().await
        };
        future::or(failure, deliver::send(response, outlet)).await
    }
}
