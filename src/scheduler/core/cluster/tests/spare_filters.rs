//! What the scheduler asks of workers that keep spares, and what it makes of their answers.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    api::{
        Chunk, Delta, Hello, Inventory, ProbeCount, Report, ReserveRequest, SpareSnapshot, Want,
        offer, subscribe_request::Kind,
    },
    rendezvous::hash_id,
    routing::{Answer, Query, SpareFilter, Traffic},
    scheduler::core::{
        cluster::{Action, Cluster, Command, Config, Session, Time},
        feed,
        policy::{Dataset, Policy},
    },
};

/// A cluster with one copy of each chunk, and the on-demand dataset `lake/`. Its workers obey at once.
struct Rig {
    cluster: Cluster,
    now: Time,
    /// Everything that each worker has been told, as one delta.
    told: BTreeMap<Session, Delta>,
}

fn chunk(id: &str) -> Chunk {
    Chunk { id: id.into(), size_bytes: Some(1), ..Chunk::default() }
}

impl Rig {
    fn new(chunks: usize) -> Self {
        Self::with_timeout(chunks, Config::default().fetch_timeout)
    }

    fn with_timeout(chunks: usize, fetch_timeout: Duration) -> Self {
        let mut policy = Policy::new(1, 1.0);
        let everything = policy.datasets[0].clone();
        policy.datasets.push(Dataset { prefix: "lake/".into(), on_demand: true, ..everything });
        let mut cluster = Cluster::new(Config { policy, fetch_timeout, ..Config::default() });
        let chunks = (0..chunks).map(|number| chunk(&number.to_string())).collect();
        cluster.execute(Command::AddChunks(chunks), Time::ZERO).unwrap();
        Self { cluster, now: Time::ZERO, told: BTreeMap::new() }
    }

    fn join(&mut self, id: &str, keeps_spares: bool, spares: Vec<Chunk>) -> Session {
        let hello = Hello { worker_id: id.into(), keeps_spares, ..Hello::default() };
        let session = self.cluster.connect(hello, self.now).unwrap();
        self.say(
            session,
            Kind::Inventory(Inventory { spares, last: true, ..Inventory::default() }),
        );
        self.pass(60);
        session
    }

    fn say(&mut self, session: Session, message: Kind) {
        self.cluster.receive(session, message, self.now).unwrap();
    }

    fn pass(&mut self, seconds: u32) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            for action in self.cluster.advance(self.now) {
                let Action::Send(session, delta) = action else { continue };
                let fetched = delta.fetch.iter().map(|chunk| chunk.id.clone()).collect();
                let dropped = [&delta.drop[..], &delta.release].concat();
                self.say(session, Kind::Report(Report { fetched, dropped, ..Report::default() }));
                let told = self.told.entry(session).or_default();
                prost::Message::merge(told, &*prost::Message::encode_to_vec(&delta)).unwrap();
            }
        }
    }

    fn take_told(&mut self, session: Session) -> Delta {
        self.told.remove(&session).unwrap_or_default()
    }

    fn send_snapshot(&mut self, session: Session, id: &str) {
        assert!(self.take_told(session).snapshot_spares);
        let snapshot = SpareFilter::of([hash_id(id.as_bytes())].into_iter());
        self.say(session, Kind::SpareSnapshot(snapshot.to_message()));
        self.pass(1);
    }

    fn locate(&self, id: &str) -> Answer {
        let (mut answer, traffic) = (Answer::default(), Traffic::default());
        feed::locate(
            &self.cluster.routes(),
            id,
            Query::default(),
            &traffic,
            &mut rand::rng(),
            &mut answer,
        );
        answer
    }
}

#[test]
fn a_dropped_chunk_stays_as_a_spare_until_it_leaves_the_catalog() {
    let mut rig = Rig::new(60);
    let (plain, keeper) = (rig.join("plain", false, vec![]), rig.join("keeper", true, vec![]));
    rig.join("third", true, vec![]);
    let (to_plain, to_keeper) = (rig.take_told(plain), rig.take_told(keeper));
    assert!(!to_plain.drop.is_empty() && to_plain.release.is_empty() && !to_plain.snapshot_spares);
    assert!(!to_keeper.release.is_empty() && to_keeper.drop.is_empty());

    let all = (0..60).map(|number| number.to_string()).collect();
    rig.cluster.execute(Command::RemoveChunks(all), rig.now).unwrap();
    rig.pass(60);
    let later = rig.take_told(keeper);
    let sorted = |ids: &[String]| ids.iter().cloned().collect::<std::collections::BTreeSet<_>>();
    assert_eq!(sorted(&later.discard), sorted(&to_keeper.release));
    assert_eq!(later.drop.len() + later.discard.len(), to_keeper.fetch.len());
    assert!(later.release.is_empty() && rig.take_told(plain).discard.is_empty());
}

