use std::collections::HashSet;

use crate::{
    api::{ChunkView, CopyState, Hello, NewWorkers, PreviewPlanRequest, PreviewPlanResponse},
    scheduler::core::{
        cluster::{
            Command, Config,
            tests::rig::{World, chunks, copies, in_zone, room_for},
        },
        inspect::{self, Position},
        policy::Policy,
    },
};

fn preview(world: &World, request: PreviewPlanRequest) -> Result<PreviewPlanResponse, String> {
    world
        .cluster
        .snapshot(Default::default())
        .preview(request, world.now)
        .map_err(|rejection| rejection.to_string())
}

fn adding(count: u32, kind: NewWorkers) -> PreviewPlanRequest {
    PreviewPlanRequest { add_workers: vec![NewWorkers { count, ..kind }], ..Default::default() }
}

fn why_count(world: &World, id: &str) -> String {
    inspect::explain(&world.cluster.view(), id).unwrap().reasons.join(" ")
}

/// What is said of the workers that were passed over, for any of the first `catalog` chunks.
fn why_passed_over(world: &World, catalog: usize, worker_id: &str) -> Vec<String> {
    let rows = (0..catalog)
        .flat_map(|n| inspect::explain(&world.cluster.view(), &format!("c{n}")).unwrap().workers);
    let passed_over =
        rows.filter(|row| row.copy() == CopyState::None && row.worker_id == worker_id);
    passed_over.map(|row| row.reason).collect()
}

#[test]
fn a_preview_of_a_join_is_close_to_the_join() {
    let fleet = ["a", "a", "a", "a", "b", "b", "b", "b"].map(in_zone).into();
    let mut world = World::settled_on(copies(2), fleet, chunks(0..2000));
    assert_eq!(preview(&world, PreviewPlanRequest::default()).unwrap().fetches, 0);
    let previewed = preview(&world, adding(2, NewWorkers::default())).unwrap();
    let (before, after) = (previewed.before.unwrap(), previewed.after.unwrap());
    assert_eq!((before.workers, after.workers, after.copies), (8, 10, 4000));
    assert!((1.0..1.1).contains(&after.byte_imbalance), "{after:?}");

    world.join(in_zone("a"));
    world.join(in_zone("b"));
    world.settle();
    let fetched = world.take_traffic().0 as u64;
    assert!(fetched.abs_diff(previewed.fetches) < fetched / 10, "{fetched} and {previewed:?}");
}

#[test]
fn a_preview_says_whether_a_full_fleet_would_fit_as_it_turns_out() {
    for room in [20, 50, 60, 70, 100, 300] {
        let mut world = World::settled_on(copies(2), vec![room_for(30); 3], chunks(0..80));
        let Hello { capacity_bytes, .. } = room_for(room);
        let previewed =
            preview(&world, adding(1, NewWorkers { capacity_bytes, ..Default::default() }));
        world.join(room_for(room));
        world.settle();
        let short = world.status().under_replicated_chunks;
        assert_eq!(previewed.as_ref().unwrap().fits, short == 0, "{room}: {short}, {previewed:?}");
    }
}

#[test]
fn a_preview_follows_the_replication_factor_both_ways() {
    let config = Config { policy: Policy::new(1, 2.0), ..Config::default() };
    let world = World::settled(config, 4, 100);
    let at = |factor| {
        let request = PreviewPlanRequest { replication_factor: Some(factor), ..Default::default() };
        preview(&world, request).map(|previewed| (previewed.fetches, previewed.drops))
    };
    assert_eq!((at(3.0), at(1.0)), (Ok((100, 0)), Ok((0, 100))));
    for senseless in [0.5, -1.0, 1e9, f64::NAN] {
        assert!(at(senseless).unwrap_err().starts_with("replication_factor"));
    }
}

#[test]
fn a_senseless_preview_names_what_is_wrong() {
    let world = World::settled(Config { max_workers: 50, ..copies(1) }, 2, 10);
    let weightless = NewWorkers { weight: Some(0.0), ..Default::default() };
    let removing =
        PreviewPlanRequest { remove_worker_ids: vec!["w9".into()], ..Default::default() };
    for (request, named) in [
        (adding(u32::MAX, NewWorkers::default()), "limits.max_workers"),
        (adding(1, weightless), "add_workers[0].weight"),
        (removing, "w9"),
    ] {
        let error = preview(&world, request).unwrap_err();
        assert!(error.contains(named), "{error}");
    }
}

#[test]
fn an_explanation_names_the_replicas_and_every_worker_that_outranks_one() {
    let world = World::settled(copies(3), 10, 200);
    for id in (0..200).map(|n| format!("c{n}")) {
        let rows = inspect::explain(&world.cluster.view(), &id).unwrap().workers;
        assert!(rows.iter().map(|row| row.rank).eq(1..=rows.len() as u32));
        assert_eq!(rows.last().unwrap().copy(), CopyState::Held);
        let held = rows.iter().filter(|row| row.copy() == CopyState::Held);
        let mut held: Vec<usize> = held.map(|row| row.worker_id[1..].parse().unwrap()).collect();
        let mut replicas = world.replicas(&id);
        held.sort_unstable();
        replicas.sort_unstable();
        assert_eq!(held, replicas);
    }
    assert_eq!(inspect::explain(&world.cluster.view(), "unknown"), None);
}

