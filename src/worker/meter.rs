//! Counts the bytes that come from the source, and keeps them within the bandwidth.

use std::{num::NonZeroU64, sync::Arc};

use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{
        BoxStream, {self},
    },
};
use prometheus_client::metrics::counter::Counter;

use super::{flights::Flight, throttle::Throttle};
use crate::source;

type Pieces = BoxStream<'static, Result<Bytes, source::Error>>;

/// Its clones share the count and the bandwidth.
#[derive(Clone)]
pub struct Meter {
    throttle: Option<Arc<Throttle>>,
    downloaded_bytes: Counter,
    /// Whether a reader waits for the bytes.
    is_awaited: Arc<dyn Fn() -> bool + Send + Sync>,
}

impl Meter {
    pub fn new(bytes_per_second: Option<NonZeroU64>, downloaded_bytes: Counter) -> Self {
        let throttle = bytes_per_second.map(Throttle::new).map(Arc::new);
        Self { throttle, downloaded_bytes, is_awaited: Arc::new(|| true) }
    }

    /// One that shares the bandwidth, and has a count of its own.
    pub fn counting_in(&self, downloaded_bytes: Counter) -> Self {
        Self { downloaded_bytes, ..self.clone() }
    }

    /// One that gives way to other downloads while nobody follows `flight`.
    pub fn for_flight(&self, flight: &Flight) -> Self {
        Self { is_awaited: Arc::new(flight.is_followed()), ..self.clone() }
    }

    pub fn downloaded_bytes(&self) -> u64 {
        self.downloaded_bytes.get()
    }

    /// The same bytes. Under a limit they come in small pieces, so that every download keeps moving.
    pub fn pass(&self, body: Pieces) -> Pieces {
        let start = (self.clone(), body, Bytes::new());
        let pieces = stream::try_unfold(start, |(meter, mut body, mut rest)| async move {
            if rest.is_empty() {
                let Some(piece) = body.try_next().await? else { return Ok(None) };
                rest = piece;
            }
            let piece = meter.admit_some(&mut rest).await;
            Ok(Some((piece, (meter, body, rest))))
        });
        pieces.boxed()
    }

    async fn admit_some(&self, rest: &mut Bytes) -> Bytes {
        let most = self.throttle.as_deref().map_or(usize::MAX, Throttle::turn_bytes);
        let piece = rest.split_to(most.min(rest.len()));
        match &self.throttle {
            Some(throttle) if (self.is_awaited)() => throttle.admit(piece.len()).await,
            Some(throttle) => throttle.admit_behind_others(piece.len()).await,
            None => {}
        }
        self.downloaded_bytes.inc_by(piece.len() as u64);
        piece
    }
}
