//! The durable part of a cluster, written out and read back.
//!
//! It has no placement in it: the workers are the truth about what they hold.

use prost::{DecodeError, Message};

use super::{Cluster, Config, Record, Time, record::Unsaved};
use crate::{
    planner::Checkpoint,
    table::{BadField, ChunkIx, Facts, Listing},
};

/// A snapshot's records are closed at about this size.
const RECORD_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("a stored record can't be decoded: {0}")]
    Record(DecodeError),
    #[error("a stored chunk is invalid: {0}")]
    Chunk(BadField),
    #[error("the popularity checkpoint can't be decoded: {0}")]
    Checkpoint(DecodeError),
}

/// A cluster that is being read back from its log.
pub struct Recovery(Cluster);

impl Recovery {
    pub fn new(config: Config) -> Self {
        Self(Cluster::new(config))
    }

    pub fn replay(&mut self, record: &[u8]) -> Result<(), Unreadable> {
        let record = Record::decode(record).map_err(Unreadable::Record)?;
        if self.0.add_chunks(&record.added).len() < record.added.len() {
            let check = |chunk| Facts::of(chunk).map(drop).map_err(Unreadable::Chunk);
            record.added.iter().try_for_each(check)?;
        }
        self.0.apply_rest(record, Time::ZERO);
        Ok(())
    }

    /// Warm-up, and the grace of every registered worker, run from `now`.
    pub fn finish(self, checkpoint: Option<&[u8]>, now: Time) -> Result<Cluster, Unreadable> {
        let mut cluster = self.0;
        if let Some(checkpoint) = checkpoint {
            cluster.planner.restore(checkpoint).map_err(Unreadable::Checkpoint)?;
        }
        cluster.unsaved = Unsaved::default();
        for at in cluster.workers.matching(|worker| worker.unseen) {
            cluster.workers[at].absent_since = now;
            cluster.has_unseen = true;
        }
        if cluster.has_unseen {
            cluster.warm_until = Some(now.saturating_add(cluster.config.warm_up));
            cluster.planner.presume_copies(true);
        }
        cluster.fleet.invalidate();
        cluster.advance(now);
        Ok(cluster)
    }
}

impl Cluster {
    pub fn checkpoint(&self) -> Checkpoint {
        self.planner.checkpoint()
    }

    /// A checkpoint, if popularity has changed since the last one was taken.
    pub fn take_checkpoint(&mut self) -> Option<Checkpoint> {
        self.planner.take_checkpoint()
    }

    /// Records that can stand for the whole log so far. They are encoded as the iterator
    /// advances, which needs no access to the cluster.
    pub fn snapshot(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        let registered = self.workers.by_id().values().map(|&at| &self.workers[at]);
        let first = Record {
            registered: registered.filter(|w| w.registered).map(|w| w.hello.clone()).collect(),
            drained: self.drained.iter().cloned().collect(),
            paused: Some(self.planner.is_paused()),
            epoch: Some(self.epoch),
            ..Record::default()
        };
        let table = self.table().clone();
        let mut chunks = (0..table.end() as u32).map(ChunkIx);
        let rest = std::iter::from_fn(move || {
            let (mut record, mut bytes) = (Record::default(), 0);
            while bytes < RECORD_BYTES
                && let Some(chunk) = chunks.next()
            {
                match table.entry(chunk).listing {
                    Listing::Catalog => {
                        let chunk = table.chunk(chunk);
                        bytes += chunk.encoded_len();
                        record.added.push(chunk);
                    }
                    Listing::Removed => {
                        bytes += table.id(chunk).len();
                        record.removed.push(table.id(chunk).to_owned());
                    }
                    Listing::Cached | Listing::Unsized | Listing::Orphan | Listing::Vacant => {}
                }
            }
            (bytes > 0).then_some(record)
        });
        let reservations = self.stored_reservations();
        let reservations = reservations.map(|r| Record { reserved: Some(r), ..Record::default() });
        std::iter::once(first).chain(rest).chain(reservations).map(|record| record.to_bytes())
    }
}
