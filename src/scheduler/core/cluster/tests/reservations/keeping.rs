//! What becomes of confirmed objects.

use super::*;
use crate::scheduler::core::cluster::tests::rig::{FAILING, WELL};

#[test]
fn the_earliest_deadline_is_fetched_first() {
    let mut world = World::settled(Config { fetch_window: 1, ..config() }, 1, 0);
    world[0].download_time = secs(1);
    let from = |id, start| Want { start_time: stamp(secs(start)), ..want(id) };
    world.reserve_all(
        "slow",
        vec![from("o4", 400), from("o1", 500), from("o3", 300), from("o0", 90)],
    );
    world.run_for(Duration::from_millis(500));
    world.reserve_all("quick", vec![from("o2", 200), from("o1", 100)]);
    world.settle();
    assert_eq!(world[0].fetches, ["o0", "o1", "o2", "o3", "o4"]);
}

#[test]
fn overlapping_jobs_share_copies_until_the_last_ends() {
    let mut world = alike(3);
    let longer = objects(5..15).into_iter().map(|want| Want { end_time: stamp(2 * HOUR), ..want });
    let (first, second) =
        (world.ask("first", objects(0..10)), world.ask("second", longer.collect()));
    world.confirm("first", &first);
    world.confirm("second", &second);
    world.settle();
    assert_eq!(world.take_traffic(), (15, 0));
    for _ in 0..59 {
        world.end_epoch();
        world.run_for(secs(60));
    }
    assert_eq!(world.take_traffic(), (0, 0));
    world.run_for(secs(120));
    assert_eq!((world.progress(), world.take_traffic()), ([10, 10, 0, 0], (0, 5)));
    world.release("second");
    world.settle();
    assert_eq!((world.reservations(), world.take_traffic()), (vec![], (0, 10)));
    assert_eq!(world.cluster.owners.catalog.table().len(), 0);
}

#[test]
fn asking_again_extends_a_reservation_and_takes_no_more_room() {
    let mut world = fleet([room_for(2)]);
    world.reserve_all("job", objects(0..1));
    world.settle();
    let offers = world.ask("job", vec![Want { end_time: stamp(2 * HOUR), ..want("o0") }]);
    assert!(matches!(offers[..], [Kind::Held(_)]));
    world.run_for(HOUR + secs(600));
    assert_eq!(world.progress(), [1, 1, 0, 0]);
}

#[test]
fn each_zone_that_asks_gets_a_copy_and_any_zone_shares_one() {
    let zones = ["a", "a", "b", "b", "c"];
    let mut world = World::settled_on(config(), zones.map(in_zone).into(), chunks(0..4));
    let ids = ["c0", "c1", "c2", "c3", "o0", "o1"];
    for zone in ["a", "b", ""] {
        world.reserve_all("job", ids.map(|id| Want { zone: zone.into(), ..want(id) }).into());
    }
    world.settle();
    for id in ids {
        let found: Vec<_> = world.replicas(id).into_iter().map(|worker| zones[worker]).collect();
        assert_eq!(found, ["a", "b"], "{id}");
    }
    world.take_traffic();
    world.end_epoch();
    world.settle();
    assert_eq!((world.progress(), world.take_traffic()), ([18, 18, 0, 0], (0, 0)));
    world.release("job");
    world.settle();
    world.check_outcome();
}

#[test]
fn a_reserved_chunk_stays_through_a_rebalance_but_not_its_removal() {
    let mut world = World::settled(config(), 1, 40);
    world.reserve_all("job", (0..10).map(|number| want(&format!("c{number}"))).collect());
    (0..3).for_each(|_| _ = world.join(Hello::default()));
    world.settle();
    assert!(!world[0].drops.is_empty());
    (0..10).for_each(|number| assert_eq!(world.holder(&format!("c{number}")), "w0"));
    world.remove(vec!["c0".into()]);
    world.settle();
    assert_eq!(world.progress(), [9, 9, 0, 0]);
}

#[test]
fn minimum_copies_take_the_room_of_reserved_ones_until_there_is_more() {
    let mut world = fleet([room_for(10)]);
    world.reserve_all("job", objects(0..5));
    world.settle();
    world.add(chunks(0..8));
    world.settle();
    assert_eq!((world.status().unavailable_chunks, world.progress()), (0, [5, 2, 0, 3]));
    world.join(room_for(10));
    world.settle();
    world.end_epoch();
    world.settle();
    assert_eq!(world.progress(), [5, 5, 0, 0]);
}

