//! A scheduler, its store and its workers, in virtual time.
//!
//! Workers are numbered from zero, and `world[3]` is the machine whose ID is `w3`. What a test
//! does takes effect when it next lets time pass.

use std::{mem, ops, time::Duration};

use rand::{SeedableRng, rngs::StdRng};

use super::{
    Machine, Protocol, Source,
    checker::{Checker, named, number},
    chunks,
    stream::Stream,
};
use crate::{
    api::{
        Chunk, Delta, GetStatusResponse, Hello, Inventory, Leave, RouteDataset, Welcome,
        subscribe_request::Kind,
    },
    routing::{Answer, Outcome, Query, Traffic},
    scheduler::core::{
        cluster::{
            Action, Applied, Cluster, Command, Config, EpochSummary, Recovery, Rejection, Time,
        },
        feed, holdings,
    },
};

/// More steps than this at one moment are a livelock.
const STEPS_PER_MOMENT: usize = 1000;
const PATIENCE: Duration = Duration::from_mins(30);

pub struct World {
    pub cluster: Cluster,
    pub now: Time,
    pub machines: Vec<Machine>,
    pub source: Source,
    /// Of the machines that are installed from now on.
    pub protocol: Protocol,
    pub jobs_know_sizes: bool,
    /// Prints every message.
    pub verbose: bool,
    pub(super) checker: Checker,
    log: Vec<Vec<u8>>,
    checkpoint: Option<Vec<u8>>,
    /// What a restart recalls.
    pub saved_holdings: Vec<Vec<u8>>,
    /// The cluster has had an event since it last advanced.
    changed: bool,
}

/// Setting up.
impl World {
    pub fn new(config: Config) -> Self {
        Self {
            cluster: Cluster::new(config),
            source: Source::default(),
            protocol: Protocol::default(),
            now: Time::ZERO,
            machines: Vec::new(),
            jobs_know_sizes: true,
            verbose: false,
            checker: Checker::default(),
            log: Vec::new(),
            checkpoint: None,
            saved_holdings: Vec::new(),
            changed: true,
        }
    }

    /// Alike workers that hold the first `catalog` [`chunks`].
    pub fn settled(config: Config, workers: usize, catalog: usize) -> Self {
        Self::settled_on(config, vec![Hello::default(); workers], chunks(0..catalog))
    }

    /// It counts fetches and drops from here on.
    pub fn settled_on(config: Config, fleet: Vec<Hello>, catalog: Vec<Chunk>) -> Self {
        let mut world = Self::new(config);
        for hello in fleet {
            world.join(hello);
        }
        world.add(catalog);
        world.settle();
        world.take_traffic();
        world
    }

    /// Adds a machine, and doesn't start it.
    pub fn install(&mut self, hello: Hello) -> usize {
        let (worker, mut machine) = (self.machines.len(), Machine::default());
        machine.hello = Hello { worker_id: format!("w{worker}"), ..hello };
        machine.protocol = self.protocol;
        self.machines.push(machine);
        worker
    }
}

/// What workers do.
impl World {
    pub fn join(&mut self, hello: Hello) -> usize {
        let worker = self.install(hello);
        self.start(worker);
        worker
    }

    /// Opens a stream, which replaces any that the worker has.
    pub fn start(&mut self, worker: usize) {
        let (hello, now) = (self[worker].hello.clone(), self.now);
        let fetching = self[worker].fetching();
        let offer = Hello { fetching: super::ids(&fetching), ..hello.clone() };
        let session = self.cluster.connect(offer, now).unwrap();
        let resumed = self.cluster.resumed_fetches(session);
        let datasets =
            self.cluster.owners.config.policy.datasets.iter().filter(|_| hello.keeps_spares);
        let datasets = datasets.map(|dataset| RouteDataset {
            prefix: dataset.prefix.clone(),
            on_demand: dataset.on_demand && dataset.admits(&hello.labels),
            ..Default::default()
        });
        let welcome = Welcome { datasets: datasets.collect(), resumed, ..Welcome::default() };
        let mut stream = Stream::new(hello);
        for chunk in fetching.iter().filter(|chunk| welcome.resumed.contains(&chunk.id)) {
            stream.sent_fetch(chunk, now);
        }
        self.machines[worker].open(session, welcome, now);
        self.checker.streams.insert(worker, stream);
        self.changed = true;
    }

