//! The same inputs give the same plan.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;
use rayon::ThreadPoolBuilder;

use super::{bytes, catalog, motley_fleet, policy_with_selector};
use crate::{
    api::{Chunk, Hello},
    cluster::tests::rig::for_seeds,
    planner::{Planner, Standing},
    rendezvous::Simd,
    table::{Facts, WorkerIx},
};

/// Enough for every parallel step to be split between threads.
const CHUNKS: usize = 17_000;

/// Each chunk's workers after an import, the join of `w0` and the loss of `w1`.
fn plan(fleet: &[Hello], catalog: &[Chunk], simd: Simd) -> BTreeMap<String, BTreeSet<String>> {
    let mut planner = Planner::new(policy_with_selector(), simd);
    let seat = |id| WorkerIx(fleet.iter().position(|hello| hello.worker_id == id).unwrap() as u16);
    for (at, hello) in (0..).map(WorkerIx).zip(fleet) {
        planner.seat(at, hello);
        if at != seat("w0") {
            planner.set_standing(at, Standing::Active);
        }
    }
    for chunk in catalog {
        planner.add_chunk(&chunk.id, Facts::of(chunk).unwrap(), None);
    }
    planner.plan();
    planner.set_standing(seat("w0"), Standing::Active);
    planner.owe(seat("w0"));
    planner.plan();
    planner.unseat(&[seat("w1")]);
    planner.plan();

    let workers = |chunk| planner.planned(chunk).map(|c| fleet[c.worker.index()].worker_id.clone());
    let table = planner.table();
    table
        .catalog()
        .map(|(chunk, _)| (table.id(chunk).to_owned(), workers(chunk).collect()))
        .collect()
}

#[test]
fn the_plan_is_the_same_for_any_input_order_thread_count_and_simd_path() {
    for_seeds(0..2, |mut rng| {
        let mut catalog = catalog(CHUNKS, &mut rng);
        let mut fleet = motley_fleet(3 * bytes(&catalog), &mut rng);
        for (number, hello) in fleet.iter_mut().enumerate() {
            hello.worker_id = format!("w{number}");
        }
        let expected = plan(&fleet, &catalog, Simd::best());
        assert!(expected.values().any(|workers| workers.contains("w0")));
        for (simd, threads) in Simd::available().zip([1, 3, 8]) {
            catalog.shuffle(&mut rng);
            fleet.shuffle(&mut rng);
            let pool = ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            let actual = pool.install(|| plan(&fleet, &catalog, simd));
            let differing = expected.iter().filter(|(id, workers)| actual[*id] != **workers);
            assert_eq!(differing.count(), 0, "with {} on {threads} threads", simd.name());
        }
    });
}
