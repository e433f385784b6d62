//! The downloads under way: one for each chunk, however many want it.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use futures::{Stream, stream};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{
    disk::{Kind, blocking},
    fetch_error::FetchError,
};
use crate::source::Meta;

const PIECE_BYTES: u64 = 256 * 1024;

/// How far a download has got. Its end closes the channel.
#[derive(Clone)]
pub enum Progress {
    Starting,
    /// Nobody may read it before it has been checked whole.
    Hidden,
    /// The read that began it needs none of this file, so it is not downloaded.
    Unwanted(Meta),
    Writing(Partial),
    Failed(Arc<FetchError>),
}

impl Progress {
    /// Whether every byte before `position` can be read.
    pub fn has_reached(&self, position: u64) -> bool {
        matches!(self, Self::Writing(partial) if partial.written >= position)
    }
}

/// A file that is being downloaded. It stays readable when its copy is published, or evicted.
#[derive(Clone)]
pub struct Partial {
    file: Arc<Mutex<File>>,
    pub meta: Meta,
    written: u64,
}

#[derive(Clone, Default)]
pub struct Flights(Arc<Mutex<HashMap<String, Entry>>>);

struct Entry {
    kind: Kind,
    progress: watch::Receiver<Progress>,
    purged: CancellationToken,
}

/// The sole right to download a chunk, until it is dropped or purged.
pub struct Flight {
    flights: Flights,
    id: String,
    progress: watch::Sender<Progress>,
    purged: CancellationToken,
}

impl Flights {
    pub fn watch(&self, id: &str) -> Option<watch::Receiver<Progress>> {
        self.lock().get(id).map(|entry| entry.progress.clone())
    }

    /// Fails with the progress of the download that is under way, if one is.
    pub fn begin(&self, id: &str, kind: Kind) -> Result<Flight, watch::Receiver<Progress>> {
        let mut flights = self.lock();
        if let Some(entry) = flights.get(id) {
            return Err(entry.progress.clone());
        }
        let (progress, watched) = watch::channel(Progress::Starting);
        let purged = CancellationToken::new();
        flights.insert(id.to_owned(), Entry { kind, progress: watched, purged: purged.clone() });
        Ok(Flight { flights: self.clone(), id: id.to_owned(), progress, purged })
    }

    /// Begins a planned fetch once the download that is under way has ended, if one is. Each step of
    /// that download is passed on to `note_progress`.
    pub async fn begin_in_turn(&self, id: &str, note_progress: impl Fn()) -> Flight {
        loop {
            let mut progress = match self.begin(id, Kind::Planned) {
                Ok(flight) => return flight,
                Err(progress) => progress,
            };
            while progress.changed().await.is_ok() {
                note_progress();
            }
        }
    }

    /// Keeps a read-through of `id` from being published or joined. The readers that it has are
    /// served to the end.
    pub fn purge(&self, id: &str) {
        self.purge_matching(|other| other == id);
    }

    pub fn purge_matching(&self, is_purged: impl Fn(&str) -> bool) {
        let mut flights = self.lock();
        for (_, entry) in flights.extract_if(|id, entry| entry.kind == Kind::Spare && is_purged(id))
        {
            entry.purged.cancel();
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Flight {
    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn watch(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    pub fn purged(&self) -> CancellationToken {
        self.purged.clone()
    }

    /// Resolves once it has been purged, and its last reader has left.
    pub async fn abandoned(&self) {
        self.purged.cancelled().await;
        self.progress.closed().await;
    }

    pub fn hide(&self) {
        self.progress.send_replace(Progress::Hidden);
    }

    pub fn decline(&self, meta: Meta) {
        self.progress.send_replace(Progress::Unwanted(meta));
    }

    /// Lets readers follow `file` as it grows, unless the download is hidden.
    pub fn show(&self, file: File, meta: Meta) {
        if matches!(*self.progress.borrow(), Progress::Hidden) {
            return;
        }
        let partial = Partial { file: Arc::new(Mutex::new(file)), meta, written: 0 };
        self.progress.send_replace(Progress::Writing(partial));
    }

    pub fn wrote(&self, bytes: u64) {
        self.progress.send_if_modified(|progress| match progress {
            Progress::Writing(partial) => std::mem::replace(&mut partial.written, bytes) != bytes,
            _ => false,
        });
    }

    pub fn fail(&self, error: FetchError) {
        self.progress.send_replace(Progress::Failed(Arc::new(error)));
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut flights = self.flights.lock();
        // After a purge, the entry is a later flight's.
        if !self.purged.is_cancelled() {
            flights.remove(&self.id);
        }
    }
}

/// Yields `part` of a download as it arrives.
pub fn follow(
    progress: watch::Receiver<Progress>,
    part: Range<u64>,
) -> impl Stream<Item = io::Result<Bytes>> {
    stream::try_unfold((progress, part), |(mut progress, rest)| async move {
        if rest.is_empty() {
            return Ok(None);
        }
        let has_more = |progress: &Progress| match progress {
            Progress::Writing(partial) => partial.written > rest.start,
            _ => true,
        };
        let latest = progress.wait_for(has_more).await.map(|latest| latest.clone());
        let Ok(Progress::Writing(partial)) = latest else {
            return Err(io::Error::other("the download has failed"));
        };
        let end = rest.end.min(partial.written).min(rest.start + PIECE_BYTES);
        let piece = blocking(move || partial.read(rest.start..end)).await?;
        Ok(Some((piece, (progress, end..rest.end))))
    })
}

impl Partial {
    fn read(&self, part: Range<u64>) -> io::Result<Bytes> {
        let mut piece = vec![0; (part.end - part.start) as usize];
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(part.start))?;
        file.read_exact(&mut piece)?;
        Ok(piece.into())
    }
}
