//! Fetches that are slow or hang, and waits that must end.

use super::rig::{FOREVER, Protocol, SIZE, World, chunks, copies, secs, with_objects};
use crate::{
    api::Hello,
    scheduler::core::cluster::{Command, Config},
};

const TIMEOUT: u64 = 60;

fn impatient(config: Config) -> Config {
    Config { fetch_timeout: secs(TIMEOUT), ..config }
}

/// The first worker ranks first for everything, and takes this long for a download.
fn with_slow_favourite(config: Config, protocol: Protocol, seconds: u64) -> World {
    let mut world = World::new(impatient(config));
    world.protocol = protocol;
    for weight in [1.0, 1e-6] {
        world.join(Hello { weight: Some(weight), keeps_spares: true, ..Hello::default() });
    }
    world[0].download_time = secs(seconds);
    world.settle();
    world
}

#[test]
fn downloads_that_make_progress_are_neither_timed_out_nor_doubled() {
    let mut world = with_slow_favourite(copies(1), Protocol::Full, 10 * TIMEOUT);
    world.add(chunks(0..8));
    world.settle_while(|world| assert_eq!(world.status().warnings, [""; 0]));
    assert_eq!((world[0].disk.len(), world.take_traffic()), (8, (8, 0)));
}

#[test]
fn a_silent_download_is_not_cancelled_for_that_alone() {
    let mut world = World::settled(impatient(copies(2)), 2, 0);
    for machine in &mut world.machines {
        (machine.protocol, machine.download_time) = (Protocol::Minimal, secs(10 * TIMEOUT));
    }
    world.add(chunks(0..8));
    world.run_for(secs(TIMEOUT + 1));
    assert!(world.warns_of("Fetches of 8 chunks have made no known progress"));
    world.settle();
    assert_eq!((world.status().replicas, world.take_traffic()), (16, (16, 0)));
}

#[test]
fn a_silent_move_is_left_to_finish_while_the_old_copy_serves() {
    let mut world = World::settled(impatient(copies(1)), 2, 30);
    let newcomer = world.join(Hello::default());
    world[newcomer].download_time = secs(10 * TIMEOUT);
    world.settle();
    let moved = world[newcomer].disk.len();
    assert_eq!((moved > 0, world.take_traffic()), (true, (moved, moved)));
}

#[test]
fn whichever_of_two_tries_finishes_first_stays() {
    for (other_takes, winner) in [(TIMEOUT / 2, 1), (10 * TIMEOUT, 0)] {
        let mut world = with_slow_favourite(copies(1), Protocol::Minimal, 2 * TIMEOUT);
        world[1].download_time = secs(other_takes);
        world.add(chunks(0..1));
        world.settle();
        assert_eq!((world.replicas("c0"), world.take_traffic()), (vec![winner], (2, 1)));
    }
}

#[test]
fn a_hung_fetch_of_a_hot_or_reserved_object_is_made_up_for() {
    for is_reserved in [false, true] {
        let config = with_objects(copies(1));
        let mut world = with_slow_favourite(config, Protocol::Full, FOREVER.as_secs());
        world.source.objects.insert("o0".into(), SIZE);
        match is_reserved {
            true => drop(world.reserve("job", "o0", "", secs(3600)).unwrap()),
            false => world.cluster.observe_on_demand(&[("o0".into(), 20.into())], world.now),
        }
        world.end_epoch();
        assert_eq!(world.run_until(|world| world.replicas("o0") == [1]).as_secs(), TIMEOUT);
        world.settle();
        assert_eq!(world[0].used(), 0);
    }
}

#[test]
fn a_drain_gets_past_a_hung_fetch() {
    let mut world = World::settled(impatient(copies(1)), 3, 30);
    world[1].download_time = FOREVER;
    world.execute(Command::Drain("w0".into())).unwrap();
    world.settle();
    assert!(world[0].disk.is_empty() && !world[1].fetches.is_empty());
}

#[test]
fn what_waits_behind_a_window_of_hung_fetches_goes_elsewhere() {
    let mut world = World::settled(Config { fetch_window: 4, ..copies(1) }, 2, 0);
    world[0].download_time = FOREVER;
    world.add(chunks(0..20));
    let waited = world.run_until(|world| world[1].disk.len() == 20);
    world.settle();
    assert_eq!((waited.as_secs(), world[0].drops.len(), world[0].used()), (15 * 60, 4, 0));
}

#[test]
fn one_error_does_not_send_a_chunk_with_no_copy_behind_routine_ones() {
    let mut world = World::settled(Config { fetch_window: 1, ..copies(1) }, 1, 100);
    world.execute(Command::Drain("w0".into())).unwrap();
    let newcomer = world.join(Hello::default());
    world[newcomer].download_time = secs(1);
    world[newcomer].unfetchable.insert("c100".into());
    world.run_for(secs(5));
    world.add(chunks(100..101));
    world.run_until(|world| world.status().failing_chunks == 1);
    world[newcomer].unfetchable.clear();
    assert_eq!(world.run_until(|world| world.replicas("c100") == [newcomer]), secs(2));
}

#[test]
fn a_fleet_that_is_replaced_under_new_ids_is_no_outage() {
    let mut world = World::settled(copies(2), 4, 100);
    (0..4).for_each(|_| _ = world.join(Hello::default()));
    world.settle();
    (0..4).for_each(|old| world.leave(old, false));
    world.run_until(|world| (0..4).all(|old| !world[old].is_connected()));
    assert!(!world.warns_of("outage"));
    let waited = world.run_until(|world| world.status().under_replicated_chunks == 0);
    assert!(waited <= world.cluster.owners.config.restart_grace, "{waited:?}");
}

#[test]
fn the_outage_brake_lets_go_after_its_grace() {
    let mut world = World::settled(Config { outage_grace: secs(1000), ..copies(2) }, 4, 100);
    (0..2).for_each(|worker| world.crash(worker));
    world.run_for(secs(999));
    assert!(world.warns_of("outage brake") && world.status().under_replicated_chunks > 0);
    world.run_for(secs(2));
    assert_eq!((world.status().under_replicated_chunks, world.status().warnings), (0, vec![]));
}
