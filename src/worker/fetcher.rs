//! Copies one chunk from the source to the disk.

use std::{
    io::{self, ErrorKind},
    sync::Arc,
    time::Duration,
};

use futures::TryStreamExt;
use prometheus_client::metrics::counter::Counter;

use super::{
    disk::{Disk, Draft, blocking},
    throttle::Throttle,
};
use crate::{
    proto::Chunk,
    source::{self, Entry, Source},
};

/// Why a fetch failed. The scheduler shows the text to operators.
#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    #[error(transparent)]
    Source(#[from] source::Error),
    #[error("wrong size: expected {expected} bytes, but the source has {found}")]
    Size { expected: u64, found: u64 },
    #[error("wrong digest: expected SHA-256 {expected}, but the source has {found}")]
    Digest { expected: String, found: String },
    #[error("the download stalled: nothing came for {}", humantime::format_duration(*.0))]
    Stalled(Duration),
    #[error("the disk is full: {0}")]
    DiskFull(String),
    #[error("cannot write to the disk: {0}")]
    Disk(io::Error),
}

impl From<io::Error> for FetchError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::DiskFull(error.to_string()),
            _ => Self::Disk(error),
        }
    }
}

pub struct Fetcher {
    pub source: Source,
    pub disk: Arc<Disk>,
    pub throttle: Option<Throttle>,
    pub stall_timeout: Duration,
    pub downloaded_bytes: Counter,
}

impl Fetcher {
    /// Publishes the chunk whole and checked, or leaves nothing behind, also when it is cancelled.
    /// It holds one piece of the download in memory at a time.
    pub async fn fetch(&self, chunk: &Chunk) -> Result<(), FetchError> {
        let held = self.disk.get(&chunk.id).map(|copy| copy.to_chunk());
        if held.is_some_and(|held| {
            held.size_bytes == chunk.size_bytes && check_digest(chunk, &held.sha256).is_ok()
        }) {
            return Ok(());
        }

        let files = self.files_of(chunk).await?;
        let mut draft = self.draft(chunk).await?;
        for file in files {
            draft = self.download(&file, draft).await?;
        }
        check_digest(chunk, &draft.sha256())?;
        Ok(self.disk.publish(draft).await?)
    }

    async fn files_of(&self, chunk: &Chunk) -> Result<Vec<Entry>, FetchError> {
        let files = self.unless_stalled(self.source.parts_of(chunk)).await?;
        let total = files.iter().map(|file| file.size_bytes).fold(0, u64::saturating_add);
        check_size(chunk.size_bytes(), total)?;
        Ok(files)
    }

    async fn draft(&self, chunk: &Chunk) -> Result<Draft, FetchError> {
        let (disk, id) = (Arc::clone(&self.disk), chunk.id.clone());
        let (draft, free) = blocking(move || Ok((disk.draft(id)?, disk.free_bytes()?))).await?;
        let needed = chunk.size_bytes();
        if needed > free {
            return Err(FetchError::DiskFull(format!("{needed} bytes needed, {free} free")));
        }
        Ok(draft)
    }

    async fn download(&self, entry: &Entry, draft: Draft) -> Result<Draft, FetchError> {
        let mut download = self.unless_stalled(self.source.read(&entry.key, None)).await?;
        check_size(entry.size_bytes, download.size_bytes)?;

        let name = entry.name_in(draft.id()).to_owned();
        let mut file = blocking(move || draft.add_file(name)).await?;
        let mut received = 0;
        while let Some(piece) = self.unless_stalled(download.body.try_next()).await? {
            received += piece.len() as u64;
            self.downloaded_bytes.inc_by(piece.len() as u64);
            if received > entry.size_bytes {
                break;
            }
            if let Some(throttle) = &self.throttle {
                throttle.admit(piece.len()).await;
            }
            file = blocking(move || file.write(&piece)).await?;
        }
        check_size(entry.size_bytes, received)?;
        Ok(blocking(move || file.finish()).await?)
    }

    async fn unless_stalled<T>(
        &self,
        step: impl Future<Output = Result<T, source::Error>>,
    ) -> Result<T, FetchError> {
        let ended = tokio::time::timeout(self.stall_timeout, step).await;
        Ok(ended.map_err(|_| FetchError::Stalled(self.stall_timeout))??)
    }
}

fn check_size(expected: u64, found: u64) -> Result<(), FetchError> {
    if found == expected { Ok(()) } else { Err(FetchError::Size { expected, found }) }
}

fn check_digest(chunk: &Chunk, found: &str) -> Result<(), FetchError> {
    if chunk.sha256.is_empty() || chunk.sha256.eq_ignore_ascii_case(found) {
        return Ok(());
    }
    Err(FetchError::Digest { expected: chunk.sha256.clone(), found: found.to_owned() })
}
