//! A reader's view of a download that is under way.

use std::{
    fs::File,
    io::{
        Read, Seek, SeekFrom, {self},
    },
    ops::Range,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures::{Stream, stream};
use tokio::{sync::watch, time::timeout};

use super::{disk::blocking, fetch_error::FetchError};
use crate::source::Meta;

const PIECE_BYTES: u64 = 256 * 1024;
/// How long a range waits for the download to reach it, before it is asked of the source by itself.
/// Its reader hears nothing meanwhile, and would take a long wait for a hang.
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// How far a download has got. Its end closes the channel.
#[derive(Clone)]
pub enum Progress {
    Starting,
    /// Nobody may read it before it has been checked whole.
    Hidden,
    /// The read that began it needs none of this file, so it is not downloaded.
    Unwanted(Meta),
    /// It is not downloaded, since it could not be kept.
    Unkept(Meta),
    Writing(Partial),
    Failed(Arc<FetchError>),
}

/// A file that is being downloaded. It stays readable when its copy is published, or evicted.
#[derive(Clone)]
pub struct Partial {
    file: Arc<Mutex<File>>,
    pub meta: Meta,
    /// The part of the object that the file is for, and how far into the object it has got.
    span: Range<u64>,
    reached: u64,
}

/// While one exists, somebody waits for the download.
pub struct Follower {
    progress: watch::Receiver<Progress>,
    is_asked_for: Arc<AtomicBool>,
}

impl Progress {
    pub fn partial(&self) -> Option<&Partial> {
        if let Self::Writing(partial) = self { Some(partial) } else { None }
    }
}

impl Partial {
    pub fn new(file: File, meta: Meta, span: Range<u64>) -> Self {
        Self { file: Arc::new(Mutex::new(file)), meta, reached: span.start, span }
    }

    pub fn is_whole(&self) -> bool {
        self.span == (0..self.meta.size_bytes)
    }

    pub fn has_reached(&self, position: u64) -> bool {
        self.reached >= position
    }

    pub fn bytes_left(&self) -> u64 {
        self.span.end - self.reached
    }

    pub fn grow(&mut self, bytes: u64) {
        self.reached += bytes;
    }

    fn read(&self, part: Range<u64>) -> io::Result<Bytes> {
        let mut piece = vec![0; (part.end - part.start) as usize];
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(part.start - self.span.start))?;
        file.read_exact(&mut piece)?;
        Ok(piece.into())
    }
}

impl Follower {
    pub fn new(progress: watch::Receiver<Progress>, is_asked_for: Arc<AtomicBool>) -> Self {
        Self { progress, is_asked_for }
    }

    /// Makes a small download worth finishing, even once its followers have left.
    pub fn ask_for_it(&self) {
        self.is_asked_for.store(true, Relaxed);
    }

    pub fn is_writing(&self) -> bool {
        self.progress.borrow().partial().is_some()
    }

    /// Waits for the source's answer. It is still `Starting` if the download was cancelled.
    pub async fn begun(&mut self) -> Progress {
        let begun = self.progress.wait_for(|progress| !matches!(progress, Progress::Starting));
        begun.await.map_or(Progress::Starting, |begun| begun.clone())
    }

    /// Whether the download gets to `position` soon enough to be waited for.
    pub async fn nears(&mut self, position: u64) -> bool {
        let is_there = |it: &Progress| it.partial().is_none_or(|it| it.has_reached(position));
        let reached = timeout(LONGEST_WAIT, self.progress.wait_for(is_there)).await;
        reached.is_ok_and(|reached| reached.is_ok_and(|it| it.partial().is_some()))
    }

    pub async fn ended(mut self, note_progress: impl Fn()) {
        while self.progress.changed().await.is_ok() {
            note_progress();
        }
    }

    /// Yields `part` of the object as it arrives. The download must be for all of it.
    pub fn read(self, part: Range<u64>) -> impl Stream<Item = io::Result<Bytes>> {
        stream::try_unfold((self.progress, part), |(mut progress, rest)| async move {
            if rest.is_empty() {
                return Ok(None);
            }
            let has_more = |it: &Progress| it.partial().is_none_or(|it| it.reached > rest.start);
            let latest = progress.wait_for(has_more).await.map(|latest| latest.clone());
            let Ok(Progress::Writing(partial)) = latest else {
                return Err(io::Error::other("the download has failed"));
            };
            let end = rest.end.min(partial.reached).min(rest.start + PIECE_BYTES);
            let piece = blocking(move || partial.read(rest.start..end)).await?;
            Ok(Some((piece, (progress, end..rest.end))))
        })
    }
}
