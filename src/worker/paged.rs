//! One read of a large object, page by page: from the disk, from a download, or else straight from
//! the source.

use std::{collections::BTreeMap, io, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{
        BoxStream, {self},
    },
};

use super::{
    disk::{Copy, Name},
    fetch_error::FetchError,
    follower::{Follower, Progress},
    keeper::Known,
    pieces::checked_pieces,
    runs::Run,
    store::Store,
};
use crate::{
    reads::{About, PAGE_BYTES, Read, page_span},
    source::{
        Key, Meta, {self},
    },
};

/// The pages that one read has on their way at once.
const WINDOW: u64 = 8;
/// Pages that aren't kept are passed on up to this many in one request.
const UNKEPT_AT_ONCE: u64 = 16;

pub type Failure = Arc<FetchError>;
type Pieces = BoxStream<'static, io::Result<Bytes>>;

pub struct PagedRead {
    store: Arc<Store>,
    key: Key,
    meta: Meta,
    rest: Range<u64>,
    may_download: bool,
    run: Run,
    /// By page. A download that nobody else wants stops when its follower is dropped.
    downloads: BTreeMap<u64, Follower>,
    /// What is being sent, and whether it is from the disk.
    open: Option<(Pieces, bool)>,
}

impl PagedRead {
    /// `meta` is the version that every page must have. `None` if no object can have this path.
    pub fn new(store: &Arc<Store>, read: &Read, meta: Meta, may_download: bool) -> Option<Self> {
        let rest = read.wanted(&meta.clone().into());
        Some(Self {
            store: Arc::clone(store),
            key: Key::parse(&read.path).ok()?,
            meta,
            run: store.runs.before(&read.path, rest.start),
            rest,
            may_download,
            downloads: BTreeMap::new(),
            open: None,
        })
    }

    pub fn about(&self) -> About {
        self.meta.clone().into()
    }

    pub fn with_download(mut self, page: u64, follower: Follower) -> Self {
        self.downloads.insert(page, follower);
        self
    }

    /// The first page that it needs and the disk lacks.
    pub fn first_missing(&self) -> Option<u64> {
        pages_of(&self.rest).find(|&page| !self.is_held(page))
    }

