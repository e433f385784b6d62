//! Downloads for readers: each brings a small object or one page, and keeps it as a spare.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    disk::{Disk, Draft, Name},
    fetch_error::FetchError,
    flights::{Flight, Flights},
    follower::Follower,
    meter::Meter,
    writer::write_file,
};
use crate::{
    reads::{About, PAGE_BYTES, Read, page_span},
    source::{
        Download, Key, Meta, Source, {self},
    },
};

/// Downloads at once that a reader waits for. Further readers wait their turn.
const AWAITED: usize = 128;
/// Downloads at once that read ahead, or whose readers have left. There are no further ones.
const UNAWAITED: usize = 128;

#[derive(Clone)]
pub struct Keeper {
    source: Source,
    disk: Arc<Disk>,
    flights: Flights,
    meter: Meter,
    awaited: Arc<Semaphore>,
    unawaited: Arc<Semaphore>,
}

/// What is known of an object when a download of it begins.
#[derive(Clone)]
pub enum Known {
    /// Only what a reader asks of it.
    Read(Read),
    /// It [is paged](is_paged), and the page must be of this version.
    Meta(Meta),
}

/// Whether an object is kept in pages. Only a version can show that they belong together.
pub fn is_paged(meta: &Meta) -> bool {
    meta.size_bytes > PAGE_BYTES && !meta.version.is_empty()
}

/// Whether a condition of `read` stops it, or its range lies past the end.
pub fn wants_no_bytes(read: &Read, meta: &Meta) -> bool {
    let about = About::from(meta.clone());
    read.refusal(&about).is_some() || (read.range.is_some() && read.wanted(&about).is_empty())
}

impl Keeper {
    pub fn new(source: Source, disk: Arc<Disk>, flights: Flights, meter: Meter) -> Self {
        let [awaited, unawaited] = [AWAITED, UNAWAITED].map(Semaphore::new).map(Arc::new);
        Self { source, disk, flights, meter, awaited, unawaited }
    }

    /// Joins the download of a page, or starts it. `None` if the disk has the page by now.
    pub async fn ask_for(&self, id: &str, page: u64, known: Known) -> Option<Follower> {
        let name = Name::page(id, page);
        let follower = match self.flights.follow(&name) {
            Some(follower) => follower,
            None => {
                let turn = Arc::clone(&self.awaited).acquire_owned().await.ok()?;
                self.start(&name, known, turn)?
            }
        };
        follower.ask_for_it();
        Some(follower)
    }

    /// Like [`ask_for`](Self::ask_for), for a page that nobody needs yet. `None` also if too many
    /// such downloads are under way.
    pub fn read_ahead(&self, id: &str, page: u64, meta: &Meta) -> Option<Follower> {
        let name = Name::page(id, page);
        self.flights.follow(&name).or_else(|| {
            let turn = Arc::clone(&self.unawaited).try_acquire_owned().ok()?;
            self.start(&name, Known::Meta(meta.clone()), turn)
        })
    }

    fn start(&self, name: &Name, known: Known, turn: OwnedSemaphorePermit) -> Option<Follower> {
        let flight = match self.flights.begin(name) {
            Ok(flight) => flight,
            Err(follower) => return Some(follower),
        };
        let has_arrived = match &known {
            Known::Read(read) => {
                self.disk.any_of(&name.id).is_some_and(|it| it.can_answer(&name.id, &read.version))
            }
            Known::Meta(meta) => self.disk.page(&name.id, name.page?, &meta.version).is_some(),
        };
        if has_arrived {
            return None;
        }
        let (keeper, follower) = (self.clone(), flight.follower());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                downloaded = keeper.download(&flight, known) => {
                    downloaded.unwrap_or_else(|error| flight.fail(error));
                }
                () = keeper.unwanted(&flight, turn) => {}
            }
        });
        Some(follower)
    }

    /// Resolves when the download should stop. One that a reader has asked for is finished without
    /// it if little is left, so that the next read finds it, but takes no reader's turn for that.
    async fn unwanted(&self, flight: &Flight, mut turn: OwnedSemaphorePermit) {
        loop {
            flight.unfollowed().await;
            let left = flight.bytes_left();
            let is_worth_it = flight.is_asked_for() && left.is_none_or(|left| left <= PAGE_BYTES);
            if left == Some(0) || (is_worth_it && self.step_aside(&mut turn)) {
                flight.purged().cancelled().await;
            }
            if flight.close_if_unfollowed() {
                return;
            }
        }
    }

    fn step_aside(&self, turn: &mut OwnedSemaphorePermit) -> bool {
        Arc::ptr_eq(turn.semaphore(), &self.unawaited)
            || Arc::clone(&self.unawaited).try_acquire_owned().map(|other| *turn = other).is_ok()
    }

    async fn download(&self, flight: &Flight, known: Known) -> Result<(), FetchError> {
        let (key, page) = (Key::parse(&flight.name().id)?, flight.name().page.unwrap_or(0));
        let (download, mut draft) = match known {
            Known::Meta(meta) => {
                let Some(draft) = self.draft(flight, Some(page), &meta).await else {
                    return Ok(());
                };
                let span = page_span(page, meta.size_bytes);
                (self.source.read(&key, Some(span), &meta.version).await?, draft)
            }
            Known::Read(read) => {
                let opened = self.open_unknown(flight, &key, page, &read).await?;
                let Some((download, page)) = opened else { return Ok(()) };
                let Some(draft) = self.draft(flight, page, &download.meta).await else {
                    return Ok(());
                };
                (download, draft)
            }
        };
        draft.set_version(download.meta.version.clone());
        let body = self.meter.for_flight(flight).pass(download.body);
        let draft = write_file(Download { body, ..download }, "", draft, flight, || {}).await?;
        Ok(self.disk.publish(draft, flight.purged()).await?)
    }

    /// Asks for one page of an object of unknown size. Returns what is to be kept: that page, or with
    /// no number the whole. If nothing is, `flight` has been told why.
    async fn open_unknown(
        &self,
        flight: &Flight,
        key: &Key,
        page: u64,
        read: &Read,
    ) -> Result<Option<(Download, Option<u64>)>, FetchError> {
        let open = |part| self.source.read(key, part, &read.version);
        let (download, is_unranged) = match open(Some(page_span(page, u64::MAX))).await {
            // An empty object has no first byte to start a range at.
            Err(source::Error::Store(_)) if page == 0 => (open(None).await?, true),
            opened => (opened?, false),
        };
        if wants_no_bytes(read, &download.meta) {
            flight.decline(download.meta);
        } else if is_unranged || (page == 0 && download.meta.size_bytes <= PAGE_BYTES) {
            return Ok(Some((download, None)));
        } else if is_paged(&download.meta) {
            return Ok(Some((download, Some(page))));
        } else if read.range.is_none() && flight.is_followed()() {
            return Ok(Some((open(None).await?, None)));
        } else {
            flight.keep_nothing(download.meta);
        }
        Ok(None)
    }

    /// `None` if the disk won't take it, which `flight` has then been told.
    async fn draft(&self, flight: &Flight, page: Option<u64>, meta: &Meta) -> Option<Draft> {
        let name = Name { page, ..flight.name().clone() };
        let draft = self.disk.draft_spare(name, meta.size_bytes).await;
        draft.inspect_err(|_| flight.keep_nothing(meta.clone())).ok()
    }
}
