//! The bytes of a copy, as a stream.

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{Stream, stream};
use tracing::warn;

use super::disk::{Copy, Disk, FileReader, is_damage};

/// Yields `part` of the file at `position`. It discards the copy if that turns out to be damaged.
pub fn checked_pieces(
    disk: Arc<Disk>,
    copy: Arc<Copy>,
    position: usize,
    part: Range<u64>,
) -> impl Stream<Item = io::Result<Bytes>> {
    let pieces = Pieces { disk, copy, position, part, reader: None };
    stream::try_unfold(pieces, |mut pieces| async {
        match pieces.next().await {
            Ok(piece) => Ok(piece.map(|piece| (piece, pieces))),
            Err(error) => Err(Box::pin(pieces.fail(error)).await),
        }
    })
}

struct Pieces {
    disk: Arc<Disk>,
    copy: Arc<Copy>,
    position: usize,
    part: Range<u64>,
    reader: Option<FileReader>,
}

impl Pieces {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let reader = match self.reader.take() {
            Some(reader) => reader,
            None => FileReader::open(&self.copy, self.position, self.part.clone()).await?,
        };
        self.reader.insert(reader).next().await
    }

    async fn fail(self, error: io::Error) -> io::Error {
        if is_damage(&error) {
            self.disk.discard(self.copy, &error).await;
        } else {
            warn!(chunk = self.copy.id(), "cannot read a copy: {error}");
        }
        error
    }
}
