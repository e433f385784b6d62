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

use super::{disk::blocking, fetch_error::FetchError};

const PIECE_BYTES: u64 = 256 * 1024;

/// How far a download has got. Its end closes the channel.
#[derive(Clone)]
pub enum Progress {
    /// There is nothing to read yet. A download that must be checked first stays so to its end.
    Starting,
    Writing(Partial),
    Failed(Arc<FetchError>),
}

/// A file that is being downloaded. It stays readable when its copy is published, or evicted.
#[derive(Clone)]
pub struct Partial {
    file: Arc<Mutex<File>>,
    pub size_bytes: u64,
    written: u64,
}

#[derive(Clone, Default)]
pub struct Flights(Arc<Mutex<HashMap<String, watch::Receiver<Progress>>>>);

/// The sole right to download a chunk, until it is dropped.
pub struct Flight {
    flights: Flights,
    id: String,
    progress: watch::Sender<Progress>,
}

impl Flights {
    pub fn watch(&self, id: &str) -> Option<watch::Receiver<Progress>> {
        self.lock().get(id).cloned()
    }

    /// Fails with the progress of the download that is under way, if one is.
    pub fn begin(&self, id: &str) -> Result<Flight, watch::Receiver<Progress>> {
        let mut flights = self.lock();
        if let Some(progress) = flights.get(id) {
            return Err(progress.clone());
        }
        let (progress, watched) = watch::channel(Progress::Starting);
        flights.insert(id.to_owned(), watched);
        Ok(Flight { flights: self.clone(), id: id.to_owned(), progress })
    }

    /// Waits for the download that is under way to end, if one is.
    pub async fn begin_in_turn(&self, id: &str) -> Flight {
        loop {
            match self.begin(id) {
                Ok(flight) => return flight,
                Err(mut progress) => while progress.changed().await.is_ok() {},
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<String, watch::Receiver<Progress>>> {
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

    /// Lets readers follow `file` as it grows to `size_bytes`.
    pub fn show(&self, file: File, size_bytes: u64) {
        let partial = Partial { file: Arc::new(Mutex::new(file)), size_bytes, written: 0 };
        self.progress.send_replace(Progress::Writing(partial));
    }

    pub fn wrote(&self, bytes: u64) {
        self.progress.send_if_modified(|progress| match progress {
            Progress::Writing(partial) => std::mem::replace(&mut partial.written, bytes) != bytes,
            _ => false,
        });
    }

    pub fn fail(self, error: FetchError) {
        self.progress.send_replace(Progress::Failed(Arc::new(error)));
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        self.flights.lock().remove(&self.id);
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
