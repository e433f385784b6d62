//! On-demand objects that change or go at their source.

use super::rig::{Protocol, SIZE, World, chunks, copies, secs, with_objects};
use crate::{
    api::{Hello, id::MAX_ID_BYTES},
    scheduler::core::cluster::Command,
};

/// Three workers that keep spares, and edition 1 of the object `o0`.
fn cache(protocol: Protocol) -> World {
    let mut world = World::new(with_objects(copies(1)));
    world.protocol = protocol;
    world.source.objects.insert("o0".into(), SIZE);
    world.source.rewrite("o0");
    (0..3).for_each(|_| _ = world.join(Hello { keeps_spares: true, ..Hello::default() }));
    world.settle();
    world
}

fn give_each_a_spare(world: &mut World) {
    let object = world.source.object("o0").unwrap();
    world.machines.iter_mut().for_each(|machine| machine.store_spare(object.clone()));
}

fn spares(world: &World) -> Vec<usize> {
    world.machines.iter().map(|machine| machine.spares.ids().len()).collect()
}

fn served(world: &World) -> Vec<&str> {
    world.replicas("o0").into_iter().map(|worker| &*world[worker].disk["o0"].version).collect()
}

#[test]
fn a_purge_reaches_workers_that_are_away_for_long_and_across_restarts() {
    for protocol in [Protocol::Minimal, Protocol::Full] {
        let mut world = cache(protocol);
        give_each_a_spare(&mut world);
        world.crash(0);
        assert_eq!(world.execute(Command::RemoveChunks(vec!["o0".into()])), Ok(1));
        world.run_for(secs(100_000));
        assert_eq!(spares(&world), [1, 0, 0]);
        world.compact_log();
        world.restart();
        world.start_all();
        world.settle();
        assert_eq!(spares(&world), [0, 0, 0]);
    }
}

#[test]
fn a_purge_that_was_confirmed_is_not_repeated() {
    let mut world = cache(Protocol::Full);
    world.remove(vec!["o0".into()]);
    world.settle();
    give_each_a_spare(&mut world);
    world.restart();
    world.start_all();
    world.settle();
    assert_eq!(spares(&world), [1, 1, 1]);
}

#[test]
fn a_purge_drops_planned_copies_at_once_and_those_of_absent_workers_on_their_return() {
    for protocol in [Protocol::Minimal, Protocol::Full] {
        let mut world = cache(protocol);
        (0..2).for_each(|_| world.read("o0", 5000));
        world.settle();
        assert_eq!(served(&world), ["v1"; 3]);
        world.crash(0);
        world.source.rewrite("o0");
        world.remove(vec!["o0".into()]);
        world.run_for(secs(1));
        assert_eq!(served(&world), ["v2"; 2]);
        world.restart();
        world.start_all();
        world.settle();
        assert!(world[0].disk.get("o0").is_none_or(|copy| copy.version == "v2"));
    }
}

#[test]
fn a_size_that_was_on_its_way_during_a_purge_is_asked_for_again() {
    let mut world = cache(Protocol::Full);
    world.machines.iter_mut().for_each(|machine| machine.latency = secs(2));
    (0..2).for_each(|_| world.read("o0", 5000));
    world.run_for(secs(3));
    world.source.rewrite("o0");
    world.remove(vec!["o0".into()]);
    world.settle();
    assert_eq!(served(&world), ["v2"; 3]);
}

#[test]
fn purges_too_many_to_be_named_discard_every_object() {
    let mut world = cache(Protocol::Full);
    give_each_a_spare(&mut world);
    world.crash(0);
    world.remove(vec!["o0".into()]);
    world.remove((0..5000).map(|n| format!("o{n:0width$}", width = MAX_ID_BYTES - 1)).collect());
    let (named, has_unnamed) = world.cluster.owners.catalog.removals().purges_after(0);
    assert!(named.count() < 5000 && has_unnamed);
    world.start(0);
    world.run_for(secs(10));
    assert_eq!((spares(&world), world.cluster.next_deadline()), (vec![0, 0, 0], None));
}

#[test]
fn an_object_keeps_one_version_while_it_has_copies_and_then_follows_its_source() {
    let mut world = cache(Protocol::Full);
    (0..2).for_each(|_| world.read("o0", 5000));
    world.settle();
    world.source.overwrite("o0");
    world.lose(0, "o0");
    world.run_for(secs(10));
    assert_eq!(served(&world), ["v1"; 2]);
    assert!(world.warns_of("take the new with `chunkherd chunks remove`"));
    (1..3).for_each(|worker| world.lose(worker, "o0"));
    world.run_for(secs(60));
    assert_eq!((served(&world), world.status().warnings), (vec!["v2"; 3], vec![]));
}

#[test]
fn an_object_that_does_not_exist_leaves_the_hot_set_and_blames_no_worker() {
    let mut world = cache(Protocol::Full);
    world.add(chunks(0..1));
    world.read("o-missing", 5000);
    world.run_for(secs(10));
    assert_eq!(
        (world.cluster.owners.catalog.objects().len(), world.status().warnings),
        (0, vec![])
    );
    assert!(
        world.cluster.owners.fleet.workers().iter().all(|(_, it)| it.health.failed_fetches() == 0)
    );
}