    pub fn start_all(&mut self) {
        for worker in 0..self.machines.len() {
            if !self[worker].is_connected() {
                self.start(worker);
            }
        }
    }

    pub fn crash(&mut self, worker: usize) {
        self.cut(worker);
        self[worker].cancel_downloads();
    }

    /// Its stream breaks, and its process goes on.
    pub fn cut(&mut self, worker: usize) {
        if let Some(session) = self[worker].session {
            self.cluster.disconnect(session, self.now);
            self.hang_up(worker);
        }
    }

    pub fn leave(&mut self, worker: usize, permanent: bool) {
        self.machines[worker].say(Kind::Leave(Leave { permanent }), self.now);
    }

    pub fn lose(&mut self, worker: usize, id: &str) {
        self.machines[worker].lose(id, self.now);
    }

    /// Hands the scheduler a message at once, true or not.
    pub fn receive(&mut self, worker: usize, message: Kind) -> Result<(), Rejection> {
        let Some(session) = self[worker].session else { return Ok(()) };
        self.trace(format_args!("w{worker} says {message:?}"));
        self.changed = true;
        let outcome = self.cluster.receive(session, message.clone(), self.now);
        match outcome {
            Ok(()) => self.checker.heard(worker, &message, self.now),
            Err(_) => self.hang_up(worker),
        }
        outcome
    }

    fn hang_up(&mut self, worker: usize) {
        self[worker].hang_up();
        self.checker.streams.remove(&worker);
        self.changed = true;
    }
}

/// What operators, routers and the scheduler's host do.
impl World {
    pub fn execute(&mut self, command: Command) -> Result<usize, Rejection> {
        self.apply(command).map(|applied| applied.count)
    }

    pub fn apply(&mut self, command: Command) -> Result<Applied, Rejection> {
        let record = self.cluster.prepare(command.clone())?;
        self.log.push(record.to_bytes());
        let applied = self.cluster.apply(record, self.now);
        self.checker.acknowledged(&command, applied, &self.cluster.owners.config.policy);
        self.changed = true;
        Ok(applied)
    }

    pub fn add(&mut self, chunks: Vec<Chunk>) {
        self.execute(Command::AddChunks(chunks)).unwrap();
    }

    pub fn remove(&mut self, ids: Vec<String>) {
        self.execute(Command::RemoveChunks(ids)).unwrap();
    }

    pub fn read(&mut self, id: &str, times: u64) {
        self.read_through(id);
        let table = self.cluster.owners.catalog.table();
        match table.find(id).filter(|&chunk| table.entry(chunk).is_routed()) {
            Some(chunk) => self.cluster.observe(&[(chunk, times.into())], self.now),
            None => self.cluster.observe_on_demand(&[(id.to_owned(), times.into())], self.now),
        }
        self.changed = true;
    }

    /// One router's report, with the `outcome` of each worker by its number.
    pub fn report(&mut self, outcome: impl Fn(usize) -> Outcome) {
        let workers = self.cluster.owners.fleet.workers();
        let slot = |worker: usize| workers.find(&self[worker].hello.worker_id);
        let all = (0..self.machines.len()).filter_map(|it| Some((slot(it)?, outcome(it))));
        let outcomes: Vec<_> = all.collect();
        self.cluster.observe_outcomes(&outcomes, self.now);
    }

    /// Asks the workers that Locate says should read the object through, until one of them does.
    fn read_through(&mut self, id: &str) {
        let Some(object) = self.source.object(id) else { return };
        let (routes, mut answer) = (self.cluster.routes(), Answer::default());
        let mut rng = StdRng::seed_from_u64(0);
        feed::locate(&routes, id, Query::default(), &Traffic::default(), &mut rng, &mut answer);
        for at in answer.read_through {
            let worker = number(&routes, at);
            if self[worker].read_through(object.clone()) {
                return self.trace(format_args!("w{worker} reads {id} through"));
            }
        }
    }

    pub fn end_epoch(&mut self) -> EpochSummary {
        self.changed = true;
        self.cluster.end_epoch(self.now)
    }

    pub fn save_holdings(&mut self) {
        self.saved_holdings = holdings::checkpoint(self.cluster.routes()).collect();
    }

