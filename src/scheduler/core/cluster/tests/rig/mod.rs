//! What the tests of the cluster and of placement share.
//!
//! A model worker that says `keeps_spares` follows the contract for spares. It keeps what is released
//! and the on-demand objects that are read through it, and evicts them when a fetch needs the room. It
//! answers a fetch with a spare of the same size, and of the same digest if the fetch names one. It
//! obeys `discard`, answers `snapshot_spares`, and lists its spares in its inventory, except the
//! on-demand ones. Model routers send no probes.
//!
//! The model source has *editions* of each object, and each copy on a model disk remembers its own. A
//! worker speaks the minimal protocol and lists sizes only, or knows of versions, progress and causes.
//! Its downloads may be slow, or hang.

mod checker;
mod jobs;
mod machine;
mod outcome;
mod protocol;
mod seeds;
mod source;
mod spares;
mod stream;
mod world;

use std::{ops::Range, time::Duration};

pub use checker::audit;
pub use machine::Machine;
pub use protocol::Protocol;
pub use seeds::for_seeds;
pub use source::{Source, edition};
pub use world::World;

use crate::{
    api::{Chunk, Hello},
    routing::Outcome,
    scheduler::core::{
        cluster::{Cluster, Config, Time, advance},
        policy::{Dataset, Policy},
    },
};

/// The size of a chunk, where it doesn't matter.
pub const SIZE: u64 = 100;
/// Longer than any test.
pub const FOREVER: Duration = Duration::from_hours(1_000_000);

/// What a router may report of a worker.
pub const WELL: Outcome = Outcome { successes: 10, failures: 0, cost: 10.0, seconds: 0.1 };
pub const SLOW: Outcome = Outcome { seconds: 2.0, ..WELL };
pub const FAILING: Outcome = Outcome { failures: 10, ..Outcome::FAILURE };

/// Plans for all that the cluster has been told, and sends nothing.
pub fn plan_only(cluster: &mut Cluster) {
    advance::expire(&mut cluster.owners, Time::ZERO);
    advance::plan(&mut cluster.owners, Time::ZERO);
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// The default settings, with exactly this many copies of each chunk.
pub fn copies(count: u16) -> Config {
    Config { policy: Policy::new(count, count.into()), ..Config::default() }
}

/// Adds an on-demand dataset of the IDs that start with `o`.
pub fn with_objects(mut config: Config) -> Config {
    let everything = config.policy.datasets[0].clone();
    config.policy.datasets.push(Dataset { prefix: "o".into(), on_demand: true, ..everything });
    config
}

pub fn chunk(id: &str, size: u64) -> Chunk {
    Chunk { id: id.to_owned(), size_bytes: Some(size), ..Chunk::default() }
}

/// `c0`, `c1` and so on.
pub fn chunks(numbers: Range<usize>) -> Vec<Chunk> {
    numbers.map(|number| chunk(&format!("c{number}"), SIZE)).collect()
}

pub fn ids(chunks: &[Chunk]) -> Vec<String> {
    chunks.iter().map(|chunk| chunk.id.clone()).collect()
}

/// A worker with room for this many chunks of [`SIZE`].
pub fn room_for(chunks: u64) -> Hello {
    Hello { capacity_bytes: Some(chunks * SIZE), ..Hello::default() }
}

pub fn in_zone(zone: &str) -> Hello {
    Hello { zone: zone.to_owned(), ..Hello::default() }
}
