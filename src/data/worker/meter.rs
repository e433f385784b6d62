//! Counts the bytes that are downloaded, and keeps them within the bandwidth.

use std::{num::NonZeroU64, sync::Arc};

use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use prometheus_client::metrics::counter::Counter;

use super::throttle::Throttle;
use crate::source;

type Pieces = BoxStream<'static, Result<Bytes, source::Error>>;

/// Its clones share the count and the bandwidth.
#[derive(Clone)]
pub struct Meter {
    throttle: Option<Arc<Throttle>>,
    downloaded_bytes: Counter,
}

impl Meter {
    pub fn new(bytes_per_second: Option<NonZeroU64>, downloaded_bytes: Counter) -> Self {
        Self { throttle: bytes_per_second.map(Throttle::new).map(Arc::new), downloaded_bytes }
    }

    /// One that shares the bandwidth, and has a count of its own.
    pub fn counting_in(&self, downloaded_bytes: Counter) -> Self {
        Self { downloaded_bytes, ..self.clone() }
    }

    pub fn downloaded_bytes(&self) -> u64 {
        self.downloaded_bytes.get()
    }

    /// The same bytes. Under a limit they come in small pieces, so that every download keeps moving,
    /// and give way to others unless a reader waits for them.
    pub fn pass(&self, body: Pieces, is_awaited: impl Fn() -> bool + Send + 'static) -> Pieces {
        let start = (self.clone(), body, Bytes::new(), is_awaited);
        let pieces =
            stream::try_unfold(start, |(meter, mut body, mut rest, is_awaited)| async move {
                if rest.is_empty() {
                    let Some(piece) = body.try_next().await? else { return Ok(None) };
                    rest = piece;
                }
                let comes_first = meter.throttle.is_some() && is_awaited();
                let piece = meter.admit_some(&mut rest, comes_first).await;
                Ok(Some((piece, (meter, body, rest, is_awaited))))
            });
        pieces.boxed()
    }

    async fn admit_some(&self, rest: &mut Bytes, comes_first: bool) -> Bytes {
        let most = self.throttle.as_deref().map_or(usize::MAX, Throttle::turn_bytes);
        let piece = rest.split_to(most.min(rest.len()));
        match &self.throttle {
            Some(throttle) if comes_first => throttle.admit(piece.len()).await,
            Some(throttle) => throttle.admit_behind_others(piece.len()).await,
            None => {}
        }
        self.downloaded_bytes.inc_by(piece.len() as u64);
        piece
    }
}