    pub fn compact_log(&mut self) {
        self.log = self.cluster.compacted_log().collect();
    }

    /// Kills the scheduler and starts it from its store. Every worker is left disconnected.
    pub fn restart(&mut self) {
        (0..self.machines.len()).for_each(|worker| self.hang_up(worker));
        let mut recovery = Recovery::new(Config::clone(&self.cluster.owners.config));
        for record in &self.log {
            recovery.replay(Recovery::decode(record).unwrap()).unwrap();
        }
        self.cluster = recovery.finish(self.checkpoint.as_deref(), self.now).unwrap();
        self.cluster.recall(self.saved_holdings.iter().cloned());
        self.checker.published(&self.cluster, self.now);
    }

    /// Starts the scheduler on an empty data directory.
    pub fn lose_store(&mut self) {
        (self.log, self.checkpoint) = (Vec::new(), None);
        self.checker.catalog.clear();
        self.checker.drained.clear();
        self.restart();
    }
}

/// Time.
impl World {
    pub fn run_for(&mut self, duration: Duration) {
        self.run(duration, |_| false);
    }

    /// Stops at the first step after which `done` holds, and returns how long that took.
    pub fn run_until(&mut self, done: impl FnMut(&Self) -> bool) -> Duration {
        let start = self.now;
        assert!(self.run(PATIENCE, done), "it waited in vain: {:?}", self.status());
        self.now - start
    }

    pub fn settle(&mut self) {
        self.settle_while(|_| {});
    }

    /// Lets `watch` look at every step until nothing is under way.
    pub fn settle_while(&mut self, mut watch: impl FnMut(&Self)) {
        self.run_until(|world| {
            watch(world);
            world.machines.iter().all(|machine| machine.next_event().is_none())
                && world.status().settled
        });
    }

    fn run(&mut self, duration: Duration, mut done: impl FnMut(&Self) -> bool) -> bool {
        let (end, mut steps) = (self.now + duration, 0);
        loop {
            self.step();
            if done(self) {
                return true;
            }
            let events = self.machines.iter().filter_map(Machine::next_event);
            let next = events.chain(self.cluster.next_deadline()).min().unwrap_or(Time::MAX);
            if next > end {
                self.now = end;
                return false;
            }
            steps = if next > self.now { 0 } else { steps + 1 };
            assert!(steps < STEPS_PER_MOMENT, "time stands still: {:?}", self.status());
            self.now = self.now.max(next);
        }
    }

    /// One round, as the server's driver makes it.
    fn step(&mut self) {
        let now = self.now;
        let mut pages = Vec::new();
        for worker in 0..self.machines.len() {
            for message in self.machines[worker].work(&self.source, now) {
                if let Kind::Inventory(page) = message {
                    pages.push((worker, page));
                    continue;
                }
                if pages.iter().any(|(sender, _)| *sender == worker) {
                    self.receive_pages(mem::take(&mut pages));
                }
                self.receive(worker, message).expect("a worker that keeps the contract is refused");
            }
        }
        self.receive_pages(pages);
        let is_due = self.cluster.next_deadline().is_some_and(|deadline| deadline <= now);
        if !self.changed && !is_due {
            return;
        }
        self.cluster.advance(now).into_iter().for_each(|action| self.act(action));
        self.changed = false;
        self.check_no_spare_is_named();
        self.check_bytes();
        self.checker.published(&self.cluster, now);
        self.log.extend(self.cluster.take_unsaved().map(|record| record.to_bytes()));
        if let Some(checkpoint) = self.cluster.take_checkpoint() {
            self.checkpoint = Some(checkpoint.to_bytes());
        }
    }

    fn receive_pages(&mut self, pages: Vec<(usize, Inventory)>) {
        let mut batch = Vec::new();
        for (worker, page) in pages {
            let Some(session) = self[worker].session else { continue };
            self.trace(format_args!("w{worker} says {page:?}"));
            self.checker.heard(worker, &Kind::Inventory(page.clone()), self.now);
            self.changed = true;
            batch.push((session, page));
        }
        let refused = self.cluster.receive_pages(batch, self.now);
        assert!(refused.is_empty(), "workers that keep the contract are refused: {refused:?}");
    }

