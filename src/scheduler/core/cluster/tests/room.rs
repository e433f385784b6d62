//! Disks that are full, and fleets that are too small.

use super::rig::{SIZE, World, chunk, chunks, copies, in_zone, room_for, secs};
use crate::{
    api::Hello,
    scheduler::core::{
        cluster::{Command, Config},
        policy::Policy,
    },
};

fn lose_for_good(world: &mut World, worker: usize) {
    world.crash(worker);
    world.execute(Command::Forget(format!("w{worker}"))).unwrap();
    world.settle();
}

#[test]
fn fault_20_a_rebalance_on_nearly_full_disks_finishes_or_says_why_not() {
    let mut world = World::settled_on(copies(2), vec![room_for(40); 5], chunks(0..95));
    world.machines.iter_mut().for_each(|machine| machine.download_time = secs(3));
    world.join(room_for(40));
    world.execute(Command::Drain("w0".into())).unwrap();
    world.settle_while(|world| assert_eq!(world.status().under_replicated_chunks, 0));
    assert!(world[0].disk.is_empty());

    world.execute(Command::Drain("w1".into())).unwrap();
    world.settle_while(|world| assert_eq!(world.status().under_replicated_chunks, 0));
    assert!(!world[1].disk.is_empty() && world.warns_of("add capacity"));
    world.check_outcome();
}

#[test]
fn fault_22_planning_ends_in_every_degenerate_case_and_reports_the_shortfall() {
    let empty_chunks = || (0..10).map(|number| chunk(&format!("c{number}"), 0)).collect();
    for (fleet, catalog, replicas, warning) in [
        (vec![], chunks(0..10), 0, Some("No worker is connected")),
        (vec![room_for(0); 3], chunks(0..10), 0, Some("The fleet is too small")),
        (vec![room_for(0); 3], empty_chunks(), 30, None),
        (vec![Hello::default(); 2], chunks(0..10), 20, Some("need 3 copies each")),
        (vec![room_for(10); 3], chunks(0..10), 30, None),
    ] {
        let world = World::settled_on(copies(3), fleet, catalog);
        assert_eq!(world.status().replicas, replicas);
        match warning {
            Some(words) => assert!(world.warns_of(words), "{:?}", world.status()),
            None => assert_eq!(world.status().warnings, [""; 0]),
        }
    }
}

#[test]
fn a_disk_is_filled_by_what_its_copies_take() {
    for (copy_overhead_bytes, copy_overhead_ppm, fit) in
        [(0, 0, 60), (SIZE as u32, 0, 30), (0, 500_000, 40), (u32::MAX, u32::MAX, 0)]
    {
        let hello = Hello { copy_overhead_bytes, copy_overhead_ppm, ..room_for(60) };
        let world = World::settled_on(copies(1), vec![hello], chunks(0..70));
        assert_eq!(world[0].disk.len(), fit);
    }
}

#[test]
fn a_full_worker_that_returns_with_an_overhead_hands_over_what_no_longer_fits() {
    let mut world = World::settled_on(copies(1), vec![room_for(10)], chunks(0..10));
    world.join(Hello { weight: Some(0.001), ..Hello::default() });
    world.settle();
    world[0].hello.copy_overhead_bytes = SIZE as u32;
    world.start(0);
    world.settle();
    assert_eq!((world[0].disk.len(), world[1].disk.len()), (5, 5));
}

#[test]
fn fault_31_a_fleet_that_shrinks_below_the_minimum_holds_what_fits() {
    let mut world = World::settled_on(copies(2), vec![room_for(10); 5], chunks(0..20));
    for (worker, room, unavailable) in [(0, 40, 0), (1, 30, 0), (2, 20, 0), (3, 10, 10)] {
        lose_for_good(&mut world, worker);
        let status = world.status();
        assert_eq!(status.unavailable_chunks, unavailable);
        // The last free place can be on the worker that has the last short chunk.
        assert!(status.replicas >= room - 1, "{status:?}");
        world.check_outcome();
    }
    assert!(world.warns_of("The fleet is too small"));
}

#[test]
fn fault_32_a_popularity_copy_gives_way_to_a_chunk_that_lost_its_last() {
    let config = Config { policy: Policy::new(1, 1.5), ..Config::default() };
    let mut world = World::settled_on(config, vec![room_for(8); 3], chunks(0..16));
    (0..4).for_each(|number| world.read(&format!("c{number}"), 5000));
    world.end_epoch();
    world.settle();
    assert!(world.status().replicas >= 22, "{:?}", world.status());
    lose_for_good(&mut world, 0);
    assert_eq!((world.status().replicas, world.status().unavailable_chunks), (16, 0));
}