    /// If anything is missing, it waits until the source has shown that it still has this version.
    /// So a change is seldom found when the response has begun, and can only be cut short.
    pub async fn begin(mut self) -> Result<Pieces, Failure> {
        let missing = self.first_missing();
        if missing.is_some() && !self.may_download {
            return Err(not_held());
        }
        if self.may_download && !self.rest.is_empty() {
            self.read_past_the_end(missing.is_some());
            self.read_ahead(self.rest.start / PAGE_BYTES);
        }
        if missing == Some(self.rest.start / PAGE_BYTES) {
            self.open = Some((self.open_missing().await?, false));
        } else if let Some(page) = missing
            && let Some(download) = self.download(page).await?
        {
            self.downloads.insert(page, download);
        }
        Ok(stream::try_unfold(self, |mut read| async {
            Ok(read.next().await?.map(|piece| (piece, read)))
        })
        .boxed())
    }

    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while !self.rest.is_empty() {
            let (mut pieces, is_from_disk) = match self.open.take() {
                Some(open) => open,
                None => self.open_next().await.map_err(io::Error::other)?,
            };
            match pieces.try_next().await {
                Ok(Some(piece)) => {
                    self.rest.start += piece.len() as u64;
                    self.open = Some((pieces, is_from_disk));
                    return Ok(Some(piece));
                }
                Ok(None) => {}
                // The page is damaged, or has just been evicted.
                Err(_) if is_from_disk && self.may_download => {
                    self.open = Some((self.open_missing().await.map_err(io::Error::other)?, false));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    async fn open_next(&mut self) -> Result<(Pieces, bool), Failure> {
        let page = self.rest.start / PAGE_BYTES;
        if self.may_download {
            self.read_ahead(page);
        }
        // To find its own download on the disk is no second read of that page.
        let Some(copy) = self.held(page).filter(|_| !self.downloads.contains_key(&page)) else {
            return Ok((self.open_missing().await?, false));
        };
        if page >= self.run.downloaded_until {
            self.store.disk.touch(&copy);
        }
        Ok((self.open_held(page, copy), true))
    }

    fn open_held(&self, page: u64, copy: Arc<Copy>) -> Pieces {
        let (Range { start, end }, first) = (self.until(page + 1), page * PAGE_BYTES);
        checked_pieces(Arc::clone(&self.store.disk), copy, 0, start - first..end - first).boxed()
    }

    /// Opens what comes next, of a page that the disk was found to lack.
    async fn open_missing(&mut self) -> Result<Pieces, Failure> {
        let page = self.rest.start / PAGE_BYTES;
        if !self.may_download {
            return Err(not_held());
        }
        let Some(mut download) = self.download(page).await? else {
            return match self.held(page) {
                Some(copy) => Ok(self.open_held(page, copy)),
                None => {
                    let part = self.unkept_from(page);
                    self.pass_on(part).await
                }
            };
        };
        if download.nears(self.rest.start).await {
            Ok(download.read(self.until(page + 1)).boxed())
        } else {
            self.pass_on(self.until(page + 1)).await
        }
    }

    /// A download of the page that is being written. `None` if the page has arrived, or isn't kept.
    async fn download(&mut self, page: u64) -> Result<Option<Follower>, Failure> {
        // A page that was read ahead in vain gets another try now.
        if let Some(mut ahead) = self.downloads.remove(&page) {
            ahead.ask_for_it();
            let begun = ahead.begun().await;
            if self.is_ours(&begun) {
                return Ok(Some(ahead));
            }
        }
        let asking =
            self.store.keeper.ask_for(self.key.as_str(), page, Known::Meta(self.meta.clone()));
        let Some(mut download) = asking.await else { return Ok(None) };
        match download.begun().await {
            Progress::Failed(error) if !error.is_the_disks() => Err(self.failed(error).await),
            begun => Ok(self.is_ours(&begun).then_some(download)),
        }
    }

    /// The part from `page` on that is passed on in one request. Each of its pages is noted, so that
    /// it is kept if it is read again.
    fn unkept_from(&mut self, page: u64) -> Range<u64> {
        let most = pages_of(&self.rest).end.min(page + UNKEPT_AT_ONCE);
        let is_coming = |page| self.downloads.get(&page).is_some_and(Follower::is_writing);
        let end = (page + 1..most).find(|&it| self.is_held(it) || is_coming(it)).unwrap_or(most);
        for page in page..end {
            self.downloads.remove(&page);
            self.store.disk.note_unkept(&Name::page(self.key.as_str(), page));
        }
        self.until(end)
    }

    async fn pass_on(&mut self, part: Range<u64>) -> Result<Pieces, Failure> {
        match self.store.source_for_readers.read(&self.key, Some(part), &self.meta.version).await {
            Ok(download) => {
                Ok(self.store.meter.pass(download.body).map_err(io::Error::other).boxed())
            }
            Err(error) => Err(self.failed(Arc::new(error.into())).await),
        }
    }

    /// Pages of a version that the source no longer has can't be completed, so they go.
    async fn failed(&mut self, error: Failure) -> Failure {
        if is_stale(&error) {
            self.store.flights.purge(self.key.as_str());
            self.store.disk.remove_pages(self.key.as_str(), &self.meta.version).await;
        }
        error
    }

    /// Starts the downloads of the pages that it needs after `page`.
    fn read_ahead(&mut self, page: u64) {
        for page in page + 1..pages_of(&self.rest).end.min(page + WINDOW) {
            if !self.downloads.contains_key(&page) && !self.is_held(page) {
                let download = self.store.keeper.read_ahead(self.key.as_str(), page, &self.meta);
                self.downloads.extend(download.map(|download| (page, download)));
            }
        }
    }

    /// A run of reads is expected to go on for as long again as it has.
    fn read_past_the_end(&self, mut downloads: bool) {
        let (id, ahead) = (self.key.as_str(), self.run.bytes.min(WINDOW * PAGE_BYTES));
        let until = (self.rest.end + ahead).min(self.meta.size_bytes).div_ceil(PAGE_BYTES);
        for page in (pages_of(&self.rest).end..until).filter(|&page| !self.is_held(page)) {
            self.store.keeper.read_ahead(id, page, &self.meta).inspect(Follower::ask_for_it);
            downloads = true;
        }
        let downloaded_until = if downloads { until } else { self.run.downloaded_until };
        self.store.runs.extend(id, &self.rest, Run { downloaded_until, ..self.run });
    }

    fn held(&self, page: u64) -> Option<Arc<Copy>> {
        self.store.disk.page(self.key.as_str(), page, &self.meta.version)
    }

    fn is_held(&self, page: u64) -> bool {
        self.held(page).is_some()
    }

    fn is_ours(&self, progress: &Progress) -> bool {
        progress.partial().is_some_and(|partial| partial.meta.version == self.meta.version)
    }

    /// What it still wants of the pages before `page`.
    fn until(&self, page: u64) -> Range<u64> {
        self.rest.start..self.rest.end.min(page_span(page, self.meta.size_bytes).start)
    }
}

/// Whether the source has another version than the read's, or none.
pub fn is_stale(error: &FetchError) -> bool {
    matches!(error, FetchError::Source(source::Error::Changed(_) | source::Error::NotFound(_)))
}

fn not_held() -> Failure {
    Arc::new(io::Error::other("a page is not on the disk").into())
}

fn pages_of(part: &Range<u64>) -> Range<u64> {
    if part.is_empty() { 0..0 } else { part.start / PAGE_BYTES..part.end.div_ceil(PAGE_BYTES) }
}
