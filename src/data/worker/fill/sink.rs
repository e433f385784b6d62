//! Writes a download to its file, block by block.

use std::{ops::Range, sync::Arc};

use bytes::{Buf, Bytes, BytesMut};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream::BoxStream};

use super::{
    Feed,
    table::{Place, Target},
};
use crate::{
    data::worker::{
        disk::{BLOCK_BYTES, blocking},
        fetch_error::FetchError,
    },
    source::Error,
};

/// What has arrived is written at once, up to this much at a time.
const BATCH_BYTES: usize = 512 << 10;

/// The writing end of a fill. Its readers give up on it when it is dropped.
pub struct Sink {
    place: Place,
    target: Target,
}

/// An object's bytes from some position on, for one sink after another.
pub struct Incoming {
    body: BoxStream<'static, Result<Bytes, FetchError>>,
    /// What has arrived and hasn't been written, and where that starts.
    arrived: BytesMut,
    position: u64,
}

impl Sink {
    pub(super) fn new(place: Place, target: Target) -> Self {
        Self { place, target }
    }

    /// Writes all of its part, and tells its readers of every step.
    pub async fn write(&self, incoming: &mut Incoming) -> Result<(), FetchError> {
        while let rest = (self.written().end..self.target.part.end)
            && !rest.is_empty()
        {
            let blocks =
                incoming.blocks_of(rest.clone()).await.inspect_err(|error| self.fail(error))?;
            let (file, end) = (Arc::clone(&self.target.file), rest.start + blocks.len() as u64);
            blocking(move || file.write(rest.start, &blocks)).await?;
            self.place.progress.send_modify(|progress| progress.written_until = end);
        }
        Ok(())
    }

    pub(super) fn written(&self) -> Range<u64> {
        self.target.part.start..self.place.progress.borrow().written_until
    }

    pub(super) fn follow(&self) -> Feed {
        Feed::filling(self.target.clone(), self.place.progress.subscribe())
    }

    pub(super) fn readers(&self) -> impl Fn() -> usize + Send + Sync + use<> {
        let progress = self.place.progress.clone();
        move || progress.receiver_count()
    }

    fn fail(&self, error: &FetchError) {
        // A reader can still turn to the source.
        if let FetchError::Source(error) = error
            && !matches!(error, Error::Peer(_))
        {
            self.place.progress.send_modify(|progress| progress.failure = Some(error.clone()));
        }
    }
}

impl Incoming {
    pub fn new(
        position: u64,
        body: impl Stream<Item = Result<Bytes, FetchError>> + Send + 'static,
    ) -> Self {
        Self { body: body.fuse().boxed(), arrived: BytesMut::new(), position }
    }

    /// Reads to the end of a response that has nothing more to give, so that its connection is kept.
    pub fn finish(mut self) {
        drop(self.body.next().now_or_never());
    }

    /// The first whole blocks of `wanted`, or all of it.
    async fn blocks_of(&mut self, wanted: Range<u64>) -> Result<Bytes, FetchError> {
        let length = wanted.end - wanted.start;
        loop {
            let unwanted = (wanted.start - self.position).min(self.arrived.len() as u64);
            self.arrived.advance(unwanted as usize);
            self.position += unwanted;
            let ready = self.arrived.len() as u64;
            let usable = if ready >= length { length } else { ready - ready % BLOCK_BYTES };
            let piece = match usable {
                0 => Some(self.body.try_next().await),
                _ if usable == length || self.arrived.len() >= BATCH_BYTES => None,
                _ => self.body.try_next().now_or_never(),
            };
            let Some(piece) = piece else {
                self.position += usable;
                return Ok(self.arrived.split_to(usable as usize).freeze());
            };
            let ended = || Error::Unreachable("the response ended early".into());
            self.arrived.extend_from_slice(&piece?.ok_or_else(ended)?);
        }
    }
}
