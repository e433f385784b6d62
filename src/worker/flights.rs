//! The downloads under way: one for each planned chunk and each page, however many want it.
//!
//! A read-through goes by the number of a page even if its object turns out to be small, and is kept
//! whole. A planned fetch goes by none.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{
    disk::Name,
    fetch_error::FetchError,
    follower::{Follower, Partial, Progress},
};
use crate::source::{Meta, versions_differ};

#[derive(Clone, Default)]
pub struct Flights(Arc<Mutex<HashMap<Name, Entry>>>);

#[derive(Clone)]
struct Entry {
    progress: watch::Sender<Progress>,
    is_asked_for: Arc<AtomicBool>,
    purged: CancellationToken,
}

/// The sole right to a download, until it is dropped or purged.
pub struct Flight {
    flights: Flights,
    name: Name,
    entry: Entry,
}

impl Entry {
    fn follower(&self) -> Follower {
        Follower::new(self.progress.subscribe(), Arc::clone(&self.is_asked_for))
    }
}

impl Flights {
    pub fn follow(&self, name: &Name) -> Option<Follower> {
        self.lock().get(name).map(Entry::follower)
    }

    /// Fails with a follower of the download that is under way, if one is.
    pub fn begin(&self, name: &Name) -> Result<Flight, Follower> {
        let mut flights = self.lock();
        if let Some(entry) = flights.get(name) {
            return Err(entry.follower());
        }
        let progress = watch::Sender::new(Progress::Starting);
        let entry = Entry { progress, is_asked_for: Arc::default(), purged: Default::default() };
        flights.insert(name.clone(), entry.clone());
        Ok(Flight { flights: self.clone(), name: name.clone(), entry })
    }

    /// Begins a planned fetch once the download that may bring the whole chunk has ended, if there
    /// is one. Each step of that download is passed on to `note_progress`.
    pub async fn begin_in_turn(&self, id: &str, note_progress: impl Fn()) -> Flight {
        if let Some(read_through) = self.follow(&Name::page(id, 0)) {
            read_through.ended(&note_progress).await;
        }
        loop {
            match self.begin(&Name::whole(id)) {
                Ok(flight) => return flight,
                Err(earlier) => earlier.ended(&note_progress).await,
            }
        }
    }

    /// Keeps the read-throughs of `id` from being published or joined. The readers that they have
    /// are served to the end.
    pub fn purge(&self, id: &str) {
        self.purge_matching(|other| other == id);
    }

    pub fn purge_matching(&self, is_purged: impl Fn(&str) -> bool) {
        self.purge_where(|name, _| is_purged(&name.id));
    }

    fn purge_where(&self, is_purged: impl Fn(&Name, &Entry) -> bool) {
        let mut flights = self.lock();
        let purged = flights.extract_if(|name, it| name.page.is_some() && is_purged(name, it));
        purged.for_each(|(_, entry)| entry.purged.cancel());
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Name, Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Flight {
    pub fn name(&self) -> &Name {
        &self.name
    }

    pub fn follower(&self) -> Follower {
        self.entry.follower()
    }

    /// Tells, whenever it is called, whether anyone follows the download.
    pub fn is_followed(&self) -> impl Fn() -> bool + Send + Sync + use<> {
        let progress = self.entry.progress.clone();
        move || progress.receiver_count() > 0
    }

    pub async fn unfollowed(&self) {
        self.entry.progress.closed().await;
    }

    /// Whether a reader has wanted its bytes, and not only read ahead.
    pub fn is_asked_for(&self) -> bool {
        self.entry.is_asked_for.load(Relaxed)
    }

    /// `None` unless it is being written.
    pub fn bytes_left(&self) -> Option<u64> {
        self.entry.progress.borrow().partial().map(Partial::bytes_left)
    }

    pub fn purged(&self) -> CancellationToken {
        self.entry.purged.clone()
    }

    /// Lets nobody join from now on, unless somebody has. Returns whether the download may stop.
    pub fn close_if_unfollowed(&self) -> bool {
        let is_unfollowed = |entry: &Entry| entry.progress.receiver_count() == 0;
        self.flights.purge_where(|name, entry| {
            *name == self.name && !self.entry.purged.is_cancelled() && is_unfollowed(entry)
        });
        self.entry.purged.is_cancelled() && is_unfollowed(&self.entry)
    }

    pub fn hide(&self) {
        self.entry.progress.send_replace(Progress::Hidden);
    }

    pub fn decline(&self, meta: Meta) {
        self.entry.progress.send_replace(Progress::Unwanted(meta));
    }

    pub fn keep_nothing(&self, meta: Meta) {
        self.entry.progress.send_replace(Progress::Unkept(meta));
    }

    /// Lets readers follow a file as it grows, unless the download is hidden. Read-throughs that
    /// found another version before it are purged, so that none of them outlasts it.
    pub fn show(&self, partial: Partial) {
        if matches!(*self.entry.progress.borrow(), Progress::Hidden) {
            return;
        }
        let differs = |other: &Partial| versions_differ(&other.meta.version, &partial.meta.version);
        self.flights.purge_where(|name, entry| {
            name.id == self.name.id && entry.progress.borrow().partial().is_some_and(differs)
        });
        self.entry.progress.send_replace(Progress::Writing(partial));
    }

    pub fn wrote(&self, bytes: u64) {
        self.entry.progress.send_if_modified(|progress| {
            let Progress::Writing(partial) = progress else { return false };
            partial.grow(bytes);
            true
        });
    }

    pub fn fail(&self, error: FetchError) {
        self.entry.progress.send_replace(Progress::Failed(Arc::new(error)));
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut flights = self.flights.lock();
        // After a purge, the entry is a later flight's.
        if !self.entry.purged.is_cancelled() {
            flights.remove(&self.name);
        }
    }
}
