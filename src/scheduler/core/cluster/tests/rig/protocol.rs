//! How much of the contract a model worker knows.

use crate::api::{Chunk, FailureCause, FetchFailure, content::Content};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Protocol {
    /// It checks a digest that a fetch names, and lists only sizes.
    Minimal,
    /// It knows of versions and purge marks, and reports contents, progress and causes.
    #[default]
    Full,
}

impl Protocol {
    /// What it says of something on its disk.
    pub fn describe(self, held: &Chunk) -> Chunk {
        let mut chunk = held.clone();
        if self == Self::Minimal {
            chunk.version.clear();
            chunk.sha256.clear();
        }
        chunk
    }

    /// Whether it takes `found`, a spare or a download, for what a fetch has `asked` for.
    pub fn accepts(self, asked: &Chunk, found: &Chunk) -> bool {
        let [mut asked, found] = [asked, found].map(|chunk| Content::of(chunk).unwrap());
        if self == Self::Minimal {
            asked.version = None;
        }
        asked.is_proven_by(&found) || asked == Content::sized(found.size)
    }

    pub fn failure(self, chunk_id: String, cause: FailureCause) -> FetchFailure {
        let reason =
            if cause == FailureCause::Missing { "no such object" } else { "it has changed" };
        let cause = if self == Self::Full { cause } else { FailureCause::Unspecified };
        FetchFailure { chunk_id, reason: reason.into(), cause: cause.into() }
    }
}
