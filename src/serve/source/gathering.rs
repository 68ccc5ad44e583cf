//! Reading an upload without a length ahead, so that the origin can be told one. CGI and WSGI read nothing otherwise.

use std::pin::pin;
use std::time::Duration;

use crate::http::{OwnedFields, ResponseHead};
use crate::origin::Upload;
use crate::route::Rejection;
use crate::route::variables::Stage;
use crate::runtime::transit::{self, Reservation};
use crate::runtime::{Spool, Tick, until};
use crate::serve::{Exchange, Inlet, Page};

const LIMIT_BYTES: usize = 1024 * 1024;
const WAIT: Duration = Duration::from_secs(1);
const SPOOL_STEP_BYTES: u64 = 64 * 1024;

/// The bytes that `LimitRequestBody` leaves for the rest of an upload.
#[derive(Clone, Copy, Default)]
pub(super) struct Allowance(Option<u64>);

impl Allowance {
    fn of(exchange: &Exchange) -> Self {
        Self(exchange.profile().request_limits.body_bytes)
    }

    pub(super) fn spend(&mut self, data: &[u8]) -> Result<(), Page> {
        if let Some(bytes) = &mut self.0 {
            *bytes =
                bytes.checked_sub(data.len() as u64).ok_or_else(|| Page::rejected(Rejection::LargeBody))?;
        }
        Ok(())
    }
}

/// The start of an upload, or all of it.
#[derive(Default)]
pub(super) struct Gathered {
    /// What comes before the data, and how much that is.
    spool: Option<(Spool, u64)>,
    data: Vec<u8>,
    memory: Reservation,
    drops_trailers: bool,
    pub(super) allowance: Allowance,
}

impl Gathered {
    /// With the variable `proxy-sendcl` it reads to the end, and otherwise as far as the limits allow.
    pub(super) async fn read(exchange: &Exchange, inlet: &mut dyn Inlet) -> Result<Self, Page> {
        let needs_all =
            exchange.with_facts(|facts| facts.unrecorded().has_variable("proxy-sendcl", Stage::Last));
        let stall_limit = exchange.profile().connection.stall_timeout;
        if exchange.head().expects_continue {
            exchange.visit.add_interim(ResponseHead::new(100, OwnedFields::default(), None));
        }
        let mut gathered = Self { allowance: Allowance::of(exchange), ..Self::default() };
        let limit = Tick::after(WAIT);
        while !inlet.is_last() {
            gathered.take(inlet)?;
            if needs_all && gathered.data.len() as u64 >= SPOOL_STEP_BYTES {
                gathered.move_to_spool().await.map_err(|error| {
                    tracing::warn!("cannot spool an upload: {error}");
                    Page::new(413, "bad-request", "there is no room to hold this upload")
                })?;
            }
            if !needs_all && (gathered.data.len() > LIMIT_BYTES || limit <= Tick::now()) {
                return Ok(gathered);
            }
            let deadline =
                if needs_all { Tick::after(stall_limit) } else { limit.min(Tick::after(stall_limit)) };
            match transit::with_room(pin!(until(deadline, inlet.fill()))).await {
                Ok(filled) => filled.map_err(Page::bad_request)?,
                Err(_) if needs_all || deadline < limit => return Err(Page::SLOW_BODY),
                Err(_) => return Ok(gathered),
            }
        }
        gathered.take(inlet)?;
        gathered.drops_trailers = needs_all;
        Ok(gathered)
    }

    fn take(&mut self, inlet: &mut dyn Inlet) -> Result<(), Page> {
        self.allowance.spend(inlet.data())?;
        self.data.extend_from_slice(inlet.data());
        self.memory = Reservation::of(self.data.capacity());
        inlet.consume();
        Ok(())
    }

    async fn move_to_spool(&mut self) -> std::io::Result<()> {
        let (spool, held_bytes) = match self.spool.take() {
            Some(known) => known,
            None => (Spool::create().await?, 0),
        };
        let added_bytes = self.data.len() as u64;
        spool.write(held_bytes, std::mem::take(&mut self.data).into()).await?;
        self.spool = Some((spool, held_bytes + added_bytes));
        Ok(())
    }

    /// Of the whole upload, if the origin can be told it. Only chunks can carry trailers.
    pub(super) fn length(&self, inlet: &dyn Inlet) -> Option<u64> {
        let spooled_bytes = self.spool.as_ref().map_or(0, |(_, bytes)| *bytes);
        let is_all = inlet.is_last() && (self.drops_trailers || inlet.trailers().is_none());
        is_all.then_some(spooled_bytes + self.data.len() as u64)
    }

    /// Itself, unless it is the whole upload and in memory.
    pub(super) fn into_whole(self, inlet: &dyn Inlet) -> Result<Vec<u8>, Self> {
        if self.spool.is_none() && self.length(inlet).is_some() { Ok(self.data) } else { Err(self) }
    }

    /// Leaves the last of it queued. Returns false if the origin has stopped reading.
    pub(super) async fn send(self, upload: &mut Upload) -> Result<bool, Page> {
        if let Some((spool, held_bytes)) = &self.spool {
            for start in (0..*held_bytes).step_by(SPOOL_STEP_BYTES as usize) {
                let part = spool.read(start..(start + SPOOL_STEP_BYTES).min(*held_bytes)).await.map_err(
                    |error| {
                        tracing::warn!("cannot read a spool: {error}");
                        Page::new(500, "bad-request", "the upload could not be read back")
                    },
                )?;
                upload.queue(&part);
                if upload.flush().await.is_err() {
                    return Ok(false);
                }
            }
        }
        upload.queue(&self.data);
        Ok(true)
    }
}
