//! One response's bytes. When their upstream fails, another takes over where it stopped.

use std::ops::Range;

use bytes::Bytes;
use futures::{Stream, stream};
use tracing::warn;

use super::{
    Unserved,
    search::{Leg, Search},
    upstream::Miss,
};
use crate::reads::{About, Read};

pub struct Transfer {
    search: Search,
    leg: Leg,
    about: About,
    /// The first piece, until it is sent.
    first: Option<Bytes>,
    /// What has yet to come from upstream.
    rest: Range<u64>,
}

impl Transfer {
    /// Waits for the first byte. Until then a read can start afresh anywhere, or fail with a status.
    pub async fn open(mut search: Search, read: &Read) -> Result<Self, Unserved> {
        loop {
            let mut leg = search.open(read).await?;
            let about = leg.opened.about.clone();
            let mut rest = read.wanted(&about);
            match search.next_piece(&mut leg, &rest).await {
                Ok(first) => {
                    search.settle_on(&leg.upstream, about.clone(), read.succeeds(&about)).await;
                    rest.start += first.len() as u64;
                    let first = Some(first).filter(|first| !first.is_empty());
                    return Ok(Self { search, leg, about, first, rest });
                }
                Err(miss) => search.note_miss(&leg.upstream, miss)?,
            }
        }
    }

    pub fn about(&self) -> &About {
        &self.about
    }

    /// Holds one piece at a time. An error cuts the response short, which every client notices.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Unserved>> {
        stream::try_unfold(self, |mut transfer| async {
            let piece = transfer.next().await;
            let path = transfer.search.path();
            let piece = piece.inspect_err(|why| warn!(path, "cut short: {why}"))?;
            Ok(piece.map(|piece| (piece, transfer)))
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Unserved> {
        if self.first.is_some() || self.rest.is_empty() {
            return Ok(self.first.take());
        }
        loop {
            match self.search.next_piece(&mut self.leg, &self.rest).await {
                Ok(piece) => {
                    self.search.note_progress();
                    self.rest.start += piece.len() as u64;
                    return Ok(Some(piece));
                }
                Err(miss) => self.leg = Box::pin(self.take_over(miss)).await?,
            }
        }
    }

    async fn take_over(&mut self, miss: Miss) -> Result<Leg, Unserved> {
        let failure = format!("{} {miss}", self.leg.upstream);
        self.search.note_miss(&self.leg.upstream, miss)?;
        if self.about.etag.is_none() && self.about.version.is_empty() {
            return Err(Unserved::Unavailable(format!("{failure}, and gave no validator")));
        }
        let (path, range) = (self.search.path().to_owned(), Some(self.rest.clone().into()));
        self.search.open(&Read { path, range, ..Read::default() }).await
    }
}