#[test]
fn a_fleet_that_is_too_small_comes_to_rest() {
    let world = World::settled_on(copies(2), vec![Hello::default(), room_for(0)], chunks(0..1));
    assert_eq!((world.status().under_replicated_chunks, world.cluster.next_deadline()), (1, None));
}

#[test]
fn a_worker_that_returns_with_a_smaller_disk_hands_the_excess_over() {
    let mut world = World::settled(copies(2), 3, 30);
    world[0].hello.capacity_bytes = Some(5 * SIZE);
    world.start(0);
    world.run_until(|world| world.status().under_replicated_chunks == 0 && world[0].disk.len() > 5);
    world.settle_while(|world| assert_eq!(world.status().under_replicated_chunks, 0));
    assert_eq!(world[0].disk.len(), 5);
}

#[test]
fn no_copy_gives_way_to_one_that_is_larger_than_the_disk() {
    let mut world = World::settled(copies(2), 2, 3);
    world[1].hello.capacity_bytes = Some(3 * SIZE);
    world.start(1);
    world.add(vec![chunk("big", 9 * SIZE)]);
    world.join(room_for(3));
    world.settle();
    let held = world[0].disk.len();
    world.take_traffic();
    world[0].hello.capacity_bytes = Some(3 * SIZE);
    world.start(0);
    world.settle();
    assert!(held > 1, "it has a copy that could give way");
    assert_eq!((world[0].disk.len(), world.take_traffic()), (held, (0, 0)));
}

#[test]
fn capacity_comes_before_the_number_of_copies_but_not_before_the_last() {
    for (workers, kept) in [(2, 4), (1, 10)] {
        let mut world = World::settled(copies(2), workers, 10);
        world[0].hello.capacity_bytes = Some(4 * SIZE);
        world.start(0);
        world.settle();
        assert_eq!((world[0].disk.len(), world.status().unavailable_chunks), (kept, 0));
        assert!(world.warns_of("add capacity"));
    }
}

#[test]
fn a_fetch_waits_for_the_drop_that_makes_its_room() {
    let mut world = World::settled_on(copies(1), vec![room_for(1)], chunks(0..1));
    world[0].latency = secs(2);
    world.remove(vec!["c0".into()]);
    world.add(chunks(1..2));
    // The drop delay, then the drop, its answer and the fetch on the wire.
    assert_eq!(world.run_until(|world| world[0].disk.contains_key("c1")), secs(30 + 3 * 2));
}

#[test]
fn a_reserved_copy_on_an_overfull_disk_lets_planning_come_to_rest() {
    for reserved in chunks(0..10) {
        let mut world = World::settled(copies(1), 1, 10);
        world.reserve("job", &reserved.id, "", secs(3600)).unwrap();
        world[0].hello.capacity_bytes = Some(4 * SIZE);
        world.start(0);
        world.settle();
        assert!(world.warns_of("More is held than the capacity allows"));
    }
}

#[test]
fn a_zone_that_was_doubled_for_lack_of_room_is_spread_once_there_is_some() {
    let fleet = vec![in_zone("a"), in_zone("a"), Hello { zone: "b".into(), ..room_for(1) }];
    let mut world = World::settled_on(copies(2), fleet, chunks(0..1));
    world.add(chunks(1..2));
    world.settle();
    assert_eq!(world.replicas("c1"), [0, 1]);
    world.remove(vec!["c0".into()]);
    world.settle();
    assert!(world.replicas("c1").contains(&2));
}

#[test]
fn an_empty_chunk_that_an_overfull_worker_lacks_does_not_keep_it_from_settling() {
    let catalog = [chunks(0..3), vec![chunk("empty", 0)]].concat();
    let mut world = World::settled_on(copies(1), vec![room_for(3)], catalog);
    world[0].disk.remove("empty");
    world[0].hello.capacity_bytes = Some(SIZE);
    world.start(0);
    world.settle();
    assert!(world.warns_of("More is held than the capacity allows"));
}

#[test]
fn an_orphan_that_was_giving_way_stays_if_its_worker_returns_with_more_room() {
    let mut world = World::settled_on(copies(1), vec![room_for(1)], Vec::new());
    world[0].store(chunks(1..2));
    world.start(0);
    world.add(chunks(0..1));
    world.run_for(secs(5));
    world[0].hello.capacity_bytes = None;
    world.start(0);
    world.settle();
    assert_eq!(world[0].disk.len(), 2);
}
