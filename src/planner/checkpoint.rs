//! Popularity, in the form that survives a restart.
//!
//! This is a stored format. It lists only the chunks that are in demand, or whose number of
//! copies isn't their dataset's base, so its size doesn't grow with the catalog.

use prost::{DecodeError, Message};

use super::{Demand, Planner, Policy};
use crate::table::{DatasetIx, Table};

/// A smaller share of the accesses is worth no copy in any fleet, and isn't kept.
const LEAST_SHARE: f64 = 1e-5;

/// A snapshot that is cheap to take, to be encoded away from the planner's thread.
pub struct Checkpoint {
    table: Table,
    demand: Demand,
    policy: Policy,
}

#[derive(Message)]
struct Stored {
    #[prost(double, tag = "1")]
    total_accesses: f64,
    #[prost(message, repeated, tag = "2")]
    chunks: Vec<StoredChunk>,
    #[prost(message, repeated, tag = "3")]
    datasets: Vec<StoredDataset>,
}

#[derive(Message)]
struct StoredChunk {
    /// XXH3 of its ID.
    #[prost(fixed64, tag = "1")]
    hash: u64,
    #[prost(float, tag = "2")]
    accesses: f32,
    #[prost(uint32, tag = "3")]
    target: u32,
    /// What its dataset's base was, which tells whether the settings have changed since.
    #[prost(uint32, tag = "4")]
    base: u32,
}

#[derive(Message)]
struct StoredDataset {
    #[prost(string, tag = "1")]
    prefix: String,
    #[prost(uint64, tag = "2")]
    arrivals: u64,
    #[prost(double, tag = "3")]
    share_per_arrival: f64,
}

impl Checkpoint {
    pub fn to_bytes(&self) -> Vec<u8> {
        let chunks = self.table.catalog().filter_map(|(chunk, entry)| {
            let (base, evidence) = (self.policy.base(entry.dataset), self.demand.evidence(chunk));
            (entry.target != base || evidence.share() >= LEAST_SHARE).then(|| StoredChunk {
                hash: entry.hash,
                accesses: evidence.accesses as f32,
                target: entry.target.into(),
                base: base.into(),
            })
        });
        let datasets = self.policy.datasets.iter().zip(&self.demand.arrivals);
        let datasets = datasets.map(|(dataset, arrivals)| StoredDataset {
            prefix: dataset.prefix.clone(),
            arrivals: arrivals.previous_count,
            share_per_arrival: arrivals.previous_share,
        });
        let total_accesses = self.demand.total();
        Stored { total_accesses, chunks: chunks.collect(), datasets: datasets.collect() }
            .encode_to_vec()
    }
}

impl Planner {
    pub fn checkpoint(&self) -> Checkpoint {
        let (table, demand) = (self.table().clone(), self.demand.clone());
        Checkpoint { table, demand, policy: self.policy.clone() }
    }

    /// A checkpoint, if counts or estimates have changed since the last one was taken.
    pub fn take_checkpoint(&mut self) -> Option<Checkpoint> {
        std::mem::take(&mut self.checkpoint_due).then(|| self.checkpoint())
    }

    pub fn is_checkpoint_due(&self) -> bool {
        self.checkpoint_due
    }

    /// Applies a checkpoint to the catalog, which may have changed since it was taken.
    pub fn restore(&mut self, checkpoint: &[u8]) -> Result<(), DecodeError> {
        let stored = Stored::decode(checkpoint)?;
        self.demand.set_total(stored.total_accesses);
        for StoredChunk { hash, accesses, target, base } in stored.chunks {
            let Some(chunk) = self.table().find_by_hash(hash) else { continue };
            let entry = *self.table().entry(chunk);
            if entry.in_catalog() {
                let target = self.rebased(entry.dataset, target as u16, base as u16);
                self.ledger.amend(chunk, |entry| entry.target = target);
                self.demand.set_accesses(chunk, accesses.into());
                self.hot.insert(chunk);
            }
        }
        for StoredDataset { prefix, arrivals, share_per_arrival } in stored.datasets {
            if let Some(at) = self.policy.datasets.iter().position(|d| d.prefix == prefix) {
                self.demand.arrivals[at].previous_count = arrivals;
                self.demand.arrivals[at].previous_share = share_per_arrival;
            }
        }
        Ok(())
    }

    /// Changes the budget, as a restart with another setting would.
    pub fn set_replication_factor(&mut self, replication_factor: f64) {
        let old = self.policy.clone();
        self.policy.replication_factor = replication_factor;
        for chunk in self.ledger.select(|_, entry| entry.in_catalog()) {
            let entry = self.table().entry(chunk);
            self.retarget(
                chunk,
                self.rebased(entry.dataset, entry.target, old.base(entry.dataset)),
            );
        }
    }

    /// A count that was set under `old_base`, under today's settings.
    fn rebased(&self, dataset: DatasetIx, target: u16, old_base: u16) -> u16 {
        let base = self.policy.base(dataset);
        self.policy.dataset(dataset).clamp(match target {
            _ if base == old_base => target,
            hot if hot > old_base => hot.max(base),
            _ => base,
        })
    }
}
