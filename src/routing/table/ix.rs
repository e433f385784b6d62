//! The dense indices that stand for chunks, workers and datasets.

use crate::api::dataset::longest_prefix;

/// A chunk's index. It is used again once the chunk has been forgotten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkIx(pub u32);

impl ChunkIx {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A worker's index. It is used again once the worker has gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkerIx(pub u16);

impl WorkerIx {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A dataset's position in the settings, plus one. Zero is for the chunks that match none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DatasetIx(pub u8);

impl DatasetIx {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// The dataset with the longest prefix of `id`.
    pub fn matching<'a>(id: &str, prefixes: impl Iterator<Item = &'a str>) -> Self {
        Self(longest_prefix(id, prefixes).unwrap_or(0) as u8)
    }
}
