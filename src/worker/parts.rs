//! Downloads a large file over several connections, and yields it in order. Its parts are its
//! pages, so those that the disk has are not downloaded.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::{disk::Disk, meter::Meter, pieces::checked_pieces};
use crate::{
    reads::{PAGE_BYTES, page_span},
    source::{Download, Entry, Error, Source},
};

/// A smaller file comes in one request.
const FEWEST_PARTS: u64 = 4;
/// Of one file.
const PARTS_AT_ONCE: usize = 8;
/// Of all files. Each may wait in memory for its turn.
const PARTS_AHEAD: usize = 32;

#[derive(Clone)]
pub struct Downloads {
    source: Source,
    disk: Arc<Disk>,
    parts_ahead: Arc<Semaphore>,
}

/// One file's download.
struct Parts {
    downloads: Downloads,
    meter: Meter,
    /// With the version that the first part had.
    file: Entry,
    /// The first is the one being read.
    open: VecDeque<Part>,
    /// By number.
    unasked: Range<u64>,
}

struct Part {
    pieces: mpsc::UnboundedReceiver<Result<Bytes, Error>>,
    _task: AbortOnDropHandle<()>,
    _room: Option<OwnedSemaphorePermit>,
}

impl Downloads {
    pub fn new(source: Source, disk: Arc<Disk>) -> Self {
        Self { source, disk, parts_ahead: Arc::new(Semaphore::new(PARTS_AHEAD)) }
    }

    /// The whole file. Only a version keeps parts together, so a file that has none comes in one.
    pub async fn open(&self, file: &Entry, meter: Meter) -> Result<Download, Error> {
        let has_pages = self.disk.any_of(file.key.as_str()).is_some_and(|it| it.page().is_some());
        let is_large = has_pages || file.size_bytes >= FEWEST_PARTS * PAGE_BYTES;
        if is_large && self.source.bucket_and_prefix().is_some() {
            let Download { meta, body } = self.read_part(file, 0, &meter).await?;
            if !meta.version.is_empty() {
                let (version, size_bytes) = (meta.version.clone(), meta.size_bytes);
                let file = Entry { key: file.key.clone(), size_bytes, version };
                let (downloads, unasked) = (self.clone(), 1..size_bytes.div_ceil(PAGE_BYTES));
                let mut parts = Parts { downloads, meter, file, open: VecDeque::new(), unasked };
                parts.ask_for_more();
                let rest = stream::try_unfold(parts, async |mut parts| {
                    Ok(parts.next().await?.map(|piece| (piece, parts)))
                });
                return Ok(Download { meta, body: body.chain(rest).boxed() });
            }
        }
        self.read(file, None, &meter).await
    }

    async fn read_part(&self, file: &Entry, number: u64, meter: &Meter) -> Result<Download, Error> {
        if let Some(page) = self.disk.page(file.key.as_str(), number, &file.version) {
            let (meta, all) = (page.meta(0), 0..page.size_bytes());
            let pieces = checked_pieces(Arc::clone(&self.disk), page, 0, all);
            if let Ok(pieces) = pieces.try_collect::<Vec<_>>().await {
                return Ok(Download { meta, body: stream::iter(pieces).map(Ok).boxed() });
            }
        }
        self.read(file, Some(page_span(number, u64::MAX)), meter).await
    }

    async fn read(
        &self,
        file: &Entry,
        part: Option<Range<u64>>,
        meter: &Meter,
    ) -> Result<Download, Error> {
        let download = self.source.read(&file.key, part, &file.version).await?;
        Ok(Download { body: meter.pass(download.body), ..download })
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
        while self.open.len() < PARTS_AT_ONCE {
            let room = Arc::clone(&self.downloads.parts_ahead).try_acquire_owned().ok();
            if room.is_none() && !self.open.is_empty() {
                return;
            }
            let Some(number) = self.unasked.next() else { return };
            let (downloads, file, meter) =
                (self.downloads.clone(), self.file.clone(), self.meter.clone());
            let (sender, pieces) = mpsc::unbounded_channel();
            let task = tokio::spawn(async move {
                let body = async {
                    Ok::<_, Error>(downloads.read_part(&file, number, &meter).await?.body)
                };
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
        let content: Vec<_> = (0..9 * PAGE_BYTES / 2).map(|at| (at / 1021) as u8).collect();
        let store = Arc::new(InMemory::new());
        let write = async || store.put(&"a".into(), content.clone().into()).await.unwrap();
        write().await;
        let (dir, meter) = (tempfile::tempdir().unwrap(), Meter::new(None, Default::default()));
        let disk = Disk::open(dir.path(), mpsc::unbounded_channel().0).unwrap();
        let downloads = Downloads::new(testing::bucket(store.clone(), ""), disk);
        let (key, size_bytes) = (Key::parse("a").unwrap(), content.len() as u64);
        let file = Entry { key, size_bytes, version: String::new() };
        let whole = async |download: Download| {
            download.body.try_collect::<Vec<_>>().await.map(|it| it.concat())
        };

        let download = downloads.open(&file, meter.clone()).await.unwrap();
        assert_eq!(downloads.parts_ahead.available_permits(), PARTS_AHEAD - 4);
        assert!(whole(download).await.unwrap() == content);

        let _all_room = downloads.parts_ahead.acquire_many(PARTS_AHEAD as u32).await.unwrap();
        assert!(
            whole(downloads.open(&file, meter.clone()).await.unwrap()).await.unwrap() == content
        );
        let download = downloads.open(&file, meter.clone()).await.unwrap();
        write().await;
        assert!(matches!(whole(download).await, Err(Error::Changed(_))));
    }
}
