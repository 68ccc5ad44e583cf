//! Reading one request's body.

use std::cell::Cell;

use crate::http::{Framing, OwnedFields};
use crate::runtime::{Incoming, ReceiveError, Socket};
use crate::serve::{Inlet, Pending};

pub(super) struct RequestInlet<'a> {
    pub(super) socket: &'a Socket,
    pub(super) incoming: Incoming,
    /// Tells the response whether the connection can carry another request.
    pub(super) is_body_read: &'a Cell<bool>,
}

impl Inlet for RequestInlet<'_> {
    fn fill(&mut self) -> Pending<'_, Result<(), ReceiveError>> {
        Box::pin(async {
            self.incoming.fill(self.socket).await?;
            self.is_body_read.set(self.incoming.is_last());
            Ok(())
        })
    }

    fn data(&self) -> &[u8] {
        self.incoming.data()
    }

    fn is_last(&self) -> bool {
        self.incoming.is_last()
    }

    fn trailers(&self) -> Option<&OwnedFields> {
        self.incoming.trailers()
    }

    fn consume(&mut self) {
        self.incoming.consume();
    }

    fn become_tunnel(&mut self) {
        self.incoming = Incoming::new(self.incoming.take_rest(), Framing::UntilClose);
    }
}
