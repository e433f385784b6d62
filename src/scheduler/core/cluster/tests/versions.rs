//! One ID, and more than one content: removals, replacements and sources that change.

use super::rig::{Protocol, SIZE, World, chunk, copies, edition, secs};
use crate::{
    api::{Chunk, Hello},
    routing::{Answer, Query, Traffic},
    scheduler::core::cluster::{Applied, Command, Rejection},
};

const PROTOCOLS: [Protocol; 2] = [Protocol::Minimal, Protocol::Full];

fn plain() -> Chunk {
    chunk("c0", SIZE)
}

fn with_digest(number: u8) -> Chunk {
    Chunk { version: String::new(), ..edition("c0", SIZE, number) }
}

fn with_version(number: u8) -> Chunk {
    Chunk { sha256: String::new(), ..edition("c0", SIZE, number) }
}

/// Two workers that hold edition 1 of `c0`, which was added as `first`.
fn holding(protocol: Protocol, first: Chunk) -> World {
    let mut world = World::new(copies(2));
    world.protocol = protocol;
    world.source.rewrite("c0");
    (0..2).for_each(|_| _ = world.join(Hello::default()));
    world.add(vec![first]);
    world.settle();
    world.take_traffic();
    world
}

/// The versions on the disks of the replicas of `c0`.
fn served(world: &World) -> Vec<&str> {
    world.replicas("c0").into_iter().map(|worker| &*world[worker].disk["c0"].version).collect()
}

#[test]
fn a_chunk_that_is_removed_and_added_again_has_its_new_bytes() {
    for protocol in PROTOCOLS {
        let mut world = holding(protocol, plain());
        world.source.rewrite("c0");
        world.remove(vec!["c0".into()]);
        world.add(vec![plain()]);
        world.settle();
        assert_eq!(served(&world), ["v2", "v2"]);
    }
}

#[test]
fn an_old_copy_is_not_served_however_long_its_holder_was_away() {
    for (protocol, away) in PROTOCOLS.into_iter().flat_map(|v| [(v, 1), (v, 100_000)]) {
        let mut world = holding(protocol, plain());
        world.crash(0);
        world.source.rewrite("c0");
        world.remove(vec!["c0".into()]);
        world.run_for(secs(away));
        for adds in [true, false] {
            world.compact_log();
            world.restart();
            if adds {
                world.add(vec![plain()]);
            }
        }
        world.start_all();
        world.settle();
        assert_eq!(served(&world), ["v2", "v2"]);
    }
}

#[test]
fn new_copies_of_an_id_that_came_back_outlast_a_restart() {
    let mut world = holding(Protocol::Minimal, plain());
    world.remove(vec!["c0".into()]);
    world.add(vec![plain()]);
    world.settle();
    assert_eq!(world.take_traffic(), (2, 2));
    for _ in 0..2 {
        world.restart();
        world.start_all();
        world.settle();
        assert_eq!((world.take_traffic(), world.status().replicas), ((0, 0), 2));
        world.compact_log();
    }
}

#[test]
fn a_digest_proves_old_copies_the_same() {
    for protocol in PROTOCOLS {
        let mut world = holding(protocol, with_digest(1));
        world.remove(vec!["c0".into()]);
        world.run_for(secs(20));
        world.add(vec![with_digest(1)]);
        world.settle();
        assert_eq!((world.take_traffic(), world.status().replicas), ((0, 0), 2));
    }
}

#[test]
fn a_version_proves_the_same_a_copy_whose_worker_lists_it() {
    for (protocol, fetches) in [(Protocol::Full, 0), (Protocol::Minimal, 1)] {
        let mut world = holding(protocol, with_version(1));
        world.crash(0);
        world.remove(vec!["c0".into()]);
        world.add(vec![with_version(1)]);
        world.start(0);
        world.settle();
        assert_eq!((world[0].fetches.len(), world.status().replicas), (fetches, 2));
    }
}

