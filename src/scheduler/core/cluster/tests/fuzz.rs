//! Workers that break the contract.

use std::{collections::BTreeMap, time::Duration};

use prost::Message;
use rand::prelude::*;

use super::rig::{Machine, World, audit, chunk, chunks, copies, for_seeds, with_objects};
use crate::{
    api::{
        Chunk, FetchFailure, Hello, Inventory, Leave, Report, SubscribeRequest,
        subscribe_request::Kind,
    },
    scheduler::core::cluster::{Command, Config, Session},
};

const MESSAGES: usize = 300;

/// Mostly what a worker could say, so that sessions last long enough to get somewhere.
struct Liar(StdRng);

impl Liar {
    fn message(&mut self, is_listing: bool) -> Option<Kind> {
        let kind = match self.0.random_range(0..40) {
            0 => Kind::Hello(self.hello()),
            1 => Kind::Leave(Leave { permanent: self.0.random() }),
            n if (n == 2) != is_listing => Kind::Inventory(self.page(0.5)),
            _ => Kind::Report(Report {
                fetched: self.some(6, Self::id),
                dropped: self.some(2, Self::id),
                lost: self.some(1, Self::id),
                failed: self.some(1, |liar| FetchFailure {
                    chunk_id: liar.id(),
                    reason: "€".repeat(liar.0.random_range(0..200)),
                    ..Default::default()
                }),
                measured: self.some(1, Self::chunk),
                utilization: Some(self.rarely(0.5, &[-1.0, 1e300, f64::NAN, f64::INFINITY])),
                ..Default::default()
            }),
        };
        let mut bytes = SubscribeRequest { kind: Some(kind) }.encode_to_vec();
        if self.0.random_bool(0.05) {
            *bytes.choose_mut(&mut self.0)? = self.0.random();
        }
        SubscribeRequest::decode(bytes.as_slice()).ok()?.kind
    }

    fn page(&mut self, chance_of_last: f64) -> Inventory {
        let chunks = self.some(8, Self::chunk);
        Inventory { chunks, last: self.0.random_bool(chance_of_last), ..Inventory::default() }
    }

    fn hello(&mut self) -> Hello {
        Hello {
            worker_id: format!("w{}", self.0.random_range(0..5)),
            weight: Some(self.rarely(1.0, &[0.0, -1.0, 1e-9, 1e15, f64::MAX, f64::NAN])),
            capacity_bytes: *[None, Some(0), Some(500), Some(u64::MAX)]
                .choose(&mut self.0)
                .unwrap(),
            zone: self.rarely("", &["a", "b", "\0"]).to_owned(),
            keeps_spares: self.0.random(),
            ..Hello::default()
        }
    }

    fn chunk(&mut self) -> Chunk {
        let size_bytes =
            self.rarely(Some(100), &[Some(0), Some(7), Some(1 << 50), Some(u64::MAX), None]);
        let sha256 = self.rarely("", &["a", "b", "x"]).repeat(64);
        Chunk { id: self.id(), size_bytes, sha256, ..Default::default() }
    }

    fn id(&mut self) -> String {
        match self.0.random_range(0..200) {
            0 => "x".repeat(self.0.random_range(0..2) * 2000),
            1..6 => format!("stray{}", self.0.random_range(0..30)),
            6..20 => "o0".to_owned(),
            n => format!("c{}", n % 8),
        }
    }

    fn some<T>(&mut self, most: usize, make: impl Fn(&mut Self) -> T) -> Vec<T> {
        (0..self.0.random_range(0..=most)).map(|_| make(self)).collect()
    }

    fn rarely<T: Copy>(&mut self, usual: T, odd: &[T]) -> T {
        if self.0.random_bool(0.08) { *odd.choose(&mut self.0).unwrap() } else { usual }
    }
}

/// Lets the cluster do all that is due. The workers' word is worth nothing here, so of the
/// checker, only the audit applies.
fn advance(world: &mut World) {
    for _ in 0..100 {
        world.cluster.advance(world.now);
        audit(&world.cluster);
        assert_eq!(world.status().chunks, world.cluster.owners.catalog.listed().count() as u64);
        if world.cluster.next_deadline().is_none_or(|deadline| deadline > world.now) {
            return;
        }
    }
    panic!("time stands still: {:?}", world.status());
}

