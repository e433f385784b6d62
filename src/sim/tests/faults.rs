//! Faults of demand, on the real cluster and shuffle.

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};

use super::experiment;
use crate::{
    proto::{Report, subscribe_request::Kind},
    sim::{
        product::Product,
        strategy::{Change, Strategy, Tally},
    },
};

const WORKERS: usize = 20;
const CHUNKS: u32 = 2000;
/// In an epoch of this many queries, a copy should carry 7.5 of them.
const QUERIES: usize = 5000;

struct Scene {
    product: Product,
    rng: Xoshiro256PlusPlus,
}

impl Scene {
    fn new() -> Self {
        let setup = experiment("--epoch-length 10s").setup;
        let mut product = Product::new(&setup);
        (0..WORKERS).for_each(|n| product.change(&Change::Join(setup.worker(n))).unwrap());
        product.change(&Change::Add(vec![1000; CHUNKS as usize])).unwrap();
        product.settle().unwrap();
        product.take_tally();
        Self { product, rng: Xoshiro256PlusPlus::seed_from_u64(1) }
    }

    /// An epoch in which chunk 0 has `hot` of the queries, and random others have the rest.
    fn epoch(&mut self, hot: usize) -> Tally {
        let mut accesses = vec![0; hot];
        accesses.resize_with(QUERIES, || self.rng.random_range(1..CHUNKS));
        accesses.shuffle(&mut self.rng);
        self.play(&accesses)
    }

    fn play(&mut self, accesses: &[u32]) -> Tally {
        self.product.serve(accesses).unwrap();
        self.product.settle().unwrap();
        self.product.take_tally()
    }

    /// The fetches and drops of one epoch for each of `hot`.
    fn moves(&mut self, hot: impl IntoIterator<Item = usize>) -> u64 {
        hot.into_iter().map(|hot| moves(&self.epoch(hot))).sum()
    }

    fn copies(&self) -> usize {
        self.product.holders(0).len()
    }
}

fn moves(tally: &Tally) -> u64 {
    tally.total(|work| work.fetches + work.drops)
}

#[test]
fn fault_13_a_hundred_epochs_without_change_move_nothing() {
    let mut scene = Scene::new();
    assert_eq!((0..100).map(|_| moves(&scene.play(&[]))).sum::<u64>(), 0);
    let steady: Vec<_> = (0..30).flat_map(|_| (0..30).flat_map(|n| [0, n / 10, n])).collect();
    assert!((0..10).map(|_| moves(&scene.play(&steady))).sum::<u64>() > 0);
    assert_eq!((0..100).map(|_| moves(&scene.play(&steady))).sum::<u64>(), 0);
}

#[test]
fn fault_14_a_chunk_with_all_the_traffic_reaches_the_cap_and_stays() {
    let mut scene = Scene::new();
    scene.epoch(QUERIES);
    assert_eq!(scene.copies(), WORKERS);
    assert_eq!(scene.moves([QUERIES; 20]), 0);
    assert!(scene.epoch(QUERIES).workers.iter().all(|work| work.queries.abs_diff(250) <= 3));
}

#[test]
fn fault_15_a_wobble_moves_nothing_and_a_tenfold_step_is_followed() {
    // 19 queries an epoch is the line between two copies and three, and 41 between five and six.
    for threshold in [19, 41] {
        let mut scene = Scene::new();
        let wobble =
            |epochs| (0..epochs).map(move |n| threshold * [12, 12, 8, 8, 8, 12][n % 6] / 10);
        scene.moves(wobble(18));
        assert_eq!(scene.moves(wobble(36)), 0);
    }
    let mut scene = Scene::new();
    let copies = [(19, 10), (190, 6), (19, 12)].map(|(hot, epochs)| {
        scene.moves(vec![hot; epochs]);
        scene.copies()
    });
    assert!(copies[0] <= 3 && copies[1] >= 15 && copies[2] <= 7, "{copies:?}");
}

#[test]
fn fault_17_a_slow_worker_gets_fewer_queries_and_keeps_its_chunks() {
    let mut scene = Scene::new();
    let mut share_at = |utilization: f64| {
        for _ in 0..6 {
            let report = Report { utilization: Some(utilization), ..Report::default() };
            scene.product.fleet.send(0, Kind::Report(report)).unwrap();
        }
        let tallies: Vec<_> = (0..6).map(|_| scene.epoch(0)).collect();
        assert_eq!(tallies.iter().map(moves).sum::<u64>(), 0);
        tallies[5].workers[0].queries as f64 / (QUERIES / WORKERS) as f64
    };
    let [slow, recovered] = [1.0, 0.0].map(&mut share_at);
    assert!(slow < 0.4 && (0.95..1.05).contains(&recovered), "{slow} {recovered}");
}

#[test]
fn a_night_of_stray_requests_leaves_the_copies_for_the_morning() {
    let mut scene = Scene::new();
    scene.moves([100; 5]);
    assert!(scene.copies() > 10);
    assert_eq!((0..100).map(|n| moves(&scene.play(&[n, n + 1, 7]))).sum::<u64>(), 0);
}