    fn check_no_spare_is_named(&self) {
        for (worker, machine) in self.machines.iter().enumerate() {
            // An object can be read through again before the loss of its copy is heard of.
            for id in machine.spares.ids().iter().filter(|id| !machine.is_reporting_loss(id)) {
                let is_named = self.replicas(id).contains(&worker);
                assert!(!is_named, "Locate names w{worker}, which has only a spare of {id}");
            }
        }
    }

    /// All replicas of an ID have the same bytes, and none has bytes from before a removal.
    fn check_bytes(&self) {
        let routes = self.cluster.routes();
        for id in self.source.editions.keys() {
            let replicas = named(&routes, id);
            let copies: Vec<_> = replicas.iter().filter_map(|&w| self[w].disk.get(id)).collect();
            let is_right =
                |copy: &&Chunk| copy.sha256 == copies[0].sha256 && !self.source.is_outdated(copy);
            assert!(
                copies.iter().all(is_right),
                "Locate names {replicas:?}, which have {copies:?}"
            );
        }
    }

    fn act(&mut self, action: Action) {
        let (Action::Send(session, _) | Action::Close(session, _)) = action;
        let Some(worker) = self.machines.iter().position(|m| m.session == Some(session)) else {
            return;
        };
        match action {
            Action::Send(_, delta @ Delta { list_buckets: Some(_), .. }) => {
                let buckets = delta.list_buckets.clone().unwrap_or_default().buckets;
                self.trace(format_args!("w{worker} must list {buckets:?}"));
                let page = Inventory {
                    chunks: self[worker].vouched_for(&buckets),
                    ..Inventory::default()
                };
                self.checker.heard(worker, &Kind::Inventory(page), self.now);
                self.machines[worker].send(delta, self.now);
            }
            Action::Send(_, delta) => {
                self.trace(format_args!("w{worker} must {}", orders(&delta)));
                self.checker.sent(worker, &delta, &self.cluster, self.now);
                self.machines[worker].send(delta, self.now);
            }
            Action::Close(_, outcome) => {
                self.trace(format_args!("w{worker} is closed with {outcome:?}"));
                if outcome.is_ok() {
                    self.checker.released(worker);
                }
                self.hang_up(worker);
                self[worker].farewell = Some(outcome);
            }
        }
    }
}

/// Looking.
impl World {
    pub fn status(&self) -> GetStatusResponse {
        self.cluster.status()
    }

    pub fn warns_of(&self, words: &str) -> bool {
        self.status().warnings.iter().any(|warning| warning.contains(words))
    }

    pub fn replicas(&self, id: &str) -> Vec<usize> {
        named(&self.cluster.routes(), id)
    }

    pub fn is_listed(&self, id: &str) -> bool {
        self.checker.catalog.contains_key(id)
    }

    /// How many fetches and drops have reached workers since the last call.
    pub fn take_traffic(&mut self) -> (usize, usize) {
        self.machines.iter_mut().fold((0, 0), |(fetches, drops), machine| {
            (fetches + machine.fetches.drain(..).len(), drops + machine.drops.drain(..).len())
        })
    }

    pub fn trace(&self, line: std::fmt::Arguments) {
        if self.verbose {
            eprintln!("{:>9.3} {line}", self.now.as_secs_f64());
        }
    }
}

/// What a delta asks for, as a transcript shows it.
fn orders(delta: &Delta) -> String {
    let lists = [
        ("fetch", &super::ids(&delta.fetch)),
        ("drop", &delta.drop),
        ("release", &delta.release),
        ("discard", &delta.discard),
        ("measure", &delta.measure),
    ];
    let lists = lists.iter().filter(|(_, ids)| !ids.is_empty());
    let mut orders: Vec<_> = lists.map(|(verb, ids)| format!("{verb} {ids:?}")).collect();
    orders.extend(delta.snapshot_spares.then(|| "snapshot its spares".to_owned()));
    orders.join(", ")
}

impl ops::Index<usize> for World {
    type Output = Machine;

    fn index(&self, worker: usize) -> &Machine {
        &self.machines[worker]
    }
}

impl ops::IndexMut<usize> for World {
    fn index_mut(&mut self, worker: usize) -> &mut Machine {
        &mut self.machines[worker]
    }
}
