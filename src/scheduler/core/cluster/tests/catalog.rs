//! Removed chunks, orphans, and copies that aren't what the catalog says.

use super::rig::{SIZE, World, chunk, chunks, copies, ids, room_for, secs};
use crate::{
    api::Chunk,
    scheduler::core::{
        cluster::{Command, Config, ORPHANS_PER_RECORD, Rejection},
        policy::Policy,
    },
};

fn with_digest(id: &str, digit: &str) -> Chunk {
    Chunk { sha256: digit.repeat(64), ..chunk(id, SIZE) }
}

#[test]
fn fault_06_an_empty_or_partial_catalog_drops_nothing() {
    let mut world = World::settled(copies(2), 3, 30);
    world.lose_store();
    world.start_all();
    world.run_for(secs(100_000));
    assert!(world.warns_of("30 orphans"));
    world.add(chunks(0..10));
    world.run_for(secs(100_000));
    assert_eq!(world.status().orphan_chunks, 20);
    world.add(chunks(0..30));
    world.settle();
    assert_eq!((world.take_traffic(), world.status().replicas), ((0, 0), 60));
}

#[test]
fn fault_06_removing_everything_on_purpose_empties_the_disks() {
    let mut world = World::settled(copies(2), 3, 30);
    world.remove(ids(&chunks(0..30)));
    world.settle();
    assert_eq!((world.take_traffic(), world.cluster.owners.catalog.table().len()), ((0, 60), 0));
}

#[test]
fn fault_25_a_chunk_removed_while_its_holder_is_away_is_dropped_on_its_return() {
    for restarts in [false, true] {
        let mut world = World::settled(copies(3), 3, 5);
        world.crash(0);
        world.remove(vec!["c0".into()]);
        world.run_for(secs(60));
        if restarts {
            world.compact_log();
            world.restart();
            (1..3).for_each(|worker| world.start(worker));
            world.run_for(secs(60));
        }
        world.start(0);
        world.settle();
        assert_eq!(
            (world[0].drops.as_slice(), world.cluster.owners.catalog.table().len()),
            (&["c0".to_owned()][..], 4)
        );
    }
}

#[test]
fn a_few_orphans_are_dropped_after_their_grace() {
    let mut world = World::settled(copies(1), 1, 10);
    world[0].store(chunks(10..12));
    world.start(0);
    world.settle();
    assert!(world.warns_of("2 orphans"));
    world.run_for(secs(3599));
    assert_eq!(world[0].disk.len(), 12);
    world.run_for(secs(60));
    assert_eq!(world[0].disk.len(), 10);
}

#[test]
fn many_orphans_are_dropped_once_an_operator_releases_them() {
    let mut world = World::settled(copies(1), 1, 10);
    world.lose_store();
    world.start(0);
    world.settle();
    assert_eq!(world.execute(Command::ReleaseOrphans), Ok(10));
    world.settle();
    assert!(world[0].disk.is_empty());
}

#[test]
fn a_released_orphan_that_is_added_during_a_warm_up_ends_up_held() {
    let mut world = World::settled(copies(1), 2, 0);
    world[0].store(chunks(0..1));
    world.start(0);
    world.settle();
    assert_eq!(world.execute(Command::ReleaseOrphans), Ok(1));
    world.restart();
    world.start(0);
    world.run_for(secs(1));
    world.add(chunks(0..1));
    world.settle();
    assert_eq!(world.replicas("c0"), [0]);
}

#[test]
fn orphans_give_way_to_minimum_copies_and_to_no_others() {
    let mut world = World::new(Config { policy: Policy::new(1, 2.0), ..Config::default() });
    for first in [100, 200] {
        let worker = world.install(room_for(10));
        world[worker].store(chunks(first..first + 10));
    }
    world.start_all();
    world.add(chunks(0..4));
    world.settle();
    assert_eq!((world.status().replicas, world.status().orphan_chunks), (4, 16));
}

#[test]
fn a_copy_of_another_size_or_digest_is_dropped_and_fetched_again() {
    for misfit in [chunk("c0", SIZE - 1), with_digest("c0", "b")] {
        let mut world = World::settled(copies(2), 2, 0);
        world.add(vec![with_digest("c0", "a")]);
        world.settle();
        world.take_traffic();
        world[0].store(vec![misfit]);
        world.start(0);
        world.run_for(secs(0));
        assert_eq!(world.replicas("c0"), [1]);
        world.settle();
        assert_eq!((world.take_traffic(), &world[0].disk["c0"]), ((1, 1), &with_digest("c0", "a")));
    }
}

#[test]
fn one_bad_chunk_rejects_the_whole_command_and_is_named() {
    let mut world = World::settled(Config { max_chunks: 3, ..copies(1) }, 1, 1);
    for (bad, words) in [
        (chunk("", 1), "chunks[1].id is empty"),
        (chunk("a\nb", 1), "chunks[1].id has a control character"),
        (chunk("huge", u64::MAX), "chunks[1].size_bytes is over"),
        (with_digest("odd", "x"), "chunks[1].sha256 must be"),
        (Chunk { version: "v".repeat(257), ..chunk("long", 1) }, "chunks[1].version must be"),
        (chunk("c0", SIZE + 1), "chunks[1]: \"c0\" exists with another size_bytes"),
        (chunk("good", 2), "chunks[1]: \"good\" exists with another size_bytes"),
    ] {
        let refusal = world.execute(Command::AddChunks(vec![chunk("good", 1), bad])).unwrap_err();
        assert!(refusal.to_string().starts_with(words), "{refusal}");
    }
    let too_many = world.execute(Command::AddChunks(chunks(1..4)));
    assert!(matches!(too_many, Err(Rejection::Limit { setting: "max_chunks", .. })));
    assert_eq!(world.status().chunks, 1);
}

#[test]
fn many_orphans_are_released_in_records_of_bounded_size() {
    let mut world = World::new(copies(1));
    let worker = world.install(Default::default());
    world[worker].store(chunks(0..ORPHANS_PER_RECORD + 5));
    world.start(worker);
    world.settle();
    let released = [(); 3].map(|()| world.execute(Command::ReleaseOrphans).unwrap());
    assert_eq!(released, [ORPHANS_PER_RECORD, 5, 0]);
    world.settle();
    assert!(world[worker].disk.is_empty());
}
