//! Compressing a body as it streams by.

use bytes::Bytes;

use crate::filter::compress::{Encoder, Sequel};
use crate::runtime::transit;
use crate::serve::response::{Batches, Body, Frame, Producer};
use crate::serve::{Broken, Pending};

pub(super) struct Compression {
    encoder: Encoder,
    input: Batches,
    /// What priming has made.
    first: Option<Result<Bytes, Broken>>,
    /// What came after the last input.
    sequel: Sequel,
    /// Whether a client waits, so that a pause in the input is worth a flush.
    is_awaited: bool,
}

impl Compression {
    pub(super) fn new(encoder: Encoder, plain: Body) -> Self {
        Self { encoder, input: Batches::new(plain), first: None, sequel: Sequel::Pause, is_awaited: true }
    }

    pub(super) fn unhurried(encoder: Encoder, plain: Body) -> Self {
        Self { is_awaited: false, ..Self::new(encoder, plain) }
    }

    /// Compresses what is at hand.
    async fn step(&mut self) -> Result<Bytes, Broken> {
        let pieces;
        (pieces, self.sequel) = self.input.take().await?;
        let sequel =
            if self.sequel == Sequel::Pause && !self.is_awaited { Sequel::More } else { self.sequel };
        let coded = self.encoder.encode(pieces, sequel).await.map_err(|_| Broken)?;
        let length = coded.len();
        Ok(transit::counted(coded, length))
    }
}

impl Producer for Compression {
    fn next(&mut self) -> Pending<'_, Result<Frame<'static>, Broken>> {
        Box::pin(async {
            let mut coded = self.first.take().transpose()?.unwrap_or_default();
            while coded.is_empty() && self.sequel != Sequel::End {
                self.input.wait().await;
                coded = self.step().await?;
            }
            Ok(if coded.is_empty() { Frame::End } else { Frame::shared(coded) })
        })
    }

    fn prime(&mut self) -> Pending<'_, Option<u64>> {
        Box::pin(async {
            let first = self.step().await;
            let length =
                first.as_ref().ok().filter(|_| self.sequel == Sequel::End).map(|coded| coded.len() as u64);
            self.first = Some(first);
            length
        })
    }
}
