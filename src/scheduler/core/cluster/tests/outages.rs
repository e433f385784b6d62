//! A fleet that comes back after more than `warm_up`.

use std::time::Duration;

use super::rig::{Protocol, World, chunks, copies, secs};
use crate::api::Hello;

/// A little less than what one worker's copies earn.
const QUICKLY: Duration = Duration::from_millis(90);

/// Ten workers with 2,000 copies each, all of which have been cut off for a minute.
fn cut_off(protocol: Protocol) -> World {
    let mut world = World::new(copies(1));
    world.protocol = protocol;
    (0..10).for_each(|_| _ = world.join(Hello::default()));
    world.add(chunks(0..20_000));
    world.settle();
    world.take_traffic();
    (0..10).for_each(|worker| world.cut(worker));
    world.run_for(secs(60));
    world
}

fn start_in_turn(world: &mut World, workers: impl IntoIterator<Item = usize>) {
    for worker in workers {
        world.start(worker);
        world.run_for(QUICKLY);
        world.end_epoch();
    }
}

#[test]
fn nothing_is_planned_while_the_fleet_pours_back_in() {
    for protocol in [Protocol::Minimal, Protocol::Full] {
        let mut world = cut_off(protocol);
        start_in_turn(&mut world, 0..9);
        assert_eq!(world.take_traffic(), (0, 0));
        assert!(world.warns_of("coming back after an outage"));
        world.start(9);
        world.run_for(secs(0));
        assert!(world.cluster.owners.fleet.phase().allows_plans());
        world.settle();
        assert_eq!(world.take_traffic(), (0, 0));
    }
}

#[test]
fn a_worker_that_stays_away_is_replaced_once_the_others_are_in() {
    let mut world = cut_off(Protocol::Full);
    start_in_turn(&mut world, 0..9);
    assert!(world.run_until(|world| world.status().unavailable_chunks == 0) < secs(1));
    assert_eq!(world.take_traffic(), (world[9].disk.len(), 0));
}

#[test]
fn a_worker_that_returns_again_and_again_holds_no_plan_up() {
    let mut world = cut_off(Protocol::Full);
    start_in_turn(&mut world, [0, 1, 0, 0]);
    assert!(world.cluster.owners.fleet.phase().allows_plans());
}