#[test]
fn an_explanation_gives_the_rule_that_a_worker_was_passed_over_for() {
    let fleet = vec![in_zone("a"), in_zone("a"), in_zone("b"), in_zone("b")];
    let world = World::settled_on(copies(2), fleet, chunks(0..40));
    assert!(why_passed_over(&world, 40, "w0").contains(&"its zone has a copy already".into()));

    let fleet = vec![room_for(0), Hello::default(), Hello::default(), Hello::default()];
    let mut world = World::settled_on(copies(1), fleet, chunks(0..40));
    world.execute(Command::Drain("w1".into())).unwrap();
    world.settle();
    for (worker, expected) in [("w0", "its disk is full"), ("w1", "it is drained")] {
        let reasons = why_passed_over(&world, 40, worker);
        assert!(!reasons.is_empty() && reasons.iter().all(|why| why == expected), "{reasons:?}");
    }
}

#[test]
fn an_explanation_says_why_a_count_is_not_what_demand_calls_for() {
    let mut world = World::settled(Config::default(), 6, 100);
    assert!(why_count(&world, "c1").ends_with("It has had no recent access."));
    world.execute(Command::Pause).unwrap();
    world.read("c1", 1000);
    world.end_epoch();
    world.settle();
    let paused = why_count(&world, "c1");
    assert!(paused.contains("calls for 6 copies, as no more workers may hold it"), "{paused}");
    assert!(paused.ends_with("Its count is 2 all the same: movement is paused."), "{paused}");

    world.execute(Command::Resume).unwrap();
    world.end_epoch();
    world.settle();
    assert!(!why_count(&world, "c1").contains("all the same"));

    let alone = World::settled(copies(2), 1, 1);
    assert!(why_count(&alone, "c0").ends_with("no other connected worker may hold it."));
    let full = World::settled_on(copies(2), vec![room_for(1), room_for(0)], chunks(0..1));
    assert!(why_count(&full, "c0").ends_with("1 of its 2 copies: no other worker has room."));
}

#[test]
fn the_hottest_come_in_order_and_once_each_across_pages() {
    let mut world = World::settled(copies(1), 1, 50);
    (0..50).for_each(|n| world.read(&format!("c{n}"), n % 5));
    let (mut start, mut listed) = (Position::default(), Vec::new());
    loop {
        let mut page = inspect::chunks_in(&world.cluster.view(), ChunkView::Hot, "", start, 8);
        let next = (page.len() == 8).then(|| page.remove(7));
        listed.extend(page.iter().map(|at| inspect::chunk_status(&world.cluster.view(), at.chunk)));
        let Some(next) = next else { break };
        start = next;
    }
    assert!(listed.is_sorted_by(|a, b| a.demand_share >= b.demand_share));
    let distinct: HashSet<_> = listed.iter().map(|c| &c.chunk_id).collect();
    assert_eq!((listed.len(), distinct.len()), (40, 40));
    assert_eq!(
        inspect::chunks_in(&world.cluster.view(), ChunkView::Hot, "c4", Position::default(), 99)
            .len(),
        9
    );
}

#[test]
fn imbalance_goes_by_weight() {
    let fleet = vec![Hello::default(), Hello { weight: Some(3.0), ..Hello::default() }];
    let cluster = World::settled_on(copies(1), fleet, Vec::new()).cluster;
    let imbalances = [&[10.0, 30.0][..], &[20.0, 20.0], &[]]
        .map(|loads| inspect::query_imbalance(&cluster.view(), loads));
    assert_eq!(imbalances, [1.0, 2.0, 0.0]);
}

#[test]
fn a_preview_of_too_many_copies_is_refused() {
    let mut world = World::settled(copies(2), 3, 0);
    world.add(chunks(0..2000));
    let request = |count| PreviewPlanRequest {
        replication_factor: Some(1000.0),
        ..adding(count, NewWorkers::default())
    };
    let refusal = preview(&world, request(1000)).unwrap_err();
    assert!(refusal.contains("2000000 copies, and the limit is 1004000"), "{refusal}");
    assert_eq!(preview(&world, request(2)).unwrap().after.unwrap().copies, 5 * 2000);
}

#[test]
fn a_preview_that_nobody_waits_for_plans_nothing_more() {
    let world = World::settled(copies(2), 3, 100);
    let request =
        PreviewPlanRequest { replication_factor: Some(3.0), ..adding(3, NewWorkers::default()) };
    let fetches = [false, true].map(|abandoned| {
        let snapshot = world.cluster.snapshot(std::sync::Arc::new(abandoned.into()));
        snapshot.preview(request.clone(), world.now).unwrap().fetches
    });
    assert!(fetches[0] >= 100 && fetches[1] == 0, "{fetches:?}");
}

#[test]
fn a_hot_chunk_is_not_said_to_want_more_copies_than_there_are_workers() {
    let mut world = World::settled(Config { policy: Policy::new(1, 2.0), ..copies(1) }, 5, 50);
    let target = |world: &World| {
        let view = world.cluster.view();
        inspect::chunk_status(&view, view.catalog.table().find("c0").unwrap()).target_replicas
    };
    for _ in 0..5 {
        world.read("c0", 100_000);
        world.end_epoch();
        world.settle();
    }
    assert_eq!(target(&world), 5);
    world.leave(4, true);
    world.settle();
    assert_eq!((world.replicas("c0").len(), target(&world)), (4, 4));
}
