//! One response's bytes. When their upstream fails, another takes over where it stopped.

use axum::body::Body;
use bytes::Bytes;
use futures::stream;
use tracing::warn;

use super::{Unserved, leg::Leg, search::Search, upstream::Miss};
use crate::reads::{About, Read};

pub struct Transfer {
    search: Search,
    leg: Leg,
    about: About,
    /// The bytes sent, if it has yet to be counted as an access.
    uncounted: Option<u64>,
}

impl Transfer {
    /// Waits for the first byte. Until then a read can start afresh anywhere, or fail with a status.
    pub async fn open(mut search: Search, read: &Read) -> Result<Self, Unserved> {
        let leg = search.open(read).await?;
        let about = leg.about().clone();
        search.settle_on(&leg.upstream, about.clone()).await;
        Ok(Self { search, leg, uncounted: read.succeeds(&about).then_some(0), about })
    }

    pub fn about(&self) -> &About {
        &self.about
    }

    /// Holds one piece at a time. An error cuts the response short, which every client notices.
    pub fn into_body(mut self) -> Body {
        if self.leg.rest().is_empty() {
            return self.take().unwrap_or_default().into();
        }
        Body::from_stream(stream::try_unfold(Box::new(self), |mut transfer| async {
            let piece = transfer.next().await;
            let path = transfer.search.path();
            let piece = piece.inspect_err(|why| warn!(path, "cut short: {why}"))?;
            Ok::<_, Unserved>(piece.map(|piece| (piece, transfer)))
        }))
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Unserved> {
        if let Err(miss) = self.search.receive(&mut self.leg).await {
            self.leg = Box::pin(self.take_over(miss)).await?;
        }
        self.search.note_progress();
        Ok(self.take())
    }

    fn take(&mut self) -> Option<Bytes> {
        let piece = self.leg.take();
        let length = piece.as_ref().map_or(0, |piece| piece.len() as u64);
        self.uncounted = self.uncounted.map(|sent| sent + length);
        if self.leg.rest().is_empty() {
            self.count_access();
        }
        piece
    }

    async fn take_over(&mut self, miss: Miss) -> Result<Leg, Unserved> {
        let failure = format!("{} {miss}", self.leg.upstream);
        self.search.note_miss(&self.leg.upstream, miss)?;
        if self.about.etag.is_none() && self.about.version.is_empty() {
            return Err(Unserved::Unavailable(format!("{failure}, and gave no validator")));
        }
        let (path, range) = (self.search.path().to_owned(), Some(self.leg.rest().into()));
        self.search.open(&Read { path, range, ..Read::default() }).await
    }

    fn count_access(&mut self) {
        if let Some(sent) = self.uncounted.take() {
            self.search.count_access(sent, self.about.size_bytes);
        }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.count_access();
    }
}
