//! The same inputs give the same plan.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;
use rayon::ThreadPoolBuilder;

use super::{bytes, catalog, motley_fleet, policy_with_selector};
use crate::{
    api::{Chunk, Hello, Inventory, subscribe_request::Kind},
    rendezvous::Simd,
    scheduler::core::cluster::{
        Cluster, Command, Config, Session, Time,
        tests::rig::{for_seeds, plan_only},
    },
};

/// Enough for every parallel step to be split between threads.
const CHUNKS: usize = 17_000;

/// Each chunk's workers after an import, the join of `w0` and the loss of `w1`.
fn plan(fleet: &[Hello], catalog: &[Chunk], simd: Simd) -> BTreeMap<String, BTreeSet<String>> {
    let config = Config { policy: policy_with_selector(), ..Config::default() };
    let mut cluster = Cluster::with_simd(config, simd);
    let (late, early): (Vec<_>, Vec<_>) = fleet.iter().partition(|hello| hello.worker_id == "w0");
    let sessions: BTreeMap<_, _> =
        early.into_iter().map(|hello| (&*hello.worker_id, join(&mut cluster, hello))).collect();
    cluster.execute(Command::AddChunks(catalog.to_vec()), Time::ZERO).unwrap();
    plan_only(&mut cluster);
    join(&mut cluster, late[0]);
    plan_only(&mut cluster);
    cluster.disconnect(sessions["w1"], Time::ZERO);
    cluster.execute(Command::Forget("w1".into()), Time::ZERO).unwrap();
    plan_only(&mut cluster);

    let view = cluster.view();
    let workers =
        |chunk| view.plan().planned(chunk).map(|c| view.fleet.workers()[c.worker].id().to_owned());
    view.catalog
        .listed()
        .map(|(chunk, _)| (view.catalog.id(chunk), workers(chunk).collect()))
        .collect()
}

fn join(cluster: &mut Cluster, hello: &Hello) -> Session {
    let session = cluster.connect(hello.clone(), Time::ZERO).unwrap();
    let empty = Kind::Inventory(Inventory { last: true, ..Inventory::default() });
    cluster.receive(session, empty, Time::ZERO).unwrap();
    session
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