#[test]
fn an_inventorys_spares_are_discarded_unless_the_catalog_has_them_as_they_are() {
    let mut rig = Rig::new(2);
    let changed = Chunk { size_bytes: Some(2), ..chunk("1") };
    let worker = rig.join("w", true, vec![chunk("0"), changed, chunk("removed")]);
    assert_eq!(rig.take_told(worker).discard, ["1", "removed"]);
    assert_eq!(rig.cluster.status().orphan_chunks, 0);

    rig.cluster.execute(Command::RemoveChunks(vec!["0".into()]), rig.now).unwrap();
    rig.pass(1);
    assert_eq!(rig.take_told(worker).discard, ["0"]);
}

#[test]
fn another_worker_is_asked_for_a_size_that_one_does_not_tell() {
    let mut rig = Rig::with_timeout(0, Duration::from_secs(10));
    let sessions = ["a", "b"].map(|id| rig.join(id, true, vec![]));
    rig.cluster.observe_on_demand(&[("lake/x".into(), 100.into())], Time::ZERO);
    let mut asked_within = |seconds| {
        rig.pass(seconds);
        sessions.map(|session| rig.take_told(session).measure.len())
    };
    let [a, b] = asked_within(9);
    assert_eq!((a + b, asked_within(5)), (1, [b, a]));
}

#[test]
fn a_drained_worker_keeps_nothing_that_it_drops() {
    let mut rig = Rig::new(10);
    let drained = rig.join("drained", true, vec![]);
    rig.cluster.execute(Command::Drain("drained".into()), rig.now).unwrap();
    rig.join("heir", true, vec![]);
    assert_eq!(rig.take_told(drained).drop.len(), 10);
}

#[test]
fn fallbacks_follow_the_odds_until_those_are_not_worth_a_probe() {
    let mut rig = Rig::new(0);
    let sessions = ["a", "b", "c"].map(|id| rig.join(id, true, vec![]));
    let order = rig.locate("lake/x").fallbacks;
    let [second, third] = [1, 2].map(|rank| sessions[order[rank].index()]);
    rig.send_snapshot(second, "lake/x");
    rig.pass(20);
    rig.send_snapshot(third, "lake/x");

    let mut probe_older = |hits, misses| {
        let age_interval =
            rig.locate("lake/x").spares.iter().map(|s| s.age_interval).max().unwrap();
        rig.cluster.observe_probes(&[ProbeCount { age_interval, hits, misses }]);
        rig.pass(1);
        let answer = rig.locate("lake/x");
        assert_eq!(answer.read_through, order);
        (answer.fallbacks, answer.spares.iter().map(|s| s.probability).collect::<Vec<_>>())
    };
    assert_eq!(probe_older(400, 600), (vec![order[2], order[1], order[0]], vec![0.99, 0.4]));
    assert_eq!(probe_older(0, 100_000), (vec![order[2], order[0], order[1]], vec![0.99]));

    rig.cluster.disconnect(third, rig.now);
    rig.pass(1);
    assert!(rig.locate("lake/x").spares.is_empty());
}

#[test]
fn snapshots_come_only_when_asked_for_which_a_join_brings_forward() {
    let mut rig = Rig::new(0);
    let worker = rig.join("w", true, vec![]);
    rig.send_snapshot(worker, "lake/x");
    rig.pass(230);
    assert!(!rig.take_told(worker).snapshot_spares);
    rig.pass(10);
    rig.send_snapshot(worker, "lake/x");
    rig.join("newcomer", true, vec![]);
    rig.send_snapshot(worker, "lake/x");
    let unasked = Kind::SpareSnapshot(SpareSnapshot::default());
    assert!(rig.cluster.receive(worker, unasked, rig.now).is_err());
}

#[test]
fn a_bid_goes_to_the_worker_that_probably_has_a_spare() {
    let mut rig = Rig::new(0);
    let sessions = ["a", "b", "c"].map(|id| rig.join(id, true, vec![]));
    let last = rig.locate("lake/x").fallbacks[2].index();
    rig.send_snapshot(sessions[last], "lake/x");

    let end_time = Some((std::time::UNIX_EPOCH + rig.now * 2).into());
    let wants = vec![Want { chunk_id: "lake/x".into(), end_time, ..Want::default() }];
    let request = ReserveRequest { name: "job".into(), wants, ..ReserveRequest::default() };
    let offer = rig.cluster.negotiate(request, rig.now).unwrap().response.offers.remove(0);
    let Some(offer::Kind::Bid(bid)) = offer.kind else { panic!("{offer:?}") };
    assert_eq!(bid.worker_id, ["a", "b", "c"][last]);
}
