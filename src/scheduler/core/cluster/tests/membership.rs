//! Workers that join, crash, return and leave.

use super::rig::{SIZE, World, chunks, copies, ids, in_zone, room_for, secs};
use crate::{
    api::Hello,
    scheduler::core::cluster::{Command, Rejection},
};

#[test]
fn fault_05_a_worker_that_returns_with_an_empty_disk_is_named_only_after_confirming() {
    let mut world = World::settled(copies(2), 2, 10);
    world.crash(0);
    world[0].disk.clear();
    world[0].download_time = secs(5);
    world.start(0);
    world.run_for(secs(4));
    assert_eq!(world.replicas("c0"), [1]);
    world.settle();
    assert_eq!((world.replicas("c0"), world.take_traffic()), (vec![0, 1], (10, 0)));
}

#[test]
fn fault_07_an_early_worker_keeps_to_its_capacity_and_has_needless_fetches_cancelled() {
    let mut world = World::settled(copies(2), 0, 100);
    let early = world.join(room_for(60));
    world[early].download_time = secs(60);
    world.run_for(secs(5));
    assert_eq!(world[early].used(), 60 * SIZE);
    for _ in 0..9 {
        world.join(room_for(60));
    }
    world.run_for(secs(5));
    assert!(world[early].disk.is_empty());
    assert!(world[early].used() <= 30 * SIZE, "it still downloads {}", world[early].used());
    world.settle();
    world.check_outcome();
}

#[test]
fn fault_08_a_worker_that_returns_with_its_disk_downloads_nothing() {
    let mut world = World::settled(copies(2), 4, 40);
    world.crash(0);
    world.run_for(secs(200));
    world.start(0);
    world.settle();
    assert_eq!((world.take_traffic(), world.status().replicas), ((0, 0), 80));

    // Even after its grace, when its chunks have been placed again.
    let held = world[0].disk.clone();
    world.crash(0);
    world.run_for(secs(400));
    world.start(0);
    world.settle();
    assert!(world[0].fetches.iter().all(|id| !held.contains_key(id)));
    world.check_outcome();
}

#[test]
fn fault_09_a_rolling_restart_downloads_nothing_and_repair_waits_for_the_grace() {
    let mut world = World::settled(copies(2), 4, 40);
    for worker in 0..4 {
        world.crash(worker);
        world.run_for(secs(120));
        world.end_epoch();
        world.start(worker);
        world.settle();
    }
    assert_eq!(world.take_traffic(), (0, 0));
    world.crash(0);
    assert_eq!(world.run_until(|world| !world[1].fetches.is_empty()), secs(300));
    world.settle();
    assert_eq!(world.take_traffic(), (world[0].disk.len(), 0));
}

#[test]
fn fault_10_the_brake_holds_when_two_fifths_of_the_fleet_vanish() {
    let mut world = World::settled(copies(2), 10, 100);
    (0..4).for_each(|worker| world.crash(worker));
    world.run_for(secs(0));
    assert!(world.warns_of("outage brake is on"));
    let unavailable = world.status().unavailable_chunks as usize;
    world.run_for(secs(29));
    assert_eq!(world.take_traffic(), (0, 0));

    world.run_for(secs(3500));
    assert!(unavailable > 0);
    assert_eq!((world.take_traffic(), world.status().away_workers), ((unavailable, 0), 4));
    world.start_all();
    world.settle();
    assert_eq!(world.take_traffic(), (0, unavailable));
}

#[test]
fn fault_11_a_new_address_moves_nothing_and_is_routed_to_at_once() {
    let mut world = World::settled(copies(2), 2, 10);
    world[0].hello.address = "elsewhere:80".into();
    world.start(0);
    world.run_for(secs(0));
    let routes = world.cluster.routes();
    let mut replicas = routes.replicas(routes.table.find("c0").unwrap());
    assert!(replicas.any(|at| routes.fleet.endpoint(at).unwrap().address == "elsewhere:80"));
    world.settle();
    assert_eq!(world.take_traffic(), (0, 0));
}

#[test]
fn fault_21_copies_spread_over_zones_again_when_the_topology_changes() {
    let fleet = ["a", "a", "b", "b"].map(in_zone).to_vec();
    let mut world = World::settled_on(copies(2), fleet, chunks(0..60));
    world.join(in_zone("a"));
    world.settle();
    world[2].hello.zone = "a".into();
    world.start(2);
    world.settle();
    assert_eq!(world[3].disk.len(), 60, "it is all that is left of its zone");
    world.check_outcome();
}

#[test]
fn a_chunk_that_a_failure_kept_out_of_a_zone_gets_there_later() {
    let mut world = World::settled_on(copies(2), ["a", "a", "b"].map(in_zone).to_vec(), vec![]);
    world[2].unfetchable.insert("c0".into());
    world.add(chunks(0..1));
    world.settle();
    assert_eq!(world.replicas("c0"), [0, 1]);
    world[2].unfetchable.clear();
    world.end_epoch();
    world.settle();
    assert!(world.replicas("c0").contains(&2));
}

