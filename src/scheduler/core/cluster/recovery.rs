//! Reads a cluster back from its log.

use prost::{DecodeError, Message};

use super::{Cluster, record::Record};
use crate::{
    api::{content::Content, id::BadField},
    scheduler::core::policy::{Config, Time},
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

/// A cluster that is being read back from its log.
pub struct Recovery(Cluster);

impl Recovery {
    pub fn new(config: Config) -> Self {
        Self(Cluster::new(config))
    }

    /// It needs no cluster, so it can run beside the replay of earlier records.
    pub fn decode(record: &[u8]) -> Result<Record, Unreadable> {
        Record::decode(record).map_err(Unreadable::Record)
    }

    pub fn replay(&mut self, record: Record) -> Result<(), Unreadable> {
        if self.0.add_chunks(&record).len() < record.added.len() {
            Content::of_each("added", &record.added).map_err(Unreadable::Chunk)?;
        }
        self.0.apply(Record { added: Vec::new(), ..record }, Time::ZERO);
        Ok(())
    }

    /// Warm-up, and the grace period of every registered worker, run from `now`.
    pub fn finish(mut self, checkpoint: Option<&[u8]>, now: Time) -> Result<Cluster, Unreadable> {
        self.0.start(checkpoint, now).map_err(Unreadable::Checkpoint)?;
        Ok(self.0)
    }
}