/// The plans may differ, where a copy was adopted before its worker listed other content for it.
#[test]
fn pages_taken_together_say_the_same_of_disks_as_one_by_one() {
    for_seeds(0..200, |rng| {
        let mut liar = Liar(rng);
        let pages: Vec<_> = (0..16).map(|_| (liar.0.random_range(0..4), liar.page(0.15))).collect();
        let is_restarted = liar.0.random();
        let [together, one_by_one] = [pages.len(), 1].map(|batch| {
            let config = Config { max_inventory: 20, ..copies(2) };
            let mut world = World::settled(with_objects(config), 4, 8);
            if is_restarted {
                world.restart();
            }
            let World { cluster, now, machines, .. } = &mut world;
            let connect = |it: &Machine| cluster.connect(it.hello.clone(), *now).unwrap();
            let sessions: Vec<_> = machines.iter().map(connect).collect();
            let mut refused = BTreeMap::new();
            for pages in pages.chunks(batch) {
                let pages = pages.iter().map(|(worker, page)| (sessions[*worker], page.clone()));
                refused.extend(cluster.receive_pages(pages.collect(), *now));
            }
            audit(cluster);
            let copies = cluster.owners.holdings.copies();
            let by_chunk = cluster.owners.catalog.table().entries().map(|(chunk, _)| {
                let by_worker = sessions.iter().map(|session| copies.get(chunk, session.worker()));
                let by_worker = by_worker.map(|copy| copy.filter(|it| it.state.is_on_disk()));
                (cluster.owners.catalog.content(chunk).to_chunk(""), Vec::from_iter(by_worker))
            });
            let by_disk = copies.accounts().iter().map(|it| (it.used, it.mismatches));
            (refused, Vec::from_iter(by_chunk), Vec::from_iter(by_disk))
        });
        assert_eq!(together, one_by_one);
    });
}

#[test]
fn no_run_of_messages_does_lasting_harm() {
    for_seeds(0..20, |rng| {
        let config = Config { max_workers: 4, max_chunks: 10, max_inventory: 30, ..copies(2) };

        let (mut world, mut liar) = (World::settled(with_objects(config), 0, 8), Liar(rng));
        // With whether each is still listing. Some have ended.
        let mut sessions = Vec::<(Session, bool)>::new();
        for _ in 0..MESSAGES {
            let now = world.now;
            match liar.0.random_range(0..30) {
                0 => drop(world.execute(Command::RemoveChunks(vec![liar.id()]))),
                1..4 => drop(world.execute(Command::AddChunks(vec![chunk(&liar.id(), 100)]))),
                4 => world.read("o0", 100),
                5 => drop(world.end_epoch()),
                6..9 => world.now += Duration::from_millis(1 << liar.0.random_range(0..22)),
                n if n == 9 || sessions.len() < 3 => {
                    sessions.extend(world.cluster.connect(liar.hello(), now).map(|s| (s, true)));
                }
                _ => {
                    let at = liar.0.random_range(0..sessions.len());
                    let (session, is_listing) = &mut sessions[at];
                    let Some(message) = liar.message(*is_listing) else { continue };
                    *is_listing &= !matches!(&message, Kind::Inventory(page) if page.last);
                    let refused = world.cluster.receive(*session, message, now).is_err();
                    let has_ended = world.cluster.owners.fleet.workers().of(*session).is_none();
                    assert!(has_ended || !refused, "a refused session goes on");
                    if has_ended && liar.0.random() {
                        sessions.swap_remove(at);
                    }
                }
            }
            if liar.0.random_bool(0.7) {
                advance(&mut world);
            }
        }

        sessions.into_iter().for_each(|(session, _)| world.cluster.disconnect(session, world.now));
        for _ in 0..5 {
            let worker = world.install(Hello::default());
            drop(world.execute(Command::Forget(format!("w{worker}"))));
        }
        advance(&mut world);
        (0..3).for_each(|worker| world.start(worker));
        world.settle();
        world.check_outcome();
        assert_eq!(world.status().orphan_chunks, 0);
    });
}

#[test]
fn a_bad_message_ends_its_session_names_its_field_and_changes_no_holding() {
    let fetched = |id: &str| Report {
        fetched: vec![id.into()],
        lost: vec!["c0".into()],
        ..Report::default()
    };
    for (message, words) in [
        (Kind::Hello(Hello::default()), "hello may come only once"),
        (
            Kind::Inventory(Inventory { chunks: chunks(0..1), last: true, ..Default::default() }),
            "inventory came after",
        ),
        (Kind::Report(fetched("other")), "report.fetched[0] names an unknown chunk"),
        (Kind::Report(fetched("")), "report.fetched[0] is empty"),
        (
            Kind::Report(Report { utilization: Some(f64::NAN), ..fetched("c0") }),
            "report.utilization",
        ),
    ] {
        let mut world = World::settled(copies(1), 1, 1);
        let refusal = world.receive(0, message).unwrap_err();
        assert!(refusal.to_string().starts_with(words), "{refusal}");
        let status = world.status();
        assert_eq!((status.connected_workers, status.away_workers), (0, 1));
        let (table, worker) = (
            world.cluster.owners.catalog.table(),
            world.cluster.owners.fleet.workers().find("w0").unwrap(),
        );
        assert!(
            world
                .cluster
                .owners
                .holdings
                .copies()
                .get(table.find("c0").unwrap(), worker)
                .unwrap()
                .state
                .is_confirmed()
        );
    }
}
