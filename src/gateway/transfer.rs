//! One response's bytes. When their upstream fails, another takes over where it stopped.

use std::ops::Range;

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use tracing::warn;

use super::{
    Unserved,
    search::Search,
    upstream::{Miss, Opened, Upstream},
};
use crate::reads::{About, Read};

pub struct Transfer {
    search: Search,
    path: String,
    about: About,
    /// What the reader has yet to get.
    rest: Range<u64>,
    upstream: Upstream,
    opened: Opened,
}

impl Transfer {
    pub async fn open(mut search: Search, read: &Read) -> Result<Self, Unserved> {
        let (upstream, opened) = search.open(read).await?;
        let (path, about) = (read.path.clone(), opened.about.clone());
        Ok(Self { search, path, rest: read.wanted(&about), about, upstream, opened })
    }

    pub fn about(&self) -> &About {
        &self.about
    }

    /// Holds one piece at a time. An error cuts the response short, which every client notices.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Unserved>> {
        stream::try_unfold(self, |mut transfer| async {
            let piece = transfer.next().await;
            let piece = piece.inspect_err(|why| warn!(path = transfer.path, "cut short: {why}"))?;
            Ok(piece.map(|piece| (piece, transfer)))
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Unserved> {
        while !self.rest.is_empty() {
            match self.next_from_upstream().await {
                Ok(piece) if piece.is_empty() => {}
                Ok(piece) => {
                    self.search.note_progress();
                    self.rest.start += piece.len() as u64;
                    return Ok(Some(piece));
                }
                Err(miss) => {
                    self.search.note_miss(&self.upstream, &miss);
                    let range = Some(self.rest.clone().into());
                    let rest = Read { path: self.path.clone(), range, ..Read::default() };
                    (self.upstream, self.opened) = self.search.open(&rest).await?;
                }
            }
        }
        Ok(None)
    }

    /// The wanted part of the next piece. A worker that ignores ranges sends more than that.
    async fn next_from_upstream(&mut self) -> Result<Bytes, Miss> {
        let Opened { about, position, body } = &mut self.opened;
        let etags = about.etag.as_ref().zip(self.about.etag.as_ref());
        if about.size_bytes != self.about.size_bytes || etags.is_some_and(|(a, b)| a != b) {
            return Err(Miss::Protocol("has other content than this response began with"));
        }
        if *position > self.rest.start {
            return Err(Miss::Protocol("sent the wrong range"));
        }
        let piece = self.search.in_time(&self.upstream, body.try_next()).await?;
        let piece = piece.ok_or(Miss::Protocol("stopped early"))?;
        let offset = |at: u64| (at - *position).min(piece.len() as u64) as usize;
        let wanted = piece.slice(offset(self.rest.start)..offset(self.rest.end));
        *position += piece.len() as u64;
        Ok(wanted)
    }
}