#[test]
fn a_digest_that_copies_were_never_checked_against_proves_nothing() {
    let mut world = holding(Protocol::Minimal, plain());
    world.source.overwrite("c0");
    world.add(vec![with_digest(2)]);
    world.remove(vec!["c0".into()]);
    world.add(vec![with_digest(2)]);
    world.settle();
    assert_eq!(served(&world), ["v2", "v2"]);
}

#[test]
fn no_fallback_is_offered_while_it_may_have_the_old_bytes() {
    let fallbacks = |world: &World| {
        let (routes, mut answer) = (world.cluster.routes(), Answer::default());
        let (chunk, rng) = (routes.table.find("c0").unwrap(), &mut rand::rng());
        routes.locate_chunk(chunk, Query::default(), &Traffic::default(), rng, &mut answer);
        answer.fallbacks.len()
    };
    let mut world = holding(Protocol::Minimal, plain());
    world.machines.iter_mut().for_each(|m| (m.latency, m.download_time) = (secs(1), secs(10)));
    world.remove(vec!["c0".into()]);
    world.add(vec![plain()]);
    world.run_for(secs(1));
    assert_eq!(fallbacks(&world), 0);
    world.run_for(secs(2));
    assert_eq!(fallbacks(&world), 2);
}

#[test]
fn a_repair_never_mixes_versions_and_status_names_the_change() {
    for first in [plain(), with_version(1), with_digest(1)] {
        let mut world = holding(Protocol::Full, first);
        world.source.overwrite("c0");
        world.lose(0, "c0");
        world.run_for(secs(60));
        assert_eq!(served(&world), ["v1"]);
        assert!(world.warns_of("The source has changed for 1 chunk, such as \"c0\""));

        let refusal = world.execute(Command::AddChunks(vec![with_version(2)]));
        assert!(matches!(refusal, Err(Rejection::Conflict { field: "version", .. })));
        let applied = world.apply(Command::ReplaceChunks(vec![plain()]));
        assert_eq!(applied, Ok(Applied { replaced: 1, ..Applied::default() }));
        world.settle();
        assert_eq!((served(&world), world.status().warnings), (vec!["v2", "v2"], vec![]));
    }
}

#[test]
fn first_copies_that_differ_are_not_both_served() {
    let mut world = World::new(copies(2));
    world.source.rewrite("c0");
    (0..2).for_each(|_| _ = world.join(Hello::default()));
    world.settle();
    world[1].latency = secs(2);
    world.add(vec![plain()]);
    world.run_for(secs(1));
    world.source.overwrite("c0");
    world.run_for(secs(60));
    assert_eq!((served(&world), world.warns_of("The source has changed")), (vec!["v1"], true));
}

#[test]
fn adding_a_chunk_again_records_what_it_lacked_and_downloads_nothing() {
    let mut world = holding(Protocol::Full, plain());
    for (again, amended) in [(with_digest(1), 1), (with_version(1), 1), (with_digest(1), 0)] {
        let applied = world.apply(Command::ReplaceChunks(vec![again]));
        assert_eq!(applied, Ok(Applied { amended, ..Applied::default() }));
    }
    world.restart();
    world.start_all();
    world.settle();
    let catalog = &world.cluster.owners.catalog;
    assert_eq!(catalog.chunk(catalog.find_listed("c0").unwrap()), edition("c0", SIZE, 1));
    assert_eq!(world.take_traffic(), (0, 0));
}

#[test]
fn a_worker_that_denies_what_another_fetches_is_named_for_a_while() {
    let mut world = World::new(copies(1));
    world.join(Hello::default());
    world[0].unfetchable.insert("c0".into());
    world.join(Hello { weight: Some(1e-6), ..Hello::default() });
    world.add(vec![plain()]);
    world.settle();
    assert!(world.warns_of("reported missing by \"w0\""));
    (0..10).for_each(|_| _ = world.end_epoch());
    assert!(!world.warns_of("reported missing"));
}
