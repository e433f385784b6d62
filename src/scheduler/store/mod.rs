//! Durable state: an ordered log of opaque entries, and one opaque checkpoint.
//!
//! The store knows nothing of chunks. It has one writer, which is why writes take `&mut self`.

pub mod archive;
pub mod cache;
mod embedded;
mod error;
#[cfg(feature = "etcd")]
pub mod etcd;
mod frame;
mod tenure;
#[cfg(test)]
pub mod tests;
mod unpacking;

use std::path::Path;

use futures::{Stream, StreamExt, TryStreamExt, stream};

use self::{
    embedded::Embedded,
    unpacking::{unpack, unpack_all},
};
pub use self::{error::StoreError, tenure::Tenure};

/// The newest stored format that this build reads, and the one that it writes.
pub const FORMAT: u64 = 1;

/// A log and a checkpoint, on any backend.
pub struct Store(Backend);

enum Backend {
    Embedded(Embedded),
    #[cfg(feature = "etcd")]
    Replicated(etcd::Replicated),
}

impl Store {
    /// Opens the embedded store in `dir`, or creates it, and locks the directory until dropped.
    pub async fn open(dir: &Path) -> Result<Self, StoreError> {
        Ok(Self(Backend::Embedded(Embedded::open(dir).await?)))
    }

    /// Opens the store in etcd, or creates it. Its writes succeed only while `lease` leads.
    #[cfg(feature = "etcd")]
    pub async fn replicated(lease: etcd::Lease) -> Result<Self, StoreError> {
        Ok(Self(Backend::Replicated(etcd::Replicated::open(lease).await?)))
    }

    /// The log, oldest entry first. Only a few MiB of it are in memory at a time.
    pub fn entries(&self) -> impl Stream<Item = Result<Vec<u8>, StoreError>> + Send + Unpin {
        let batches = stream::try_unfold(0, move |position| async move {
            let (frames, next) = match &self.0 {
                Backend::Embedded(store) => store.read(position).await?,
                #[cfg(feature = "etcd")]
                Backend::Replicated(store) => store.read(position).await?,
            };
            Ok::<_, StoreError>((!frames.is_empty()).then_some((frames, next)))
        });
        let frames = batches.map_ok(|frames| stream::iter(frames).map(Ok)).try_flatten();
        Box::pin(unpack_all(frames, self.place()))
    }

    /// The checkpoint that was saved last, if any was.
    pub async fn checkpoint(&self) -> Result<Option<Vec<u8>>, StoreError> {
        let frame = match &self.0 {
            Backend::Embedded(store) => store.checkpoint().await?,
            #[cfg(feature = "etcd")]
            Backend::Replicated(store) => store.checkpoint().await?,
        };
        match frame {
            Some(frame) => unpack(frame, self.place()).await.map(Some),
            None => Ok(None),
        }
    }

    /// Adds an entry to the log, whole or not at all. It is durable when this returns `Ok`.
    ///
    /// After an error the store stays usable. The failed entry may still be found by a restart,
    /// as the last one, but only until another append or a compaction succeeds.
    pub async fn append(&mut self, entry: Vec<u8>) -> Result<(), StoreError> {
        match &mut self.0 {
            Backend::Embedded(store) => store.append(entry).await,
            #[cfg(feature = "etcd")]
            Backend::Replicated(store) => store.append(entry).await,
        }
    }

    /// Replaces the checkpoint, atomically and durably.
    pub async fn save_checkpoint(&mut self, checkpoint: Vec<u8>) -> Result<(), StoreError> {
        match &mut self.0 {
            Backend::Embedded(store) => store.save_checkpoint(checkpoint).await,
            #[cfg(feature = "etcd")]
            Backend::Replicated(store) => store.save_checkpoint(checkpoint).await,
        }
    }

    /// Replaces the whole log by `entries`, atomically, and keeps the checkpoint.
    ///
    /// The iterator runs on a blocking thread, one entry at a time.
    pub async fn compact(
        &mut self,
        entries: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> Result<(), StoreError> {
        match &mut self.0 {
            Backend::Embedded(store) => store.compact(entries).await,
            #[cfg(feature = "etcd")]
            Backend::Replicated(store) => store.compact(entries).await,
        }
    }

    /// What an operator should mend before it makes writes fail.
    pub fn warning(&self) -> Option<String> {
        match &self.0 {
            Backend::Embedded(_) => None,
            #[cfg(feature = "etcd")]
            Backend::Replicated(store) => store.warning(),
        }
    }

    /// The error for contents that make no sense.
    pub fn corrupt(&self, detail: impl ToString) -> StoreError {
        StoreError::Corrupt { place: self.place(), detail: detail.to_string() }
    }

    fn place(&self) -> String {
        match &self.0 {
            Backend::Embedded(store) => store.place(),
            #[cfg(feature = "etcd")]
            Backend::Replicated(store) => store.place(),
        }
    }
}
