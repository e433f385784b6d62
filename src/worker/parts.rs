//! Downloads a large file over several connections, and yields it in order.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::meter::Meter;
use crate::source::{Download, Entry, Error, Source};

const PART_BYTES: u64 = 8 << 20;
/// Of one file.
const PARTS_AT_ONCE: usize = 8;
/// Of all files. Each may wait in memory for its turn.
const PARTS_AHEAD: usize = 16;

#[derive(Clone)]
pub struct Downloads {
    source: Source,
    meter: Meter,
    parts_ahead: Arc<Semaphore>,
}

/// One file's download.
struct Parts {
    downloads: Downloads,
    /// With the version that the first part had.
    file: Entry,
    /// The first is the one being read.
    open: VecDeque<Part>,
    unasked: Range<u64>,
}

struct Part {
    pieces: mpsc::UnboundedReceiver<Result<Bytes, Error>>,
    _task: AbortOnDropHandle<()>,
    _room: Option<OwnedSemaphorePermit>,
}

impl Downloads {
    pub fn new(source: Source, meter: Meter) -> Self {
        Self { source, meter, parts_ahead: Arc::new(Semaphore::new(PARTS_AHEAD)) }
    }

    /// The whole file, within the bandwidth. Only a version keeps parts together, so a file that has
    /// none comes in one.
    pub async fn open(&self, file: &Entry) -> Result<Download, Error> {
        if file.size_bytes >= 2 * PART_BYTES && self.source.bucket_and_prefix().is_some() {
            let Download { meta, body } = self.read(file, Some(0..PART_BYTES)).await?;
            if !meta.version.is_empty() {
                let file = Entry { version: meta.version.clone(), ..file.clone() };
                let (downloads, unasked) = (self.clone(), PART_BYTES..meta.size_bytes);
                let mut parts = Parts { downloads, file, open: VecDeque::new(), unasked };
                parts.ask_for_more();
                let rest = stream::try_unfold(parts, async |mut parts| {
                    Ok(parts.next().await?.map(|piece| (piece, parts)))
                });
                return Ok(Download { meta, body: body.chain(rest).boxed() });
            }
        }
        self.read(file, None).await
    }

    async fn read(&self, file: &Entry, part: Option<Range<u64>>) -> Result<Download, Error> {
        let download = self.source.read(&file.key, part, &file.version).await?;
        Ok(Download { body: self.meter.pass(download.body), ..download })
    }
}

impl Parts {
    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        while let Some(part) = self.open.front_mut() {
            if let Some(piece) = part.pieces.recv().await {
                return piece.map(Some);
            }
            self.open.pop_front();
            self.ask_for_more();
        }
        Ok(None)
    }

    /// One part never waits for room, so that no download waits for another.
    fn ask_for_more(&mut self) {
        while !self.unasked.is_empty() && self.open.len() < PARTS_AT_ONCE {
            let room = Arc::clone(&self.downloads.parts_ahead).try_acquire_owned().ok();
            if room.is_none() && !self.open.is_empty() {
                return;
            }
            let range = self.unasked.start..self.unasked.end.min(self.unasked.start + PART_BYTES);
            self.unasked.start = range.end;
            let (downloads, file) = (self.downloads.clone(), self.file.clone());
            let (sender, pieces) = mpsc::unbounded_channel();
            let task = tokio::spawn(async move {
                let body = async { Ok::<_, Error>(downloads.read(&file, Some(range)).await?.body) };
                let mut body = std::pin::pin!(stream::once(body).try_flatten());
                while body.next().await.is_some_and(|piece| sender.send(piece).is_ok()) {}
            });
            self.open.push_back(Part { pieces, _task: AbortOnDropHandle::new(task), _room: room });
        }
    }
}

#[cfg(test)]
mod tests {
    use object_store::{ObjectStoreExt, memory::InMemory};

    use super::*;
    use crate::source::{Key, testing};

    #[tokio::test]
    async fn parts_come_in_order_of_one_version_even_with_no_room_to_read_ahead() {
        let content: Vec<_> = (0..5 * PART_BYTES / 2).map(|at| (at / 1021) as u8).collect();
        let store = Arc::new(InMemory::new());
        let write = async || store.put(&"a".into(), content.clone().into()).await.unwrap();
        write().await;
        let downloads = Downloads::new(
            testing::bucket(store.clone(), ""),
            Meter::new(None, Default::default()),
        );
        let (key, size_bytes) = (Key::parse("a").unwrap(), content.len() as u64);
        let file = Entry { key, size_bytes, version: String::new() };
        let whole = async |download: Download| {
            download.body.try_collect::<Vec<_>>().await.map(|it| it.concat())
        };

        let download = downloads.open(&file).await.unwrap();
        assert_eq!(downloads.parts_ahead.available_permits(), PARTS_AHEAD - 2);
        assert!(whole(download).await.unwrap() == content);

        let _all_room = downloads.parts_ahead.acquire_many(PARTS_AHEAD as u32).await.unwrap();
        assert!(whole(downloads.open(&file).await.unwrap()).await.unwrap() == content);
        let download = downloads.open(&file).await.unwrap();
        write().await;
        assert!(matches!(whole(download).await, Err(Error::Changed(_))));
    }
}
