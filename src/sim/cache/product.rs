//! chunkherd itself: the real cluster, virtual workers, and one router that reads as the gateway
//! does, from a table that it gets over the wire contract.

use std::{collections::BTreeMap, time::Duration};

use prost::Message;
use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{
    Caches, Experiment, Figures,
    machine::Machine,
    workload::{Change, Object, PREFIX, ROUND},
};
use crate::{
    api::{
        Hello, Inventory, ReportAccessesRequest, ReserveRequest, Want, WatchRoutesResponse, offer,
        subscribe_request::Kind,
    },
    routing::{Answer, Mirror, Query, Routes, Traffic, table::WorkerIx},
    scheduler::core::{
        cluster::{Action, Cluster, Command, Config, Session, Time},
        feed::{self, Changes},
        policy::Dataset,
    },
    sim::{Error, setup::Worker},
};

const EPOCH_SECONDS: u64 = 60;
const WANTS_PER_REQUEST: usize = 10_000;

pub struct Product {
    cluster: Cluster,
    now: Time,
    capacity: u64,
    /// By worker number.
    sessions: Vec<Session>,
    running: BTreeMap<Session, Machine>,
    /// The table as the scheduler last sent it, and as the router has it.
    sent: Routes,
    routes: Routes,
    mirror: Mirror,
    traffic: Traffic,
    answer: Answer,
    rng: Xoshiro256PlusPlus,
    figures: Figures,
}

impl Product {
    /// Every setting has its default.
    pub fn new(experiment: &Experiment) -> Self {
        let mut config = Config::default();
        let everything = config.policy.datasets[0].clone();
        config.policy.datasets.push(Dataset {
            prefix: PREFIX.into(),
            on_demand: true,
            ..everything
        });
        Self {
            cluster: Cluster::new(config),
            now: Time::ZERO,
            capacity: experiment.capacity_bytes(),
            sessions: Vec::new(),
            running: BTreeMap::new(),
            sent: Routes::default(),
            routes: Routes::default(),
            mirror: Mirror::default(),
            traffic: Traffic::default(),
            answer: Answer::default(),
            rng: Xoshiro256PlusPlus::seed_from_u64(!experiment.seed),
            figures: Figures::default(),
        }
    }

    fn machine(&mut self, worker: WorkerIx) -> Option<&mut Machine> {
        let number = Worker::number_of(&self.routes.fleet.endpoint(worker)?.worker_id)?;
        self.running.get_mut(&self.sessions[number])
    }

    fn serve(&mut self, id: &str, answer: &Answer) -> bool {
        if answer.replicas.iter().any(|&at| self.machine(at).is_some_and(|m| m.probe(id))) {
            return true;
        }
        for hint in &answer.spares {
            let Some(machine) = self.machine(answer.fallbacks[hint.fallback as usize]) else {
                continue;
            };
            let hit = machine.probe(id);
            self.traffic.probes.count(hint.age_interval, hit);
            self.figures.count_probe(hint.probability.into(), hit);
            if hit {
                return true;
            }
        }
        let hit =
            answer.read_through.iter().find_map(|&at| Some(self.machine(at)?.read_through(id)));
        self.figures.source_bytes += if hit.is_none() { Object::size_of(id) } else { 0 };
        hit == Some(true)
    }

    fn report_accesses(&mut self) {
        let routed = self.traffic.take_accesses().resolve(&self.routes.table).into_iter();
        let routed = routed.map(|(chunk, count)| (self.routes.table.id(chunk), count));
        let counts: Vec<_> = routed.chain(self.traffic.unlisted.take()).collect();
        let probes = self.traffic.probes.take();
        if counts.is_empty() {
            return;
        }
        // It finds the objects that have routes by itself.
        self.cluster.observe_on_demand(&counts, self.now);
        self.cluster.observe_probes(&probes);
        let counts = counts.into_iter().map(|(id, usage)| (id, usage.queries)).collect();
        let request = ReportAccessesRequest { counts, probes, ..Default::default() };
        self.figures.router_messages.count(request.encoded_len());
    }

