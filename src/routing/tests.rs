use std::{collections::BTreeMap, sync::Arc};

use prost::Message;
use rand::prelude::*;

use super::*;
use crate::{
    api::{Endpoint, Presence, RouteDataset, RouteWorker},
    rendezvous::{Score, hash_id},
    routing::table::{ChunkCopy, ChunkIx, Listing, State, WorkerIx},
    scheduler::core::feed::{Changes, Lookup, locate},
};

fn worker(slot: u32, presence: Presence) -> RouteWorker {
    let endpoint = Some(Endpoint { worker_id: format!("w{slot}"), ..Default::default() });
    RouteWorker { slot, endpoint, weight: 1.0, presence: presence.into(), ..Default::default() }
}

fn routes(workers: impl IntoIterator<Item = RouteWorker>) -> Routes {
    let workers = workers.into_iter().map(Some).collect();
    let fleet = Arc::new(RouteFleet::new(workers, vec![RouteDataset::default()]));
    Routes { fleet, ..Routes::default() }
}

fn place(routes: &mut Routes, id: &str, copies: &[(u16, State)]) {
    let table = &mut routes.table;
    let known = table.find(id);
    let chunk = known.unwrap_or_else(|| table.insert(id));
    table.entry_mut(chunk).listing = Listing::Catalog;
    let copies = copies.iter().map(|&(slot, state)| ChunkCopy::planned(WorkerIx(slot), state));
    routes.copies.set(chunk.index(), &copies.collect::<Vec<_>>());
}

/// The sorted replicas and the fallbacks.
fn peek(routes: &Routes, id: &str) -> (Vec<u16>, Vec<u16>) {
    let (query, mut answer) = (Query::new(None, Some(100), true), Answer::default());
    locate(routes, id, query, &Traffic::default(), &mut StdRng::seed_from_u64(1), &mut answer);
    answer.replicas.sort();
    let slots = |workers: &[WorkerIx]| workers.iter().map(|worker| worker.0).collect();
    (slots(&answer.replicas), slots(&answer.fallbacks))
}

