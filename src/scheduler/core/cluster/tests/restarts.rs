//! A scheduler that is killed, and starts again from its records.

use std::time::Duration;

use rand::prelude::*;

use super::rig::{SIZE, World, chunk, chunks, copies, room_for, secs, with_objects};
use crate::{
    api::{Hello, Inventory, subscribe_request::Kind},
    routing::{Answer, Query, Traffic},
    scheduler::core::{
        cluster::{Command, Config},
        feed::{self, Lookup},
        fleet::Phase,
        policy::Policy,
    },
};

fn look_up(world: &World, id: &str) -> Lookup {
    let (mut rng, mut answer) = (StdRng::seed_from_u64(1), Answer::default());
    feed::locate(
        &world.cluster.routes(),
        id,
        Query::default(),
        &Traffic::default(),
        &mut rng,
        &mut answer,
    )
}

#[test]
fn a_restart_moves_nothing_however_slowly_the_workers_come_back() {
    let mut world = World::settled(Config::default(), 6, 100);
    world.read("c0", 10_000);
    world.end_epoch();
    world.settle();
    let hot = world.replicas("c0");
    world.take_traffic();
    world.restart();
    for worker in 0..6 {
        world.start(worker);
        world.run_for(secs(4));
    }
    world.end_epoch();
    world.settle();
    assert!(hot.len() > 2);
    assert_eq!((world.take_traffic(), world.replicas("c0")), ((0, 0), hot));
}

#[test]
fn during_warm_up_a_chunk_that_no_inventory_lists_is_too_early_to_locate() {
    let mut world = World::settled(copies(1), 2, 20);
    let [first, second] = [0, 1].map(|worker| world[worker].disk.keys().next().unwrap().clone());
    world.restart();
    world.start(0);
    world.run_for(secs(1));
    assert!(world.status().warming_up);
    let lookups = [first.as_str(), second.as_str(), "other"].map(|id| look_up(&world, id));
    assert_eq!(lookups, [Lookup::Found, Lookup::TooEarly, Lookup::NotInCatalog]);
}

#[test]
fn warm_up_lasts_while_inventories_pour_in_and_not_while_they_trickle() {
    let warm_up = Duration::from_millis(100);
    let catalog = chunks(0..20_000);
    for (page_size, warms_throughout) in [(1000, true), (100, false)] {
        let mut world = World::settled(Config { warm_up, ..copies(1) }, 1, 0);
        world.crash(0);
        world.add(catalog.clone());
        world.restart();
        let World { cluster, now, machines, .. } = &mut world;
        let session = cluster.connect(machines[0].hello.clone(), *now).unwrap();
        for page in catalog.chunks(page_size).take(20) {
            let page = Inventory { chunks: page.to_vec(), ..Inventory::default() };
            cluster.receive(session, Kind::Inventory(page), *now).unwrap();
            *now += warm_up / 4;
            cluster.advance(*now);
        }
        assert_eq!(cluster.owners.fleet.phase() == Phase::WarmingUp, warms_throughout);
        cluster.advance(*now + warm_up);
        assert!(cluster.owners.fleet.phase() != Phase::WarmingUp);
    }
}

#[test]
fn a_worker_that_is_missing_after_a_restart_has_its_grace_from_then_on() {
    let mut world = World::settled(copies(2), 4, 40);
    world.crash(0);
    world.run_for(secs(200));
    world.restart();
    (1..4).for_each(|worker| world.start(worker));
    assert_eq!(world.run_until(|world| !world[1].fetches.is_empty()), secs(300));
    world.settle();
    assert_eq!(world.take_traffic(), (world[0].disk.len(), 0));
}

#[test]
fn drains_the_pause_and_the_epoch_survive_a_restart_from_the_log_or_its_snapshot() {
    let mut world = World::settled(copies(2), 4, 40);
    world.execute(Command::Drain("w0".into())).unwrap();
    world.execute(Command::Pause).unwrap();
    world.end_epoch();
    world.settle();
    let before = world.status();
    for _ in 0..2 {
        world.restart();
        world.start_all();
        world.settle();
        assert_eq!((world.status(), world[0].disk.len()), (before.clone(), 0));
        world.compact_log();
    }
}

#[test]
fn a_join_that_a_restart_cuts_short_is_finished_at_the_next_epoch() {
    let mut world = World::settled(copies(2), 3, 200);
    let newcomer = world.join(Hello::default());
    world[newcomer].download_time = secs(60);
    world.run_for(secs(5));
    world.restart();
    world.start_all();
    world.settle();
    world.end_epoch();
    world.settle();
    assert!(world[newcomer].disk.len() >= 90, "it has {}", world[newcomer].disk.len());
}

#[test]
fn a_hot_object_comes_back_with_the_copies_that_it_had() {
    let mut world = World::settled(with_objects(copies(3)), 3, 0);
    (0..2).for_each(|worker| world[worker].store(vec![chunk("o0", SIZE)]));
    world.restart();
    world.start_all();
    world.settle();
    assert_eq!((world.replicas("o0"), world.take_traffic()), (vec![0, 1], (0, 0)));
}

#[test]
fn a_reserved_object_keeps_its_room_on_a_full_disk_across_a_restart() {
    let config = with_objects(Config { policy: Policy::new(1, 2.0), ..Config::default() });
    let mut world = World::settled_on(config, vec![room_for(10); 2], chunks(0..9));
    world.source.objects.insert("o0".into(), SIZE);
    world.reserve("job", "o0", "", secs(3600)).unwrap();
    world.add(chunks(9..10));
    world.settle();
    world.take_traffic();
    world.restart();
    world.start_all();
    world.settle();
    assert_eq!((world.replicas("o0").len(), world.take_traffic()), (1, (0, 0)));
}

#[test]
fn a_hot_chunk_that_was_removed_and_added_again_does_not_get_its_old_count_back() {
    let config = Config { policy: Policy::new(1, 1.5), ..Config::default() };
    let mut world = World::settled(config, 4, 20);
    world.read("c0", 5000);
    world.end_epoch();
    world.settle();
    assert_eq!(world.replicas("c0").len(), 4);
    world.remove(vec!["c0".into()]);
    world.settle();
    world.add(chunks(0..1));
    world.settle();
    let before = world.replicas("c0");
    world.restart();
    world.start_all();
    world.settle();
    assert_eq!(world.replicas("c0"), before);
}

#[test]
fn an_object_that_was_once_purged_is_not_fetched_again_during_warm_up() {
    let mut world = World::settled(with_objects(copies(1)), 2, 1);
    world.source.objects.insert("o1".into(), 1);
    world.reserve("job", "o1", "", secs(100_000)).unwrap();
    world.settle();
    world.source.rewrite("o1");
    world.remove(vec!["o1".into()]);
    world.reserve("again", "o1", "", secs(100_000)).unwrap();
    world.settle();
    let holder = world.replicas("o1")[0];
    world.restart();
    world.start(holder);
    // A replacement is planned at once, which opens the worker to fetches.
    world.source.rewrite("c0");
    world.execute(Command::ReplaceChunks(vec![chunk("c0", SIZE + 1)])).unwrap();
    world.run_for(secs(1));
    world.lose(holder, "o1");
    world.run_for(secs(1));
    assert!(world.status().warming_up && world.replicas("o1").is_empty());
    world.start(1 - holder);
    world.settle();
    assert_eq!(world.replicas("o1").len(), 1);
}