    fn update_routes(&mut self) -> Result<(), Error> {
        let old = std::mem::replace(&mut self.sent, self.cluster.routes());
        let nothing =
            WatchRoutesResponse { complete: true, epoch: old.epoch, ..Default::default() };
        let changes = match old.fleet.slots() {
            0 => Changes::snapshot(self.sent.clone()),
            _ => Changes::between(old, self.sent.clone()),
        };
        for message in changes.filter(|message| *message != nothing) {
            self.figures.router_messages.count(message.encoded_len());
            if let Some(routes) = self.mirror.apply(message)? {
                self.routes = routes;
            }
        }
        Ok(())
    }
}

impl Caches for Product {
    fn change(&mut self, change: Change) -> Result<(), Error> {
        match change {
            Change::Join(number) => {
                let hello = Hello {
                    worker_id: Worker { number, weight: 1.0 }.id(),
                    capacity_bytes: Some(self.capacity),
                    keeps_spares: true,
                    ..Hello::default()
                };
                self.figures.worker_messages.count(hello.encoded_len());
                let session = self.cluster.connect(hello, self.now)?;
                let inventory = Kind::Inventory(Inventory { last: true, ..Inventory::default() });
                self.figures.worker_messages.count(inventory.encoded_len());
                self.cluster.receive(session, inventory, self.now)?;
                self.sessions.push(session);
                self.running.insert(session, Machine::new(self.capacity));
            }
            Change::Fail(number) => {
                self.cluster.disconnect(self.sessions[number], self.now);
                let failed = self.running.remove(&self.sessions[number]);
                self.figures.source_bytes += failed.map_or(0, |machine| machine.source_bytes);
            }
        }
        Ok(())
    }

    /// The job knows no sizes, and confirms every bid.
    fn announce(&mut self, objects: &[Object]) -> Result<(), Error> {
        let time = |time: Time| Some((std::time::UNIX_EPOCH + time).into());
        let (start_time, end_time) = (time(self.now + ROUND), time(self.now + 2 * ROUND));
        for batch in objects.chunks(WANTS_PER_REQUEST) {
            let want =
                |o: &Object| Want { chunk_id: o.id(), start_time, end_time, ..Want::default() };
            let wants = batch.iter().map(want).collect();
            let request = ReserveRequest { name: "job".into(), wants, ..ReserveRequest::default() };
            let mut deal = self.cluster.negotiate(request, self.now)?;
            for offer in deal.response.offers {
                if let Some(offer::Kind::Bid(bid)) = offer.kind {
                    deal.bids.push(bid.bid_id);
                }
            }
            self.cluster
                .execute(Command::Confirm { name: deal.name, bids: deal.bids }, self.now)?;
        }
        Ok(())
    }

    fn pass_second(&mut self) -> Result<(), Error> {
        self.now += Duration::from_secs(1);
        self.report_accesses();
        for (&session, machine) in &mut self.running {
            for message in machine.work() {
                self.figures.worker_messages.count(message.encoded_len());
                self.cluster.receive(session, message, self.now)?;
            }
        }
        if self.now.as_secs().is_multiple_of(EPOCH_SECONDS) {
            self.cluster.end_epoch(self.now);
        }
        for action in self.cluster.advance(self.now) {
            if let Action::Send(session, delta) = action
                && let Some(machine) = self.running.get_mut(&session)
            {
                self.figures.worker_messages.count(delta.encoded_len());
                machine.accept(delta);
            }
        }
        self.update_routes()
    }

    fn read(&mut self, object: Object) -> bool {
        let (id, mut answer) = (object.id(), std::mem::take(&mut self.answer));
        feed::locate(
            &self.routes,
            &id,
            Query::default(),
            &self.traffic,
            &mut self.rng,
            &mut answer,
        );
        let hit = self.serve(&id, &answer);
        self.answer = answer;
        hit
    }

    fn figures(&self) -> Figures {
        let of_running: u64 = self.running.values().map(|machine| machine.source_bytes).sum();
        Figures { source_bytes: self.figures.source_bytes + of_running, ..self.figures.clone() }
    }
}
