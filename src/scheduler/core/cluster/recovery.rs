//! Reads a cluster back from its log.

use prost::{DecodeError, Message};

use super::{Cluster, apply, owners::Owners, record::Record};
use crate::{
    api::{content::Content, id::BadField},
    rendezvous::Simd,
    scheduler::core::{
        fleet::Phase,
        policy::{Config, Time},
    },
};

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("a stored record can't be decoded: {0}")]
    Record(DecodeError),
    #[error("a stored chunk is invalid: {0}")]
    Chunk(BadField),
    #[error("the popularity checkpoint can't be decoded: {0}")]
    Checkpoint(DecodeError),
}

pub struct Recovery(Owners);

impl Recovery {
    pub fn new(config: Config) -> Self {
        Self(Owners::new(config, Simd::best()))
    }

    /// Needs no cluster, so it can run in parallel with the replay of earlier records.
    pub fn decode(record: &[u8]) -> Result<Record, Unreadable> {
        Record::decode(record).map_err(Unreadable::Record)
    }

    pub fn replay(&mut self, record: Record) -> Result<(), Unreadable> {
        if apply::add_chunks(&mut self.0, &record, Time::ZERO).new.len() < record.added.len() {
            Content::of_each("added", &record.added).map_err(Unreadable::Chunk)?;
        }
        apply::apply(&mut self.0, Record { added: Vec::new(), ..record }, Time::ZERO);
        Ok(())
    }

    /// Warm-up, and the grace period of every registered worker, run from `now`.
    pub fn finish(mut self, checkpoint: Option<&[u8]>, now: Time) -> Result<Cluster, Unreadable> {
        let Owners { catalog, fleet, demand, placement, .. } = &mut self.0;
        if let Some(bytes) = checkpoint {
            demand.restore(catalog, bytes).map_err(Unreadable::Checkpoint)?;
        }
        catalog.take_unsaved();
        fleet.start_warm_up(now);
        if fleet.phase() == Phase::WarmingUp {
            placement.presume_copies(catalog, demand);
        }
        let mut cluster = Cluster::of(self.0);
        cluster.advance(now);
        Ok(cluster)
    }
}
