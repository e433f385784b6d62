//! Workers that keep their stream, and are slow, fail queries or fetches, or keep crashing.

use super::rig::{
    FAILING, FOREVER, Protocol, SLOW, WELL, World, chunks, copies, secs, with_objects,
};
use crate::{
    api::{Hello, Report, subscribe_request::Kind},
    routing::Outcome,
    scheduler::core::cluster::Command,
};

/// One router reports each second: `outcome` of the first `affected` workers, and the rest well.
fn report_for(world: &mut World, seconds: u64, affected: usize, outcome: Outcome) {
    for _ in 0..seconds {
        world.report(|worker| if worker < affected { outcome } else { WELL });
        world.run_for(secs(1));
    }
}

/// The IDs of the workers that routers are told to put last.
fn unwell(world: &World) -> Vec<String> {
    let (fleet, workers) = (world.cluster.routes().fleet, world.cluster.owners.fleet.workers());
    let unwell = workers.iter().filter(|&(at, _)| fleet.gauge(at).unwell);
    unwell.map(|(_, worker)| worker.id().to_owned()).collect()
}

fn in_zone(zone: &str) -> Hello {
    Hello { zone: zone.into(), keeps_spares: true, ..Hello::default() }
}

/// `o1` is reserved in zone `a`, where `w0` is the only worker.
fn reserved_on_a_lone_worker() -> World {
    let fleet = ["a", "b", "b", "b", "b", "b"].map(in_zone).into();
    let mut world = World::settled_on(with_objects(copies(1)), fleet, Vec::new());
    world.source.objects.insert("o1".into(), 1);
    world.reserve("job", "o1", "a", secs(100_000)).unwrap();
    world.settle();
    world
}

#[test]
fn a_slow_worker_is_set_aside_and_comes_back_and_no_data_moves() {
    let mut world = World::settled(copies(2), 5, 100);
    report_for(&mut world, 6, 1, SLOW);
    assert!(unwell(&world) == ["w0"] && world.warns_of("\"w0\", which answers much more slowly"));
    for _ in 0..10 {
        report_for(&mut world, 60, 1, SLOW);
        world.end_epoch();
    }
    report_for(&mut world, 5, 0, WELL);
    assert_eq!((unwell(&world), world.status().warnings), (vec![], vec![]));
    world.end_epoch();
    world.settle();
    assert_eq!(world.take_traffic(), (0, 0));
}

#[test]
fn a_worker_whose_queries_cost_more_is_not_slow() {
    let mut world = World::settled(copies(2), 5, 10);
    report_for(&mut world, 10, 1, Outcome { cost: 20.0 * WELL.cost, ..SLOW });
    assert_eq!(unwell(&world), [""; 0]);
}

#[test]
fn an_unwell_worker_gets_only_the_copies_that_no_other_can_take() {
    for (copies_each, expected) in [(2, 0), (3, 50)] {
        let mut world = World::settled(copies(copies_each), 3, 0);
        report_for(&mut world, 6, 1, SLOW);
        world.add(chunks(0..50));
        report_for(&mut world, 6, 1, SLOW);
        assert_eq!((world[0].disk.len(), world.status().under_replicated_chunks), (expected, 0));
    }
}

#[test]
fn a_worker_that_fails_queries_for_the_grace_gets_substitutes_until_it_recovers() {
    let mut world = World::settled(copies(2), 5, 100);
    let (held, grace) = (world[0].disk.len(), world.cluster.owners.config.restart_grace.as_secs());
    report_for(&mut world, grace - 1, 1, FAILING);
    assert!(world.warns_of("\"w0\", which fails queries") && world.take_traffic() == (0, 0));
    report_for(&mut world, 10, 1, FAILING);
    assert_eq!(world.take_traffic(), (held, 0));

    // A lull in the queries is no recovery.
    world.run_for(secs(600));
    assert!(unwell(&world) == ["w0"] && world.take_traffic() == (0, 0));
    report_for(&mut world, 5, 0, WELL);
    world.end_epoch();
    world.settle();
    assert_eq!((world.take_traffic(), world[0].disk.len()), ((0, held), held));
    world.check_outcome();
}

#[test]
fn a_restart_keeps_a_reserved_object_on_a_worker_that_is_found_unwell_during_warm_up() {
    let mut world = reserved_on_a_lone_worker();
    world.restart();
    (0..5).for_each(|worker| world.start(worker));
    report_for(&mut world, 100, 1, FAILING);
    assert_eq!((unwell(&world), world.replicas("o1")), (vec!["w0".into()], vec![0]));
}

#[test]
fn a_reserved_object_stays_on_a_worker_that_comes_back_unwell_if_no_other_can_take_it() {
    let mut world = reserved_on_a_lone_worker();
    for away in [1, 1, 100] {
        world.crash(0);
        world.run_for(secs(away));
        world.start(0);
        world.run_for(secs(1));
    }
    world.run_for(secs(60));
    assert_eq!((unwell(&world), world.replicas("o1")), (vec!["w0".into()], vec![0]));
}