fn first_choices(routes: &Routes, traffic: &Traffic, queries: usize) -> Vec<usize> {
    let (mut rng, mut answer) = (StdRng::seed_from_u64(1), Answer::default());
    let mut chosen = vec![0; routes.fleet.slots()];
    for _ in 0..queries {
        locate(routes, "a", Query::default(), traffic, &mut rng, &mut answer);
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
fn a_handicap_of_a_tenth_sways_a_tenth_of_the_routers() {
    let fleet = routes([0, 1].map(|slot| worker(slot, Presence::Serving))).fleet;
    let (handicaps, mut rng) = (Handicaps::from([0.1, 0.0]), StdRng::seed_from_u64(1));
    let mut chosen = [0; 2];
    for _ in 0..10_000 {
        let mut replicas = [0, 1].map(WorkerIx);
        Shuffle::default().choose(
            &fleet,
            &handicaps,
            &mut replicas,
            (1.0, Preference::default()),
            &mut rng,
        );
        chosen[replicas[0].index()] += 1;
    }
    assert!((4350..4650).contains(&chosen[0]), "{chosen:?}");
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
    assert_eq!(traffic.take_accesses().resolve(&routes.table), [(ChunkIx(0), 10_000.into())]);
    assert_eq!(traffic.take_accesses().resolve(&routes.table), []);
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
fn costs_are_evened_out_and_not_counts() {
    let mut routes = routes((0..3).map(|slot| worker(slot, Presence::Serving)));
    place(&mut routes, "large", &[0, 1].map(|slot| (slot, State::Held)));
    place(&mut routes, "small", &[0, 1, 2].map(|slot| (slot, State::Held)));
    let (traffic, mut rng, mut costs) = (Traffic::default(), StdRng::seed_from_u64(1), [0.0; 3]);
    for _ in 0..20_000 {
        let (id, cost) = if rng.random_bool(0.1) { ("large", 10.0) } else { ("small", 1.0) };
        let (query, mut answer) =
            (Query { cost: Some(cost), ..Query::default() }, Answer::default());
        locate(&routes, id, query, &traffic, &mut rng, &mut answer);
        costs[answer.replicas[0].index()] += cost;
    }
    assert!(costs.iter().all(|cost| (cost / costs[0] - 1.0_f64).abs() < 0.01), "{costs:?}");
}

#[test]
fn an_unwell_worker_goes_last_but_for_a_trickle() {
    let mut workers = [0, 1, 2].map(|slot| worker(slot, Presence::Serving));
    workers[0].unwell = true;
    let mut routes = routes(workers);
    place(&mut routes, "a", &[0, 1, 2].map(|slot| (slot, State::Held)));
    let (traffic, mut rng, mut places) = (Traffic::default(), StdRng::seed_from_u64(1), [0; 3]);
    for _ in 0..10_000 {
        let mut answer = Answer::default();
        locate(&routes, "a", Query::default(), &traffic, &mut rng, &mut answer);
        places[answer.replicas.iter().position(|&it| it == WorkerIx(0)).unwrap()] += 1;
    }
    assert!(matches!(places, [50..120, 0, _]), "{places:?}");
}

#[test]
fn a_router_turns_away_from_a_slow_replica_within_a_few_queries_and_comes_back() {
    let fleet = routes([0, 1, 2].map(|slot| worker(slot, Presence::Serving))).fleet;
    let (traffic, mut rng) = (Traffic::default(), StdRng::seed_from_u64(1));
    let mut sent_to_it = |queries, its_seconds| {
        let query = |_: &u32| {
            let mut replicas = [0, 1, 2].map(WorkerIx);
            traffic.shuffle.choose(
                &fleet,
                &Handicaps::default(),
                &mut replicas,
                (1.0, Preference::default()),
                &mut rng,
            );
            let is_it = replicas[0] == WorkerIx(0);
            let mut flight = Flight::start(&traffic, &fleet, replicas[0], None, 1.0);
            flight.answer(&traffic, if is_it { its_seconds } else { 0.01 });
            flight.succeed(&traffic, &fleet, None);
            is_it
        };
        (0..queries).filter(query).count()
    };
    let phases = [(300, 0.01), (60, 1.0), (3000, 1.0), (1000, 0.01), (300, 0.01)];
    let sent = phases.map(|(queries, seconds)| sent_to_it(queries, seconds));
    assert!(matches!(sent, [100, ..=5, 1..=90, _, 98..=102]), "{sent:?}");
}

#[test]
fn a_report_in_which_every_worker_fails_tells_of_none() {
    let (outcomes, well) = (Outcomes::default(), Outcome { successes: 1, ..Outcome::default() });
    outcomes.add_report(&[0, 1].map(|slot| (WorkerIx(slot), Outcome::FAILURE)));
    assert_eq!(outcomes.take(), []);
    let mixed = [(WorkerIx(0), Outcome::FAILURE), (WorkerIx(1), well)];
    (0..1000).for_each(|_| outcomes.add_report(&mixed));
    assert_eq!(outcomes.take().len(), 2 * REPORTS_KEPT);
}

#[test]
fn counters_stop_at_their_maximum() {
    let (routes, traffic) = (Routes::default(), Traffic::default());
    (0..2).for_each(|_| traffic.count(&routes.table, ChunkIx(5_000_000), (u64::MAX - 1).into()));
    assert_eq!(
        traffic.take_accesses().resolve(&routes.table),
        [(ChunkIx(5_000_000), MAX_ACCESSES.into())]
    );
}

#[test]
fn accesses_to_a_chunk_that_has_gone_are_not_credited_to_the_next_at_its_index() {
    let (mut old, traffic, index) = (Routes::default(), Traffic::default(), ChunkIx(0));
    place(&mut old, "removed", &[]);
    let mut new = old.clone();
    new.table.forget(index);
    place(&mut new, "added", &[]);
    assert_eq!(new.table.find("added"), Some(index));

    traffic.count(&old.table, index, 1000.into());
    assert_eq!(traffic.take_accesses().resolve(&new.table), []);
    for (routes, accesses) in [(&old, 1000), (&new, 1), (&old, 1000), (&new, 1)] {
        traffic.count(&routes.table, index, accesses.into());
    }
    assert_eq!(traffic.take_accesses().resolve(&new.table), [(index, 2.into())]);
}

#[test]
fn a_mirror_follows_snapshots_and_changes() {
    let contents = |routes: &Routes| -> BTreeMap<_, _> {
        let ids = routes
            .table
            .entries()
            .filter(|(_, entry)| entry.in_catalog())
            .map(|(chunk, _)| routes.table.id(chunk));
        ids.map(|id| (id.clone(), peek(routes, &id))).collect()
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

fn with_lake(workers: u32) -> Routes {
    let datasets =
        [("", false), ("lake/", true), ("lake/listed/", false)].map(|(prefix, on_demand)| {
            RouteDataset { prefix: prefix.into(), on_demand, ..Default::default() }
        });
    let workers = (0..workers).map(|slot| Some(worker(slot, Presence::Serving))).collect();
    Routes { fleet: Arc::new(RouteFleet::new(workers, datasets.to_vec())), ..Routes::default() }
}

#[test]
fn any_valid_id_of_an_on_demand_dataset_is_found_and_counted() {
    let (mut routes, traffic) = (with_lake(4), Traffic::default());
    let look = |routes: &Routes, id| {
        let rng = &mut StdRng::seed_from_u64(1);
        locate(routes, id, Query::default(), &traffic, rng, &mut Answer::default())
    };
    for id in ["other", "lake/listed/a", "lake/\n"] {
        assert_eq!(look(&routes, id), Lookup::NotInCatalog);
        assert!(!routes.count(id, 1.into(), &traffic));
    }
    assert_eq!(look(&routes, "lake/a"), Lookup::Found);
    assert!(routes.count("lake/a", 4.into(), &traffic));
    assert_eq!(traffic.unlisted.take(), [("lake/a".to_owned(), 5.into())]);

    let mut order = [0, 1, 2, 3];
    order.sort_by_key(|at| {
        Score::new(hash_id(b"lake/a"), hash_id(format!("w{at}").as_bytes()), 1.0)
    });
    assert_eq!(peek(&routes, "lake/a"), (vec![], order.into()));
    routes.warming = true;
    assert_eq!(look(&routes, "lake/a"), Lookup::TooEarly);
}

#[test]
fn a_filter_of_spares_travels_once_and_its_odds_whenever_they_change() {
    let (mut routes, mut mirror) = (with_lake(3), Mirror::default());
    let mut send = |changes: Changes| {
        let messages: Vec<_> = changes.collect();
        assert!(messages.iter().all(|message| message.encoded_len() <= 1 << 20));
        let bytes: usize = messages.iter().map(Message::encoded_len).sum();
        let tables = messages.into_iter().filter_map(|message| mirror.apply(message).unwrap());
        (tables.last().unwrap(), bytes)
    };
    let filter = SpareFilter::of((0..400_000u32).map(|number| hash_id(&number.to_le_bytes())));
    let estimate = |routes: &mut Routes, slot, probability| {
        let (filter, odds) = (filter.clone(), Odds { age_interval: 7, probability });
        Arc::make_mut(&mut routes.spares).set(WorkerIx(slot), SpareEstimate { filter, odds });
    };
    (0..3).for_each(|slot| estimate(&mut routes, slot, 0.9));
    let object = routes.table.insert("lake/hot");
    routes.table.entry_mut(object).listing = Listing::OnDemand;
    let (copy, _) = send(Changes::snapshot(routes.clone()));
    assert!(copy.spares == routes.spares && copy.table.entry(object).is_on_demand());

    let old = routes.clone();
    estimate(&mut routes, 1, 0.5);
    let (copy, bytes) = send(Changes::between(old, routes.clone()));
    assert!(copy.spares == routes.spares && bytes < 20);

    let (copy, _) = send(Changes::between(routes, with_lake(3)));
    assert_eq!(copy.spares.odds(WorkerIx(0), hash_id(&[0; 4])), None);
}

/// The first replica of each chunk, in a batch that is covered or not.
fn firsts(
    routes: &Routes,
    traffic: &Traffic,
    ids: &[String],
    (zone, covers): (&str, bool),
    rng: &mut StdRng,
) -> Vec<u16> {
    let (zone, mut answer) = (zone_of(zone), Answer::default());
    let covered = cover(routes, ids.iter().map(|id| routes.resolve(id)), zone, traffic, rng);
    let first = |(id, first): (&String, Option<_>)| {
        let query = Query {
            preference: Preference { zone, first: first.filter(|_| covers) },
            ..Query::default()
        };
        locate(routes, id, query, traffic, rng, &mut answer);
        answer.replicas[0].0
    };
    ids.iter().zip(covered).map(first).collect()
}

#[test]
fn a_zones_queries_are_even_there_until_its_workers_are_unwell_or_saturated() {
    let shares = |change: fn(&mut RouteWorker)| {
        let mut workers = Vec::from_iter((0..4).map(|slot| worker(slot, Presence::Serving)));
        for worker in &mut workers[..2] {
            worker.endpoint.as_mut().unwrap().zone = "here".into();
            change(worker);
        }
        let mut routes = routes(workers);
        place(&mut routes, "a", &[0, 1, 2, 3].map(|slot| (slot, State::Held)));
        place(&mut routes, "b", &[0, 2].map(|slot| (slot, State::Held)));
        let ids = Vec::from_iter(["a", "a", "b"].repeat(2000).into_iter().map(String::from));
        let chosen = firsts(
            &routes,
            &Traffic::default(),
            &ids,
            ("here", false),
            &mut StdRng::seed_from_u64(1),
        );
        [0, 1].map(|slot| {
            (chosen.iter().filter(|&&it| it == slot).count() as f64 / 60.0).round() as u32
        })
    };
    assert_eq!(shares(|it| it.utilization = 0.7), [50, 50]);
    for change in [
        |it: &mut RouteWorker| it.unwell = true,
        |it: &mut RouteWorker| it.utilization = 1.0,
        |it: &mut RouteWorker| it.slowness = 4.0,
    ] {
        assert!(shares(change).iter().all(|&share| share <= 15), "{:?}", shares(change));
    }
}

#[test]
fn a_cover_needs_half_the_workers_and_keeps_their_load_even() {
    let (mut routes, mut rng) =
        (routes((0..48).map(|slot| worker(slot, Presence::Serving))), StdRng::seed_from_u64(1));
    let ids = Vec::from_iter((0..3000).map(|number| number.to_string()));
    for id in &ids {
        place(
            &mut routes,
            id,
            &Vec::from_iter((0..48).sample(&mut rng, 3).into_iter().map(|it| (it, State::Held))),
        );
    }
    let (traffic, mut loads, mut widths) = (Traffic::default(), [0; 48], 0);
    for _ in 0..400 {
        let batch = &ids[rng.random_range(0..2900)..][..100];
        let chosen = firsts(&routes, &traffic, batch, ("", true), &mut rng);
        chosen.iter().for_each(|&slot| loads[usize::from(slot)] += 1);
        widths += std::collections::BTreeSet::from_iter(chosen).len();
    }
    assert!(
        widths <= 24 * 400 && loads.iter().all(|&load| load <= 400 * 104 / 48),
        "{widths} {loads:?}"
    );
}
