//! A reconnect costs what has changed.

use super::rig::{World, chunks, copies, room_for, secs};
use crate::{
    api::{Chunk, Hello, Inventory, InventorySums, subscribe_request::Kind},
    routing::table::ChunkIx,
    scheduler::core::cluster::{Config, Rejection},
};

fn one_worker(hello: Hello, catalog: usize) -> World {
    let mut world = World::new(copies(1));
    world.join(hello);
    world.add(chunks(0..catalog));
    world.settle();
    world.take_traffic();
    world
}

#[test]
fn a_worker_lists_only_the_buckets_that_have_changed() {
    let mut world = one_worker(Hello::default(), 400);
    for (lost, listed) in [(None, 0..1), (Some("c7"), 1..40)] {
        world.crash(0);
        lost.map(|id| world[0].disk.remove(id));
        world.start(0);
        world.settle();
        assert!(listed.contains(&world[0].listed), "{}", world[0].listed);
        assert_eq!((world[0].disk.len(), world.take_traffic()), (400, (lost.iter().len(), 0)));
    }
}

#[test]
fn after_a_restart_a_worker_lists_only_what_the_checkpoint_has_wrong() {
    type Fault = fn(&mut World);
    let faults: [(Fault, _); 5] = [
        (|_| {}, 0..1),
        (|world| world.add(chunks(400..401)), 1..40),
        (|world| world.remove(vec!["c7".into()]), 0..1),
        (|world| world.saved_holdings[1].truncate(100), 400..401),
        (|world| world.saved_holdings.reverse(), 400..401),
    ];
    for (fault, listed) in faults {
        let mut world = one_worker(Hello::default(), 400);
        world.save_holdings();
        fault(&mut world);
        world.settle();
        world.take_traffic();
        world.restart();
        world.start(0);
        world.settle();
        assert!(listed.contains(&world[0].listed), "{} not in {listed:?}", world[0].listed);
        assert_eq!(world.take_traffic(), (0, 0));
        world.check_outcome();
    }
}

#[test]
fn a_recalled_digest_counts_only_once_a_worker_has_vouched_for_it() {
    let mut world = one_worker(Hello::default(), 0);
    world.source.editions.insert("c0".into(), 1);
    world.add(chunks(0..1));
    world.settle();
    let digest = |world: &World| world.cluster.owners.catalog.content(ChunkIx(0)).digest;
    let learned = digest(&world);
    world.save_holdings();
    world.restart();
    assert_eq!((digest(&world), world.status().replicas), (None, 0));
    world.start(0);
    world.settle();
    assert!(learned.is_some() && digest(&world) == learned && world[0].listed == 0);
}

#[test]
fn an_inventory_that_is_cut_again_and_again_still_ends() {
    for scheduler_restarts in [true, false] {
        let mut world = one_worker(Hello::default(), 400);
        world.crash(0);
        match scheduler_restarts {
            true => world.restart(),
            false => world[0].disk.retain(|id, _| !id.ends_with(['0', '1', '2'])),
        }
        (world[0].latency, world[0].download_time) = (secs(1) / 10, secs(1000));
        let is_in = (0..10).any(|_| {
            world.start(0);
            world.run_for(secs(1));
            world.status().connected_workers == 1
        });
        assert!(is_in && world[0].listed <= 400, "{}", world[0].listed);
    }
}

#[test]
fn a_download_outlasts_its_streams_and_keeps_its_room() {
    let mut world = one_worker(room_for(1), 0);
    world[0].download_time = secs(80);
    world.add(chunks(0..2));
    for _ in 0..3 {
        world.run_for(secs(30));
        world.cut(0);
        world.start(0);
    }
    assert_eq!((world[0].disk.len(), world.take_traffic()), (1, (1, 0)));
}

#[test]
fn a_download_outlasts_the_scheduler_and_keeps_its_room() {
    let mut world = one_worker(room_for(1), 0);
    world[0].download_time = secs(80);
    world.add(chunks(0..2));
    for _ in 0..3 {
        world.run_for(secs(30));
        world.save_holdings();
        world.restart();
        world.start(0);
    }
    assert_eq!((world[0].disk.len(), world.take_traffic()), (1, (1, 0)));
}

#[test]
fn a_download_of_a_chunk_that_came_back_does_not_outlast_the_scheduler() {
    let mut world = one_worker(Hello::default(), 0);
    world[0].download_time = secs(80);
    world.add(chunks(0..1));
    world.run_for(secs(30));
    world.cut(0);
    world.remove(vec!["c0".into()]);
    world.add(chunks(0..1));
    world.restart();
    world.start(0);
    world.settle();
    assert_eq!((world[0].disk.len(), world.take_traffic()), (1, (2, 0)));
}

#[test]
fn other_content_in_the_place_of_a_planned_copy_is_dropped_however_often_the_stream_is_cut() {
    let mut world = one_worker(Hello::default(), 1);
    world.cut(0);
    world[0].disk.values_mut().for_each(|held| held.size_bytes = Some(1));
    world[0].latency = secs(1);
    world.start(0);
    world.run_until(|world| world.status().connected_workers == 1);
    world.cut(0);
    world.start(0);
    world.settle();
    assert_eq!((world.replicas("c0"), world[0].disk["c0"].size_bytes), (vec![0], Some(100)));
}

#[test]
fn a_download_of_a_chunk_that_was_removed_meanwhile_is_stopped() {
    let mut world = one_worker(Hello::default(), 0);
    world[0].download_time = secs(80);
    world.add(chunks(0..1));
    world.run_for(secs(30));
    world.cut(0);
    world.remove(vec!["c0".into()]);
    world.start(0);
    world.run_for(secs(1));
    assert_eq!(world[0].used(), 0);
}

#[test]
fn sums_come_once_before_any_page_and_within_their_limits() {
    let sums = |count, proof| Kind::InventorySums(InventorySums { sums: vec![0; count], proof });
    let page = || Kind::Inventory(Inventory::default());
    for (first, second, is_out_of_order) in [
        (Some(sums(1, 0)), sums(1, 0), true),
        (Some(sums(1, 0)), page(), true),
        (Some(page()), sums(1, 0), true),
        (None, sums(0, 0), false),
        (None, sums(8193, 0), false),
        (None, sums(1, 9), false),
    ] {
        let mut world = World::new(copies(1));
        world.join(Hello::default());
        first.into_iter().for_each(|first| world.receive(0, first).unwrap());
        let refusal = world.receive(0, second).unwrap_err();
        assert_eq!(matches!(refusal, Rejection::OutOfOrder(_)), is_out_of_order, "{refusal}");
    }
}

#[test]
fn known_chunks_count_towards_an_inventorys_limit_and_the_place_of_a_bad_entry() {
    let known_then_bad = [chunks(0..2), vec![Chunk::default()]].concat();
    for (listed, naming) in [(chunks(0..4), "max_inventory"), (known_then_bad, "chunks[2].id")] {
        let mut world = World::settled(Config { max_inventory: 3, ..copies(1) }, 0, 4);
        world.join(Hello::default());
        let page = Inventory { chunks: listed, ..Inventory::default() };
        let refusal = world.receive(0, Kind::Inventory(page)).unwrap_err();
        assert!(refusal.to_string().contains(naming), "{refusal}");
    }
}
