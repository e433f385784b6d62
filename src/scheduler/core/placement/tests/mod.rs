//! Properties of plans, for random fleets and catalogs.

mod balance;
mod determinism;

use rand::prelude::*;
use rand_distr::Pareto;

use crate::{
    api::{Chunk, Hello},
    scheduler::core::{
        cluster::tests::rig::{SIZE, chunk},
        policy::{Dataset, Policy},
    },
};

/// Sizes are all alike in one catalog of three, and heavy-tailed in the others.
fn catalog(chunks: usize, rng: &mut StdRng) -> Vec<Chunk> {
    let tail = *[1.2, 2.0, f64::MAX].choose(rng).unwrap();
    let sizes = Pareto::new(SIZE as f64, tail).unwrap();
    let mut size = || rng.sample::<f64, _>(sizes).min(200.0 * SIZE as f64) as u64;
    (0..chunks).map(|number| chunk(&format!("c{number}"), size())).collect()
}

fn bytes(chunks: &[Chunk]) -> u64 {
    chunks.iter().map(Chunk::size_bytes).sum()
}

/// Workers that differ in weight alone. None is due a copy of everything.
fn weighted_fleet(rng: &mut StdRng) -> Vec<Hello> {
    let workers = rng.random_range(8..14);
    (0..workers)
        .map(|_| Hello { weight: Some(rng.random_range(1.0..2.5)), ..Hello::default() })
        .collect()
}

/// Workers that differ in everything, with between too little and plenty of room for `bytes`.
fn motley_fleet(bytes: u64, rng: &mut StdRng) -> Vec<Hello> {
    let (mut fleet, zones) = (weighted_fleet(rng), rng.random_range(1..5));
    let mean_capacity = bytes as f64 * rng.random_range(0.7..2.0) / fleet.len() as f64;
    for hello in &mut fleet {
        hello.capacity_bytes = Some((mean_capacity * rng.random_range(0.3..1.7)) as u64);
        hello.zone = format!("z{}", rng.random_range(0..zones));
        hello.labels.extend(rng.random_bool(0.6).then(|| ("disk".into(), "ssd".into())));
    }
    fleet
}

/// Two copies of most chunks, and three of some, which only some workers may hold.
fn policy_with_selector() -> Policy {
    let mut policy = Policy::new(2, 2.0);
    policy.datasets.push(Dataset {
        prefix: "c7".into(),
        min_replicas: 3,
        selector: [("disk".into(), "ssd".into())].into(),
        ..policy.datasets[0].clone()
    });
    policy
}
