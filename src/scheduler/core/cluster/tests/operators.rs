//! Drains, pauses and surges.

use super::rig::{World, copies, secs};
use crate::{
    api::Hello,
    scheduler::core::cluster::{Command, Config},
};

#[test]
fn a_drain_empties_a_worker_and_an_undrain_refills_it() {
    let mut world = World::settled(copies(2), 4, 100);
    let held = world[0].disk.len();
    world.execute(Command::Drain("w0".into())).unwrap();
    world.settle_while(|world| assert_eq!(world.status().under_replicated_chunks, 0));
    assert_eq!((world[0].disk.len(), world.take_traffic()), (0, (held, held)));
    world.execute(Command::Undrain("w0".into())).unwrap();
    world.settle();
    assert!(world[0].disk.len() >= 40, "it has {}", world[0].disk.len());
}

#[test]
fn a_drain_with_nowhere_to_go_keeps_the_copies_and_comes_to_rest() {
    let mut world = World::settled(copies(2), 2, 10);
    world.execute(Command::Drain("w0".into())).unwrap();
    world.settle();
    assert_eq!((world.status().replicas, world.status().pending_drops), (20, 0));
    assert!(world.warns_of("undrain"));
}

#[test]
fn a_pause_holds_back_a_join_and_a_surge_but_not_a_repair() {
    let mut world = World::settled(Config::default(), 4, 100);
    world.execute(Command::Pause).unwrap();
    let newcomer = world.join(Hello::default());
    world.read("c0", 10_000);
    world.end_epoch();
    world.settle();
    assert_eq!(world.take_traffic(), (0, 0));

    world.crash(0);
    world.run_for(secs(301));
    assert_eq!(world.take_traffic(), (world[0].disk.len(), 0));

    world.execute(Command::Resume).unwrap();
    world.settle();
    assert!(world[newcomer].disk.len() >= 45, "it has {}", world[newcomer].disk.len());
}

#[test]
fn a_pause_calls_off_the_moves_under_way_and_a_resume_takes_them_up() {
    let mut world = World::settled(copies(2), 3, 60);
    let newcomer = world.join(Hello::default());
    world[newcomer].download_time = secs(60);
    world.run_for(secs(5));
    world.execute(Command::Pause).unwrap();
    world.settle();
    assert_eq!((world[newcomer].used(), world.status().replicas), (0, 120));
    world.execute(Command::Resume).unwrap();
    world.settle();
    assert!(world[newcomer].disk.len() >= 27, "it has {}", world[newcomer].disk.len());
}

#[test]
fn a_surge_has_copies_within_seconds_and_until_it_stops_and_a_burst_gets_none() {
    for (seconds, expected) in [(3, (8, (6, 6))), (1, (2, (0, 0)))] {
        let mut world = World::settled(Config::default(), 8, 1000);
        for second in 0..5 {
            world.read("c0", if second < seconds { 10_000 } else { 0 });
            (1..1000).for_each(|number| world.read(&format!("c{number}"), 1));
            world.run_for(secs(1));
        }
        let at_once = world.replicas("c0").len();
        world.end_epoch();
        world.settle();
        assert_eq!((at_once, world.take_traffic()), expected);
    }
}
