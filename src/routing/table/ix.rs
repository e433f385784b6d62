//! The dense indices that stand for chunks, workers and datasets.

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
        // Comparing no bytes takes over 100 ns with AVX-512, and the first prefix is always empty.
        let covers = |prefix: &str| prefix.is_empty() || id.starts_with(prefix);
        let matches = prefixes.enumerate().filter(|(_, prefix)| covers(prefix));
        Self(matches.max_by_key(|(_, prefix)| prefix.len()).map_or(0, |(at, _)| at as u8))
    }
}
