//! Where bytes go, and how many move. These run in the cluster's rig, under its checker.

use rand::prelude::*;

use super::{bytes, catalog, motley_fleet, policy_with_selector, weighted_fleet};
use crate::{
    api::{Chunk, Hello},
    scheduler::core::cluster::{
        Config,
        tests::rig::{World, copies, for_seeds},
    },
};

const CHUNKS: usize = 400;

/// Each worker's part of `total` by weight, with what it has no room for divided among the rest.
fn fair_shares(fleet: &[Hello], total: u64) -> Vec<f64> {
    let share = |hello: &Hello, level: f64| {
        (hello.weight() * level).min(hello.capacity_bytes.unwrap_or(u64::MAX) as f64)
    };
    let (mut low, mut high) = (0.0, total as f64);
    for _ in 0..50 {
        let level = f64::midpoint(low, high);
        let held: f64 = fleet.iter().map(|hello| share(hello, level)).sum();
        if held < total as f64 { low = level } else { high = level }
    }
    fleet.iter().map(|hello| share(hello, high)).collect()
}

fn fetched_bytes(world: &World) -> f64 {
    let fetched = world.machines.iter().flat_map(|m| m.fetches.iter().map(|id| &m.disk[id]));
    fetched.map(Chunk::size_bytes).sum::<u64>() as f64
}

#[test]
fn fault_19_bytes_stay_within_the_bound_with_heavy_tails_and_unequal_disks() {
    for_seeds(0..6, |mut rng| {
        let (catalog, mut fleet) = (catalog(CHUNKS, &mut rng), weighted_fleet(&mut rng));
        let largest = catalog.iter().map(Chunk::size_bytes).max().unwrap();
        for small in &mut fleet[..3] {
            small.capacity_bytes = Some(bytes(&catalog) / rng.random_range(4..20));
        }
        let shares = fair_shares(&fleet, 2 * bytes(&catalog));
        let world = World::settled_on(copies(2), fleet, catalog);
        world.check_outcome();
        for (machine, share) in world.machines.iter().zip(shares) {
            let used = machine.used() as f64;
            assert!(used <= 1.05 * share + largest as f64, "{used} bytes for a share of {share}");
        }
    });
}

#[test]
fn every_rule_holds_on_any_fleet_and_planning_again_changes_nothing() {
    for_seeds(0..10, |mut rng| {
        let catalog = catalog(CHUNKS, &mut rng);
        let fleet = motley_fleet(2 * bytes(&catalog), &mut rng);
        let config = Config { policy: policy_with_selector(), ..Config::default() };
        let mut world = World::settled_on(config, fleet, catalog);
        world.check_outcome();
        world.end_epoch();
        world.settle();
        assert_eq!(world.take_traffic(), (0, 0), "an epoch moves copies");
        world.restart();
        world.start_all();
        world.settle();
        assert_eq!(world.take_traffic(), (0, 0), "a restart moves copies");
    });
}

#[test]
fn a_join_moves_only_the_newcomers_share() {
    for_seeds(0..6, |mut rng| {
        let (catalog, mut fleet) = (catalog(CHUNKS, &mut rng), weighted_fleet(&mut rng));
        let share = *fair_shares(&fleet, 2 * bytes(&catalog)).last().unwrap();
        let hello = fleet.pop().unwrap();
        let mut world = World::settled_on(copies(2), fleet, catalog);
        let newcomer = world.join(hello);
        for _ in 0..2 {
            world.settle_while(|world| assert_eq!(world.status().under_replicated_chunks, 0));
            world.end_epoch();
        }
        let moved = fetched_bytes(&world);
        assert_eq!(moved, world[newcomer].used() as f64);
        assert!((0.5 * share..=1.05 * share).contains(&moved), "{moved} for a share of {share}");
    });
}

#[test]
fn a_leave_moves_only_the_leavers_chunks() {
    for_seeds(0..6, |mut rng| {
        let (catalog, mut fleet) = (catalog(CHUNKS, &mut rng), weighted_fleet(&mut rng));
        for (at, hello) in fleet.iter_mut().enumerate() {
            hello.zone = format!("z{}", at % 3);
        }
        let mut world = World::settled_on(copies(2), fleet, catalog);
        let held = world[0].used() as f64;
        world.leave(0, true);
        for _ in 0..2 {
            world.settle_while(|world| assert_eq!(world.status().under_replicated_chunks, 0));
            world.end_epoch();
        }
        let moved = fetched_bytes(&world);
        assert!((held..=1.05 * held).contains(&moved), "{moved} for {held} held");
        world.check_outcome();
    });
}
