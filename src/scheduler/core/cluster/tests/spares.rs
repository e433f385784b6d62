//! Workers that keep spares.

use super::rig::{FOREVER, SIZE, World, chunk, chunks, copies, ids, room_for, secs, with_objects};
use crate::{
    api::{Chunk, Hello},
    scheduler::core::cluster::Command,
};

fn keeper(hello: Hello) -> Hello {
    Hello { keeps_spares: true, ..hello }
}

/// `w0` has room for exactly the 20 chunks, and keeps spares of those that have moved to `w1`.
fn after_a_join() -> World {
    let mut world = World::settled_on(copies(1), vec![keeper(room_for(20))], chunks(0..20));
    world.join(room_for(20));
    world.settle();
    assert!(!world[1].disk.is_empty());
    assert!(world[0].spares.iter().eq(world[1].disk.values()));
    world
}

#[test]
fn a_chunk_that_moves_back_is_not_downloaded() {
    let mut world = after_a_join();
    world[0].download_time = FOREVER;
    world.execute(Command::Drain("w1".into())).unwrap();
    world.settle();
    assert_eq!((world[0].disk.len(), world[0].spares.ids().len()), (20, 0));
}

#[test]
fn spares_give_way_to_fetches() {
    let mut world = after_a_join();
    world.add(chunks(20..40));
    world.settle();
    world.check_outcome();
    assert_eq!((world[0].disk.len(), world[0].spares.ids().len()), (20, 0));
}

#[test]
fn a_worker_that_was_away_for_a_removal_discards_its_spare() {
    let mut world = after_a_join();
    let mut spares = world[0].spares.ids();
    world.crash(0);
    world.remove(vec![spares.remove(0)]);
    world.run_for(secs(5));
    world.start(0);
    world.settle();
    assert_eq!(world[0].spares.ids(), spares);
}

#[test]
fn a_spare_with_no_digest_does_not_answer_a_fetch_that_names_one() {
    let catalog = vec![Chunk { sha256: "a".repeat(64), ..chunk("c0", SIZE) }];
    let mut world = World::settled_on(copies(1), vec![], catalog.clone());
    let worker = world.install(keeper(Hello::default()));
    world[worker].store_spare(chunk("c0", SIZE));
    world.start(worker);
    world.settle();
    assert_eq!(world[worker].fetches, ids(&catalog));
    assert_eq!((&world[worker].disk["c0"], world[worker].spares.ids().len()), (&catalog[0], 0));
}

#[test]
fn an_object_that_was_read_through_outlasts_a_reconnect_and_becomes_the_planned_copy() {
    let mut world = World::settled_on(with_objects(copies(1)), vec![keeper(room_for(20))], vec![]);
    world.source.objects.insert("o0".into(), SIZE);
    world.read("o0", 1);
    world.start(0);
    world.settle();
    assert_eq!((world[0].spares.ids(), world.replicas("o0")), (vec!["o0".to_owned()], vec![]));

    world[0].download_time = FOREVER;
    world.read("o0", 1000);
    world.end_epoch();
    world.settle();
    assert_eq!((world[0].spares.ids().len(), world.replicas("o0")), (0, vec![0]));
}

#[test]
fn a_bid_without_a_size_is_kept_when_only_a_drained_worker_can_tell_the_size() {
    let fleet = vec![keeper(Hello::default()), Hello::default()];
    let mut world = World::settled_on(with_objects(copies(1)), fleet, vec![]);
    (world.source.objects, world.jobs_know_sizes) = ([("o0".into(), SIZE)].into(), false);
    world.execute(Command::Drain("w0".into())).unwrap();
    world.settle();
    let offer = world.reserve("job", "o0", "", secs(3600)).unwrap();
    assert!(matches!(offer, crate::api::offer::Kind::Bid(_)), "{offer:?}");
    world.run_for(secs(400));
    assert_eq!(world.replicas("o0"), [1]);
}
