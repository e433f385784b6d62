//! How copies and queries follow demand, on the real cluster and shuffle.

use std::{collections::BTreeSet, ops::Range};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};

use super::experiment;
use crate::{
    api::{Report, subscribe_request::Kind},
    sim::{
        product::Product,
        routers::{Pace, Routers},
        strategy::{Activity, Change, Queries, Strategy},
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
        Self::with_chunks(CHUNKS)
    }

    fn with_chunks(chunks: u32) -> Self {
        let setup = experiment("--epoch-length 10s --replication-factor 2").setup;
        let mut product =
            Product::new(&setup, Routers::new(&setup, setup.shuffle, Pace::default()));
        (0..WORKERS).for_each(|n| product.change(&Change::Join(setup.worker(n))).unwrap());
        product.change(&Change::Add(vec![1000; chunks as usize])).unwrap();
        product.settle().unwrap();
        product.take_activity();
        Self { product, rng: Xoshiro256PlusPlus::seed_from_u64(1) }
    }

    /// An epoch in which chunk 0 has `hot` of the queries, and random others have the rest.
    fn epoch(&mut self, hot: usize) -> Activity {
        let mut accesses = vec![0; hot];
        accesses.resize_with(QUERIES, || self.rng.random_range(1..CHUNKS));
        accesses.shuffle(&mut self.rng);
        self.play(&accesses)
    }

    fn play(&mut self, accesses: &[u32]) -> Activity {
        self.product.serve(&Queries { chunks: accesses.into(), costs: Vec::new() }).unwrap();
        self.product.settle().unwrap();
        self.product.take_activity()
    }

    /// The fetches and drops of one epoch for each of `hot`.
    fn moves(&mut self, hot: impl IntoIterator<Item = usize>) -> u64 {
        hot.into_iter().map(|hot| moves(&self.epoch(hot))).sum()
    }

    fn copies(&self) -> usize {
        self.product.holders(0).len()
    }
}

fn moves(activity: &Activity) -> u64 {
    activity.total(|work| work.fetches + work.drops)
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
        let epochs: Vec<_> = (0..6).map(|_| scene.epoch(0)).collect();
        assert_eq!(epochs.iter().map(moves).sum::<u64>(), 0);
        epochs[5].workers[0].queries as f64 / (QUERIES / WORKERS) as f64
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

#[test]
fn a_short_burst_is_left_to_the_shuffle() {
    let mut scene = Scene::new();
    scene.moves([0; 10]);
    let accesses: Vec<_> =
        (0..4 * QUERIES as u32).map(|n| if n < 100 { 0 } else { n % CHUNKS }).collect();
    assert_eq!(moves(&scene.play(&accesses)), 0);
}

#[test]
fn copies_come_from_the_chunks_that_are_coldest_now() {
    let mut scene = Scene::new();
    let mut surge = |hot: u32, others: Range<u32>| {
        scene.play(&others.collect::<Vec<_>>());
        (0..2).for_each(|_| drop(scene.play(&[hot; 1000])));
        let copies = |chunk: &u32| scene.product.holders(*chunk as usize).len();
        assert_eq!((copies(&hot), (0..CHUNKS).map(|c| copies(&c)).sum::<usize>()), (WORKERS, 4000));
        (0..CHUNKS).filter(|chunk| copies(chunk) == 1).collect::<BTreeSet<_>>()
    };
    let first = surge(0, 0..1000);
    assert!(first.len() == 18 && first.iter().all(|&chunk| chunk >= 1000), "{first:?}");
    // The donors that the first scan lined up are no longer the coldest.
    let second = &surge(1, 1000..2000) - &first;
    assert!(second.len() == 18 && second.iter().all(|&chunk| chunk < 1000), "{second:?}");
}

#[test]
fn new_chunks_are_spread_like_the_last_ones_unless_they_come_in_bulk() {
    let mut scene = Scene::new();
    let mut next = CHUNKS;
    let mut copies_on_arrival = |count: u32| {
        scene.product.change(&Change::Add(vec![1000; count as usize])).unwrap();
        scene.product.settle().unwrap();
        let copies = scene.product.holders(next as usize).len();
        scene.play(&(0..CHUNKS).chain([next, next + 1].repeat(500)).collect::<Vec<_>>());
        next += count;
        copies
    };
    let [_, _, like_the_last, in_bulk] = [2, 2, 2, 1000].map(&mut copies_on_arrival);
    assert!(like_the_last == WORKERS && in_bulk <= 2, "{like_the_last} {in_bulk}");
}

#[test]
fn needs_that_exceed_the_budget_are_scaled_down_together() {
    let mut scene = Scene::with_chunks(20);
    let accesses = [[0; 8].as_slice(), &[1; 4], &[2; 4]].concat().repeat(300);
    (0..3).for_each(|_| drop(scene.play(&accesses)));
    let copies: Vec<_> = (0..20).map(|chunk| scene.product.holders(chunk).len()).collect();
    assert!(copies.iter().sum::<usize>() <= 40 && copies[3..] != [2; 17], "{copies:?}");
    assert!(copies[0] >= 10 && copies[1] >= 5 && copies[2] >= 5, "{copies:?}");
    assert_eq!(moves(&scene.play(&accesses)), 0);
}