#[test]
fn a_chunk_with_no_connected_copy_is_repaired_after_one_heartbeat_timeout() {
    let mut world = World::settled(copies(1), 4, 40);
    world.crash(0);
    assert_eq!(world.run_until(|world| world.status().unavailable_chunks == 0), secs(10));
}

#[test]
fn a_return_cancels_the_repairs() {
    let mut world = World::settled(copies(1), 4, 40);
    world.machines.iter_mut().for_each(|machine| machine.download_time = secs(60));
    world.crash(0);
    world.run_for(secs(20));
    world.start(0);
    world.run_for(secs(1));
    assert_eq!(world.take_traffic(), (world[0].disk.len(), world[0].disk.len()));
    assert!(world.status().settled);
}

#[test]
fn a_permanent_leave_hands_every_copy_over_first() {
    let mut world = World::settled(copies(2), 4, 40);
    world.leave(0, true);
    world.settle_while(|world| assert_eq!(world.status().under_replicated_chunks, 0));
    assert_eq!((world[0].farewell.clone(), world.status().away_workers), (Some(Ok(())), 0));
    world.check_outcome();
}

#[test]
fn a_restarting_worker_is_out_of_locate_for_the_drop_delay_and_moves_nothing() {
    let mut world = World::settled(copies(2), 4, 40);
    let held: Vec<_> = world[0].disk.values().cloned().collect();
    world.leave(0, false);
    let waited = world.run_until(|world| {
        assert!(ids(&held).iter().all(|id| !world.replicas(id).contains(&0)));
        world[0].farewell == Some(Ok(()))
    });
    world.start(0);
    world.settle();
    assert_eq!((waited, world.take_traffic()), (secs(30), (0, 0)));
}

#[test]
fn a_leave_is_refused_when_no_other_worker_can_take_the_chunks() {
    let fleet = vec![Hello::default(), room_for(0)];
    let mut world = World::settled_on(copies(1), fleet, chunks(0..3));
    world.leave(0, true);
    world.run_until(|world| world[0].farewell.is_some());
    assert!(matches!(world[0].farewell, Some(Err(Rejection::Irreplaceable { .. }))));
    assert_eq!(world[0].disk.len(), 3);
}

#[test]
fn forgetting_a_worker_repairs_at_once_but_only_if_it_is_away() {
    let mut world = World::settled(copies(2), 4, 40);
    let forget = Command::Forget("w0".into());
    assert_eq!(world.execute(forget.clone()), Err(Rejection::StillConnected("w0".into())));
    world.crash(0);
    world.execute(forget).unwrap();
    world.run_for(secs(1));
    assert_eq!((world.status().replicas, world.status().away_workers), (80, 0));
}

#[test]
fn chunks_that_arrive_with_new_workers_are_spread_over_the_whole_fleet() {
    for is_paused in [true, false] {
        let mut world = World::settled(copies(2), 8, 2000);
        world.execute(if is_paused { Command::Pause } else { Command::Resume }).unwrap();
        let newcomers = [world.join(Hello::default()), world.join(Hello::default())];
        let fresh = chunks(2000..2400);
        world.add(fresh.clone());
        world.run_for(secs(1));
        world.execute(Command::Resume).unwrap();
        world.end_epoch();
        world.settle();
        for worker in newcomers {
            let held = fresh.iter().filter(|it| world[worker].disk.contains_key(&it.id)).count();
            assert!((55..=105).contains(&held), "{held} of 800 copies");
        }
    }
}

#[test]
fn a_chunk_that_is_hot_in_one_zone_gains_its_copies_there_and_a_restart_moves_none() {
    let mut config = copies(2);
    config.policy.replication_factor = 2.5;
    let fleet =
        ["a", "b", "c", "d"].into_iter().flat_map(|zone| vec![super::rig::in_zone(zone); 8]);
    let mut world = World::settled_on(config, fleet.collect(), chunks(0..100));
    let hot = world.cluster.owners.catalog.table().find("c0").unwrap();
    world.read("c0", 70);
    world.cluster.observe_origins(&[(crate::routing::zone_of("c").unwrap(), hot, 70)]);
    world.end_epoch();
    world.settle();
    let replicas = world.replicas("c0");
    let elsewhere = replicas.iter().filter(|&&worker| world[worker].hello.zone != "c").count();
    assert!(replicas.len() >= 5 && elsewhere <= 2, "{replicas:?}");
    world.take_traffic();
    world.restart();
    world.start_all();
    world.settle();
    assert_eq!(world.take_traffic(), (0, 0));
}
