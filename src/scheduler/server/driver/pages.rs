//! Buffers inventory pages, so that the cluster can take them in batches.

use std::{collections::BTreeMap, iter, mem};

use prost::Message;

use crate::{
    api::{Chunk, Inventory},
    scheduler::core::cluster::Session,
};

/// The memory for about 300,000 entries, which hold up a round for a few tenths of a second.
const MAX_BYTES: usize = 48 << 20;

#[derive(Default)]
pub(super) struct WaitingPages {
    by_session: BTreeMap<Session, Vec<Inventory>>,
    bytes: usize,
    has_last_page: bool,
}

impl WaitingPages {
    pub fn add(&mut self, session: Session, page: Inventory) {
        let entries = page.chunks.len() + page.spares.len();
        self.bytes += size_of::<Inventory>() + entries * size_of::<Chunk>() + page.encoded_len();
        self.has_last_page |= page.last;
        self.by_session.entry(session).or_default().push(page);
    }

    pub fn is_empty(&self) -> bool {
        self.by_session.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    pub fn has_any_of(&self, session: Session) -> bool {
        self.by_session.contains_key(&session)
    }

    /// Whether some inventory is complete, so that its worker could begin to serve.
    pub fn has_last_page(&self) -> bool {
        self.has_last_page
    }

    /// Each session's pages come in the order in which it sent them.
    pub fn take(&mut self) -> Vec<(Session, Inventory)> {
        let by_session = mem::take(self).by_session.into_iter();
        by_session.flat_map(|(session, pages)| iter::repeat(session).zip(pages)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        api::Hello,
        scheduler::core::cluster::{Cluster, Config, Time},
    };

    #[test]
    fn pages_fill_it_by_their_memory_however_few_their_bytes_or_their_entries() {
        let hello = Hello { worker_id: "w".into(), ..Hello::default() };
        let session = Cluster::new(Config::default()).connect(hello, Time::ZERO).unwrap();
        let long = Chunk { id: "x".repeat(1 << 20), ..Chunk::default() };
        for (chunks, memory) in [
            (vec![], size_of::<Inventory>()),
            (vec![Chunk::default(); 1000], 1000 * size_of::<Chunk>()),
            (vec![long], 1 << 20),
        ] {
            let mut waiting = WaitingPages::default();
            for _ in 0..MAX_BYTES.div_ceil(memory) {
                waiting.add(session, Inventory { chunks: chunks.clone(), ..Inventory::default() });
            }
            assert!(waiting.is_full());
            assert_eq!(waiting.take().len(), MAX_BYTES.div_ceil(memory));
            assert!(waiting.is_empty() && !waiting.is_full());
        }
    }
}
