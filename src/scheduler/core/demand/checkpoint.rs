//! Popularity, in the form that survives a restart.
//!
//! This is a stored format. It lists only the chunks that are in demand, or whose number of
//! copies isn't their dataset's base, so its size doesn't grow with the catalog.

use prost::{DecodeError, Message};

use super::{
    origins::Origins,
    popularity::{Amount, Popularity},
    targets::Targets,
};
use crate::{
    routing::table::{ChunkIx, Table},
    scheduler::core::policy::{Policy, Zone},
};

/// A smaller share of the load is worth no copy in any fleet, and isn't kept.
const LEAST_SHARE: f64 = 1e-5;

/// A snapshot that is cheap to take, to be encoded on another thread.
pub struct Checkpoint {
    pub(super) table: Table,
    pub(super) popularity: Popularity,
    pub(super) origins: Origins,
    pub(super) targets: Targets,
    pub(super) policy: Policy,
}

#[derive(Message)]
struct Stored {
    #[prost(double, tag = "1")]
    total_load: f64,
    #[prost(message, repeated, tag = "2")]
    chunks: Vec<StoredChunk>,
    #[prost(message, repeated, tag = "3")]
    datasets: Vec<StoredDataset>,
}

#[derive(Message)]
struct StoredChunk {
    /// XXH3 of the chunk's ID.
    #[prost(fixed64, tag = "1")]
    hash: u64,
    #[prost(float, tag = "2")]
    accesses: f32,
    #[prost(uint32, tag = "3")]
    target: u32,
    /// The dataset's base at the time, which shows whether the settings have changed since.
    #[prost(uint32, tag = "4")]
    base: u32,
    /// Unset means equal to `accesses`.
    #[prost(float, optional, tag = "5")]
    load: Option<f32>,
    #[prost(message, repeated, tag = "6")]
    origins: Vec<StoredOrigin>,
}

#[derive(Message)]
struct StoredOrigin {
    #[prost(fixed64, tag = "1")]
    zone: Zone,
    #[prost(double, tag = "2")]
    accesses: f64,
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
        let listed = self.table.entries().filter(|(_, entry)| entry.in_catalog());
        let chunks = listed.filter_map(|(chunk, entry)| {
            let target = self.targets.of(chunk);
            let (base, evidence) =
                (self.policy.base(entry.dataset), self.popularity.evidence(chunk));
            (target != base || evidence.share() >= LEAST_SHARE).then(|| StoredChunk {
                hash: entry.hash,
                accesses: evidence.own.accesses as f32,
                load: (evidence.own.load != evidence.own.accesses)
                    .then_some(evidence.own.load as f32),
                target: target.into(),
                base: base.into(),
                origins: Vec::from_iter(
                    self.origins
                        .of(chunk)
                        .iter()
                        .map(|&(zone, accesses)| StoredOrigin { zone, accesses }),
                ),
            })
        });
        let datasets = self.policy.datasets.iter().zip(&self.popularity.arrivals);
        let datasets = datasets.map(|(dataset, arrivals)| StoredDataset {
            prefix: dataset.prefix.clone(),
            arrivals: arrivals.previous_count,
            share_per_arrival: arrivals.previous_share,
        });
        let total_load = self.popularity.total();
        Stored { total_load, chunks: chunks.collect(), datasets: datasets.collect() }
            .encode_to_vec()
    }
}

/// Reads a checkpoint into `popularity` and `origins`. Returns its chunks that are still in the catalog, each with its
/// stored count and base.
pub(super) fn restore(
    bytes: &[u8],
    table: &Table,
    policy: &Policy,
    popularity: &mut Popularity,
    origins: &mut Origins,
) -> Result<Vec<(ChunkIx, u16, u16)>, DecodeError> {
    let (stored, mut counts) = (Stored::decode(bytes)?, Vec::new());
    popularity.set_total(stored.total_load);
    for StoredChunk { hash, accesses, target, base, load, origins: zones } in stored.chunks {
        if let Some(chunk) = table.find_by_hash(hash).filter(|&c| table.entry(c).in_catalog()) {
            let load = load.unwrap_or(accesses).into();
            popularity.set(chunk, Amount { accesses: accesses.into(), load });
            zones.iter().for_each(|it| origins.add(chunk, it.zone, it.accesses));
            counts.push((chunk, target as u16, base as u16));
        }
    }
    for StoredDataset { prefix, arrivals, share_per_arrival } in stored.datasets {
        if let Some(at) = policy.datasets.iter().position(|d| d.prefix == prefix) {
            popularity.arrivals[at].previous_count = arrivals;
            popularity.arrivals[at].previous_share = share_per_arrival;
        }
    }
    Ok(counts)
}