#[test]
fn a_lost_or_drained_workers_objects_are_placed_again() {
    let mut world = alike(4);
    world.reserve_all("job", objects(0..40));
    world.settle();
    world.take_traffic();
    let lost = world[0].disk.len();
    world.crash(0);
    world.run_for(secs(20));
    assert_eq!((world.progress(), world.take_traffic()), ([40, 40, 0, 0], (lost, 0)));

    world[2].download_time = secs(100);
    world.execute(Command::Drain("w1".into())).unwrap();
    world.run_until(|world| {
        assert_eq!(world.progress(), [40, 40, 0, 0]);
        world[1].disk.is_empty()
    });
}

#[test]
fn a_restart_keeps_every_copy_and_the_end_time() {
    for compacts in [false, true] {
        let mut world = alike(3);
        world.reserve_all("job", objects(0..30));
        world.reserve_all("released", objects(25..35));
        world.release("released");
        world.settle();
        world.take_traffic();
        let before = world.reservations();
        if compacts {
            world.compact_log();
        }
        world.restart();
        let early =
            ReserveRequest { name: "job".into(), wants: objects(0..1), ..Default::default() };
        assert_eq!(world.cluster.negotiate(early, world.now).err(), Some(Rejection::WarmingUp));
        world.start_all();
        world.settle();
        assert_eq!((world.reservations(), world.take_traffic()), (before, (0, 0)));

        world.now += HOUR;
        world.restart();
        assert_eq!(world.reservations(), []);
    }
}

#[test]
fn a_size_that_was_wrong_does_not_come_back_with_a_restart() {
    let mut world = alike(1);
    world.reserve_all("wrong", vec![Want { size_bytes: Some(1), ..want("o0") }]);
    world.release("wrong");
    world.settle();
    world.reserve_all("right", objects(0..1));
    world.settle();
    world.take_traffic();
    world.restart();
    world.start_all();
    world.settle();
    assert_eq!((world.progress(), world.take_traffic()), ([1, 1, 0, 0], (0, 0)));
}

#[test]
fn a_worker_finds_out_a_size_and_the_share_still_holds() {
    let mut world = fleet([Hello { keeps_spares: true, ..room_for(100_000) }]);
    world.source.objects = [("o0".into(), SIZE), ("o1".into(), 60_000 * SIZE)].into();
    let wants = objects(0..3).into_iter().map(|want| Want { size_bytes: None, ..want });
    assert_eq!(bids(&world.reserve_all("job", wants.collect())).len(), 3);
    world.run_for(secs(10));
    assert_eq!((world.progress(), world.take_traffic()), ([3, 1, 1, 1], (1, 0)));

    world.restart();
    world.start_all();
    world.run_for(secs(10));
    assert_eq!((world.progress(), world.take_traffic()), ([3, 1, 1, 1], (0, 0)));
}

#[test]
fn a_failed_fetch_moves_to_another_worker() {
    let mut world = alike(2);
    world[0].unfetchable = objects(0..10).into_iter().map(|want| want.chunk_id).collect();
    world.reserve_all("job", objects(0..10));
    world.run_for(secs(10));
    assert_eq!(world.progress(), [10, 10, 0, 0]);
}

#[test]
fn a_release_cancels_the_fetches_that_are_open() {
    let mut world = alike(1);
    world[0].download_time = FOREVER;
    world.reserve_all("job", objects(0..1000));
    world.run_for(secs(1));
    world.release("job");
    world.settle();
    assert_eq!((world.take_traffic(), world.cluster.owners.catalog.table().len()), ((224, 224), 0));
}

#[test]
fn a_copy_that_outlasts_its_share_of_a_smaller_disk_stays_pinned_after_a_restart() {
    let mut world = fleet([room_for(10)]);
    world.source.objects.insert("o0".into(), SIZE);
    world.reserve("job", "o0", "", HOUR).unwrap();
    world.settle();
    world[0].hello.capacity_bytes = Some(SIZE);
    world.start(0);
    world.join(Hello::default());
    world.settle();
    world.take_traffic();
    world.restart();
    world.start_all();
    world.settle();
    assert_eq!((world.replicas("o0"), world.take_traffic()), (vec![0], (0, 0)));
}

#[test]
fn a_worker_that_fails_queries_keeps_a_reserved_object_that_no_other_can_take() {
    let mut world = fleet(["a", "b", "b", "b"].map(in_zone));
    world.reserve_all("job", vec![Want { zone: "a".into(), ..want("o0") }]);
    world.settle();
    assert_eq!(world.take_traffic(), (1, 0));
    for (outcome, is_well) in [(FAILING, false), (WELL, true)] {
        for _ in 0..2 * world.cluster.owners.config.restart_grace.as_secs() {
            world.report(|worker| if worker == 0 { outcome } else { WELL });
            world.run_for(secs(1));
        }
        assert_eq!(world.warns_of("fails queries"), !is_well);
    }
    assert_eq!((world.progress(), world.take_traffic()), ([1, 1, 0, 0], (0, 0)));
}
