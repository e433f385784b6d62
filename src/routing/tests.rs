use std::collections::BTreeMap;

use prost::Message;
use rand::prelude::*;

use super::*;
use crate::{
    proto::{Endpoint, Presence, RouteDataset, RouteWorker},
    rendezvous::{Score, hash_id},
    table::{Facts, Listing, WorkerIx},
};

fn worker(slot: u32, presence: Presence) -> RouteWorker {
    let endpoint = Some(Endpoint { worker_id: format!("w{slot}"), ..Default::default() });
    RouteWorker { slot, endpoint, weight: 1.0, presence: presence.into(), ..Default::default() }
}

fn routes(workers: impl IntoIterator<Item = RouteWorker>) -> Routes {
    let workers = workers.into_iter().map(Some).collect();
    let fleet = Arc::new(Fleet::new(workers, vec![RouteDataset::default()]));
    Routes { fleet, ..Routes::default() }
}

fn place(routes: &mut Routes, id: &str, copies: &[(u16, State)]) {
    let table = &mut routes.table;
    let known = table.find(id);
    let chunk = known.unwrap_or_else(|| table.insert(id, Facts::default(), Listing::Catalog));
    let copies = copies.iter().map(|&(slot, state)| ChunkCopy::planned(WorkerIx(slot), state));
    table.set_copies(chunk, &copies.collect::<Vec<_>>());
}

/// The sorted replicas and the fallbacks.
fn peek(routes: &Routes, id: &str) -> (Vec<u16>, Vec<u16>) {
    let (query, mut answer) = (Query::new(None, Some(100), true), Answer::default());
    routes.locate(id, query, &Traffic::default(), &mut StdRng::seed_from_u64(1), &mut answer);
    answer.replicas.sort();
    let slots = |workers: &[WorkerIx]| workers.iter().map(|worker| worker.0).collect();
    (slots(&answer.replicas), slots(&answer.fallbacks))
}

fn first_choices(routes: &Routes, traffic: &Traffic, queries: usize) -> Vec<usize> {
    let (mut rng, mut answer) = (StdRng::seed_from_u64(1), Answer::default());
    let mut chosen = vec![0; routes.fleet.slots()];
    for _ in 0..queries {
        routes.locate("a", Query::default(), traffic, &mut rng, &mut answer);
        chosen[answer.replicas[0].index()] += 1;
    }
    chosen
}

#[test]
fn fallbacks_are_outgoing_then_incoming_then_in_rendezvous_order() {
    let presence = |slot| if slot == 0 { Presence::Away } else { Presence::Serving };
    let mut routes = routes((0..8).map(|slot| worker(slot, presence(slot))));
    let others = [(0, State::Held), (1, State::Fetching), (2, State::Retiring)];
    let mut rest = [4, 5, 6, 7];
    rest.sort_by_key(|slot| Score::new(hash_id(b"a"), hash_id(format!("w{slot}").as_bytes()), 1.0));

    place(&mut routes, "a", &[&others[..], &[(3, State::Held)]].concat());
    assert_eq!(peek(&routes, "a"), (vec![3], [&[2, 1], &rest[..]].concat()));

    place(&mut routes, "a", &others);
    let (replicas, fallbacks) = peek(&routes, "a");
    assert_eq!((&replicas[..], &fallbacks[..3]), (&[][..], &[0, 2, 1][..]));
}

#[test]
fn first_choices_follow_weight_and_avoid_a_busy_worker() {
    let mut workers = [0, 1, 2].map(|slot| worker(slot, Presence::Serving));
    (workers[1].weight, workers[2].utilization) = (2.0, 1.0);
    let mut routes = routes(workers);
    place(&mut routes, "a", &[0, 1, 2].map(|slot| (slot, State::Held)));
    let traffic = Traffic::default();
    let chosen = first_choices(&routes, &traffic, 10_000);
    assert!(chosen[1].abs_diff(2 * chosen[0]) < 100 && chosen[2] < chosen[0] / 2, "{chosen:?}");
    assert_eq!(traffic.take_accesses(), [(ChunkIx(0), 10_000)]);
    assert_eq!(traffic.take_accesses(), []);
}

#[test]
fn a_worker_that_joins_or_returns_gets_its_share_and_no_more() {
    let mut routes = routes((0..4).map(|slot| worker(slot, Presence::Serving)));
    let traffic = Traffic::default();
    place(&mut routes, "a", &[0, 1, 2].map(|slot| (slot, State::Held)));
    first_choices(&routes, &traffic, 10_000);
    place(&mut routes, "a", &[0, 1, 2, 3].map(|slot| (slot, State::Held)));
    let chosen = first_choices(&routes, &traffic, 1000);
    assert!(chosen.iter().all(|count| count.abs_diff(250) <= 20), "{chosen:?}");
}

#[test]
fn queries_that_had_no_choice_are_made_up_for() {
    let mut routes = routes((0..50).map(|slot| worker(slot, Presence::Serving)));
    let traffic = Traffic::default();
    place(&mut routes, "a", &[(0, State::Held)]);
    first_choices(&routes, &traffic, 100);
    place(&mut routes, "a", &[(0, State::Held), (1, State::Held)]);
    assert_eq!(first_choices(&routes, &traffic, 100)[..2], [0, 100]);
}

#[test]
fn counters_stop_at_their_maximum() {
    let traffic = Traffic::default();
    (0..2).for_each(|_| traffic.count(ChunkIx(5_000_000), u64::MAX - 1));
    assert_eq!(traffic.take_accesses(), [(ChunkIx(5_000_000), u64::MAX)]);
}

#[test]
fn a_mirror_follows_snapshots_and_changes() {
    let contents = |routes: &Routes| -> BTreeMap<_, _> {
        let ids = routes.table.catalog().map(|(chunk, _)| routes.table.id(chunk));
        ids.map(|id| (id.to_owned(), peek(routes, id))).collect()
    };
    let mut rng = StdRng::seed_from_u64(1);
    let (mut source, mut sent, mut mirror) = (Routes::default(), None, Mirror::default());
    for round in 0..12 {
        let presences = [Presence::Serving, Presence::Serving, Presence::Away];
        let workers =
            (0..rng.random_range(4..7)).map(|i| worker(i, presences[(i + round) as usize % 3]));
        source.fleet = routes(workers).fleet;
        for _ in 0..rng.random_range(0..900) {
            let id = format!("{:01000}", rng.random_range(0..600));
            match source.table.find(&id) {
                Some(chunk) if rng.random_bool(0.4) => source.table.forget(chunk),
                _ => {
                    let states = [State::Held, State::Retiring, State::Fetching];
                    let copies = [0, 3].map(|slot| (slot, states[rng.random_range(0..3)]));
                    place(&mut source, &id, &copies);
                }
            }
        }
        let changes = match sent.replace(source.clone()).filter(|_| round % 4 != 0) {
            Some(old) => Changes::between(old, source.clone()),
            None => Changes::snapshot(source.clone()),
        };
        let changes = changes.inspect(|message| assert!(message.encoded_len() <= 1 << 20));
        let tables: Vec<_> = changes.filter_map(|message| mirror.apply(message).unwrap()).collect();
        assert_eq!(tables.iter().map(contents).collect::<Vec<_>>(), [contents(&source)]);
    }
}
