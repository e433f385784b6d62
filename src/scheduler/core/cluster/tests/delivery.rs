//! Fetches and drops: their order, their delays and their failures.

use super::rig::{FOREVER, World, chunks, copies, ids, secs};
use crate::{
    api::Hello,
    scheduler::core::cluster::{Command, Config},
};

#[test]
fn fault_01_a_confirmed_copy_exists_when_an_epoch_ends_in_the_middle_of_a_move() {
    let mut world = World::settled(copies(1), 2, 60);
    let newcomer = world.join(Hello::default());
    world.run_until(|world| !world[newcomer].disk.is_empty());
    world.end_epoch();
    world.settle_while(|world| assert_eq!(world.status().unavailable_chunks, 0));
    assert_eq!(world.take_traffic(), (world[newcomer].disk.len(), world[newcomer].disk.len()));
}

#[test]
fn fault_02_the_old_holder_leaves_locate_a_drop_delay_before_its_drop() {
    let mut world = World::settled(copies(1), 1, 10);
    let newcomer = world.join(Hello::default());
    world[newcomer].download_time = secs(5);
    world.run_until(|world| {
        assert_eq!(world.status().unavailable_chunks, 0);
        !world[newcomer].disk.is_empty()
    });
    let moved = world[newcomer].fetches[0].clone();
    let waited = world.run_until(|world| {
        assert_eq!(world.replicas(&moved), [newcomer]);
        !world[0].disk.contains_key(&moved)
    });
    assert_eq!(waited, secs(30));
}

#[test]
fn fault_03_old_holders_serve_while_a_doubled_fleet_downloads_slowly() {
    let mut world = World::settled(copies(2), 3, 60);
    for _ in 0..3 {
        let newcomer = world.join(Hello::default());
        world[newcomer].download_time = secs(600);
    }
    world.run_for(secs(599));
    assert_eq!((world.status().replicas, world.take_traffic().1), (120, 0));
    world.settle_while(|world| assert_eq!(world.status().under_replicated_chunks, 0));
    assert!(world.machines.iter().all(|machine| machine.disk.len() >= 10));
}

#[test]
fn fault_04_a_copy_that_is_retired_twice_waits_the_second_delay_in_full() {
    let mut world = World::settled(copies(1), 2, 20);
    world.execute(Command::Drain("w0".into())).unwrap();
    world.run_for(secs(10));
    world.execute(Command::Undrain("w0".into())).unwrap();
    world.run_for(secs(10));
    let wanted_again = world[0].disk.keys().find(|id| world.replicas(id) == [0]).unwrap().clone();
    world.execute(Command::Drain("w0".into())).unwrap();
    assert_eq!(world.run_until(|world| !world[0].disk.contains_key(&wanted_again)), secs(30));
}

#[test]
fn fault_16_a_slow_newcomer_keeps_all_that_it_fetches() {
    let mut world = World::settled(Config { fetch_window: 4, ..copies(2) }, 4, 100);
    let newcomer = world.join(Hello::default());
    world[newcomer].download_time = secs(100);
    for _ in 0..20 {
        world.run_for(secs(60));
        world.end_epoch();
    }
    world.settle();
    assert_eq!((world[newcomer].drops.len(), world[newcomer].disk.len()), (0, 40));
}

#[test]
fn fault_24_unfetchable_chunks_back_off_and_hold_up_no_good_one() {
    let mut world = World::settled(Config { fetch_window: 4, ..copies(1) }, 2, 0);
    world.machines.iter_mut().for_each(|machine| machine.unfetchable.extend(ids(&chunks(0..20))));
    world.add(chunks(0..50));
    world.run_for(secs(1));
    assert_eq!((world.status().replicas, world.status().failing_chunks), (30, 20));
    assert!(world.warns_of("no such object"));

    world.run_for(secs(600));
    world.take_traffic();
    world.run_for(secs(600));
    assert_eq!(world.take_traffic().0, 2 * 20, "each is tried every five minutes");

    world.machines.iter_mut().for_each(|machine| machine.unfetchable.clear());
    world.settle();
    assert_eq!((world.status().replicas, world.status().failing_chunks), (50, 0));
}

#[test]
fn a_failed_fetch_is_tried_on_another_worker() {
    let mut world = World::settled(copies(1), 2, 0);
    world[0].unfetchable.extend(ids(&chunks(0..20)));
    world.add(chunks(0..20));
    world.settle();
    assert!(!world[0].fetches.is_empty());
    assert_eq!(world[1].disk.len(), 20);
}

#[test]
fn a_chunk_with_no_copy_goes_ahead_of_a_rebalance() {
    let mut world = World::settled(Config { fetch_window: 1, ..copies(2) }, 1, 20);
    let newcomer = world.join(Hello::default());
    world[newcomer].download_time = secs(10);
    world[0].download_time = FOREVER;
    world.run_for(secs(1));
    world.add(chunks(20..22));
    world.run_for(secs(10));
    let next = &world[newcomer].fetches[1];
    assert!(next == "c20" || next == "c21", "{next} went first");
}

#[test]
fn a_lost_copy_is_fetched_again() {
    let mut world = World::settled(copies(2), 2, 5);
    world[0].download_time = secs(5);
    world.lose(0, "c3");
    world.run_for(secs(1));
    assert_eq!(world.replicas("c3"), [1]);
    world.settle();
    assert_eq!((world.replicas("c3"), world.take_traffic()), (vec![0, 1], (1, 0)));
}

#[test]
fn a_first_copy_is_sent_at_once_to_a_worker_whose_window_is_full_of_moves() {
    let mut world = World::settled(copies(1), 1, 2000);
    let newcomer = world.join(Hello::default());
    world[newcomer].download_time = secs(30);
    world.run_for(secs(5));
    let fresh = ids(&chunks(2000..2010));
    world.add(chunks(2000..2010));
    world.run_for(secs(1));
    let is_sent = |id| (0..2).any(|worker| world[worker].fetches.contains(id));
    assert!(fresh.iter().all(is_sent) && world[newcomer].fetches.len() < 500);
}