#[test]
fn a_reserved_object_stays_on_a_failing_worker_if_its_successor_goes_before_it_has_it() {
    let mut world = reserved_on_a_lone_worker();
    let grace = world.cluster.owners.config.restart_grace.as_secs();
    report_for(&mut world, grace + 10, 1, FAILING);
    let successor = world.join(in_zone("a"));
    world[successor].download_time = secs(1000);
    world.run_for(secs(5));
    world.crash(successor);
    world.run_for(secs(2 * grace));
    assert_eq!((unwell(&world), world.replicas("o1")), (vec!["w0".into()], vec![0]));
}

#[test]
fn one_routers_bad_link_condemns_no_worker_however_busy_that_router_is() {
    for bad in [Outcome { failures: 1_000_000, ..FAILING }, Outcome { seconds: 1e6, ..SLOW }] {
        let mut world = World::settled(copies(2), 5, 10);
        for _ in 0..20 {
            world.report(|_| WELL);
            report_for(&mut world, 1, 1, bad);
            assert_eq!(unwell(&world), [""; 0]);
        }
    }
}

#[test]
fn no_more_than_the_outage_share_is_set_aside_and_then_nothing_is_replaced() {
    let mut world = World::settled(copies(2), 10, 100);
    report_for(&mut world, 1000, 7, FAILING);
    let most = (world.cluster.owners.config.outage_share * 10.0) as usize;
    assert_eq!((unwell(&world).len(), world.take_traffic()), (most, (0, 0)));
    assert!(world.warns_of("not set aside"));
}

#[test]
fn a_worker_that_keeps_crashing_is_replaced_and_one_that_keeps_announcing_restarts_is_not() {
    for announces in [false, true] {
        let mut world = World::settled(copies(2), 5, 100);
        let held = world[0].disk.len();
        for _ in 0..8 {
            if announces {
                world.leave(0, false);
                world.run_until(|world| !world[0].is_connected());
            }
            world.crash(0);
            world.run_for(secs(90));
            world.start(0);
            world.run_for(secs(10));
        }
        assert_eq!(world.warns_of("\"w0\", which keeps losing its stream"), !announces);
        assert_eq!(world.take_traffic(), (if announces { 0 } else { held }, 0));
        world.run_for(secs(1000));
        assert_eq!((unwell(&world), world.status().warnings), (vec![], vec![]));
    }
}

#[test]
fn failed_fetches_make_a_worker_unwell_only_if_others_complete_them() {
    for (failing, expected) in [(1, &["w0"][..]), (5, &[])] {
        let mut world = World::settled_on(copies(2), vec![Hello::default(); 5], Vec::new());
        for worker in 0..failing {
            // It doesn't say that the fault is the source's.
            world[worker].protocol = Protocol::Minimal;
            world[worker].unfetchable.extend(chunks(0..50).into_iter().map(|chunk| chunk.id));
        }
        world.add(chunks(0..50));
        world.run_for(secs(20));
        assert_eq!(unwell(&world), expected);
    }
}

#[test]
fn one_of_two_workers_can_be_set_aside() {
    let mut world = World::settled(copies(2), 2, 10);
    report_for(&mut world, 6, 1, FAILING);
    assert_eq!(unwell(&world), ["w0"]);
}

#[test]
fn a_worker_that_cannot_write_is_named_and_set_aside_until_it_can() {
    let mut world = World::settled_on(with_objects(copies(1)), vec![in_zone(""); 3], Vec::new());
    for cannot_write in [true, false] {
        world
            .receive(
                0,
                Kind::Report(Report { cannot_write: Some(cannot_write), ..Report::default() }),
            )
            .unwrap();
        world.run_for(secs(2));
        assert_eq!(world.warns_of("\"w0\", which cannot write to its disk"), cannot_write);
        assert_eq!(unwell(&world).len(), usize::from(cannot_write));
    }
}

#[test]
fn imports_wait_only_once_for_a_worker_whose_downloads_hang() {
    let mut world = World::settled(copies(2), 4, 0);
    world[0].download_time = FOREVER;
    world[0].protocol = Protocol::Minimal;
    let waits = [0, 100, 200].map(|first| {
        let batch = chunks(first..first + 100);
        world.add(batch.clone());
        let waited =
            world.run_until(|world| batch.iter().all(|it| world.replicas(&it.id).len() >= 2));
        world.run_for(secs(5));
        world.end_epoch();
        waited >= world.cluster.owners.config.fetch_timeout
    });
    assert_eq!(waits, [true, false, false]);
}

#[test]
fn a_new_worker_under_a_drained_name_is_warned_of() {
    let mut world = World::settled(copies(2), 4, 20);
    world.execute(Command::Drain("w0".into())).unwrap();
    world.settle();
    assert!(!world.warns_of("drained"));
    world.crash(0);
    world.run_for(secs(1000));
    world.start(0);
    world.settle();
    assert!(world.warns_of("drained"));
}
