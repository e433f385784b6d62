//! Routers that share the queries among them, and the workers' queues that these wait in.
//!
//! Each router sees only its own queries. Only a scheduler can tell it of the others'.

mod queues;
mod rival;

use std::{collections::BTreeMap, mem};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};
use rand_distr::StandardNormal;

use self::{queues::Queues, rival::Rival};
use super::{
    setup::{Rule, Setup},
    strategy::{Activity, Change},
};
use crate::{
    routing::{Flight, Handicaps, Outcome, RouteFleet, Traffic, table::WorkerIx},
    scheduler::core::feed::Scoreboard,
};

/// The standard deviation of the logarithm of a query's work, about what its cost predicts.
const WORK_SPREAD: f64 = 0.5;
/// A router gives up on a failing worker after this many times the mean query's work.
const TIMEOUT: f64 = 20.0;

/// How long queries keep a worker of weight one busy, in seconds. Zero stands for routers that never
/// learn how their queries went.
#[derive(Clone, Copy, Default)]
pub struct Pace {
    pub per_cost: f64,
    pub per_query: f64,
}

/// The workers as routers know them, and by slot their numbers.
#[derive(Clone, Copy)]
pub struct Known<'a> {
    pub fleet: &'a RouteFleet,
    pub numbers: &'a [usize],
}

pub struct Routers {
    rule: Rule,
    pace: Pace,
    ewma_decay: f64,
    routers: Vec<Router>,
    /// The scheduler's own, for routers that call Locate.
    central: Box<Traffic>,
    queues: Queues,
    now: f64,
    /// By the bits of the time at which each ends, and a serial number.
    open: BTreeMap<(u64, u64), Open>,
    sent: u64,
    scoreboard: Scoreboard,
    /// Reports and routes take time to travel, so these are the handicaps of the report before.
    handicaps: Handicaps,
    replicas: Vec<WorkerIx>,
    /// Arrivals and work have their own dice, so that every strategy meets the same.
    traffic_dice: Xoshiro256PlusPlus,
    choice_dice: Xoshiro256PlusPlus,
}

enum Router {
    Ours(Box<Traffic>),
    Rival(Rival),
}

/// A query that hasn't ended yet.
struct Open {
    router: usize,
    worker: WorkerIx,
    flight: Option<Flight>,
    seconds: f64,
    succeeds: bool,
}

impl Routers {
    pub fn new(setup: &Setup, rule: Rule, pace: Pace) -> Self {
        let router = |_| match rule {
            Rule::LoadAware | Rule::Locate => Router::Ours(Box::default()),
            _ => Router::Rival(Rival::default()),
        };
        let (queues, now, open, sent, scoreboard, handicaps, replicas) = Default::default();
        Self {
            rule,
            pace,
            ewma_decay: setup.ewma_decay * pace.per_query,
            routers: (0..setup.routers).map(router).collect(),
            central: Box::default(),
            queues,
            now,
            open,
            sent,
            scoreboard,
            handicaps,
            replicas,
            // Not the workload's seed, or these would be correlated with the chunks asked for.
            traffic_dice: Xoshiro256PlusPlus::seed_from_u64(setup.seed ^ (1 << 63)),
            choice_dice: Xoshiro256PlusPlus::seed_from_u64(!setup.seed),
        }
    }

    pub fn change(&mut self, change: &Change) {
        match *change {
            Change::Join(worker) => self.queues.join(worker),
            Change::SlowDown(number, times) => self.queues.slow_down(number, times),
            Change::FailQueries(number) => self.queues.start_failing(number),
            Change::Add(_) | Change::Leave(_) | Change::Fail(_) => {}
        }
    }

    /// Goes on to the first of `left` queries that come at random times before `end`, and returns its time.
    pub fn next_arrival(&mut self, known: Known, left: usize, end: f64) -> f64 {
        let part = 1.0 - self.traffic_dice.random::<f64>().powf(1.0 / left as f64);
        self.run_until(known, self.now + part * (end - self.now));
        self.now
    }

    /// Has the router that the query happens to reach try `replicas` in turn. Returns the number of
    /// the worker that serves it.
    pub fn send(
        &mut self,
        known: Known,
        replicas: impl Iterator<Item = WorkerIx>,
        cost: Option<f64>,
        activity: &mut Activity,
    ) -> Option<usize> {
        let router = self.traffic_dice.random_range(0..self.routers.len());
        let luck = WORK_SPREAD * self.traffic_dice.sample::<f64, _>(StandardNormal);
        let expected = cost.unwrap_or(1.0) * self.pace.per_cost;
        let work = expected * (luck - WORK_SPREAD * WORK_SPREAD / 2.0).exp();
        self.replicas.clear();
        self.replicas.extend(replicas);
        let mut charged = self.order(known, router, cost, expected);

        let mut waited = 0.0;
        for at in 0..self.replicas.len() {
            let (worker, charged) = (self.replicas[at], mem::take(&mut charged));
            let number = known.numbers[worker.index()];
            let done = self.queues.push(number, work, self.now);
            let seconds = done.map_or(TIMEOUT * self.pace.per_query, |done| done - self.now);
            waited += seconds;
            if self.pace.per_query > 0.0 {
                let flight = self.routers[router].start(known.fleet, worker, cost, charged);
                let open = Open { router, worker, flight, seconds, succeeds: done.is_some() };
                self.sent += 1;
                self.open.insert(((self.now + seconds).to_bits(), self.sent), open);
            }
            if done.is_some() {
                activity.serve(number, cost.unwrap_or(1.0), waited);
                return Some(number);
            }
            activity.timeouts += 1;
        }
        None
    }

    /// Goes on to `end`, when every router reports to the scheduler. Returns their outcomes.
    pub fn report(&mut self, known: Known, end: f64) -> Vec<(WorkerIx, Outcome)> {
        self.run_until(known, end);
        self.handicaps = self.scoreboard.handicaps().clone();
        self.scoreboard.revise(known.fleet);
        let outcomes = |router: &Router| match router {
            Router::Ours(traffic) => traffic.outcomes.take(),
            Router::Rival(_) => Vec::new(),
        };
        let mut all: Vec<_> = self.routers.iter().flat_map(outcomes).collect();
        all.shuffle(&mut self.choice_dice);
        all
    }

    /// Orders the replicas by the rule. Returns the load that the first has been charged with.
    fn order(&mut self, known: Known, router: usize, cost: Option<f64>, work: f64) -> f64 {
        let Self { rule, queues, replicas, choice_dice, now, ewma_decay, .. } = self;
        let rival = match &self.routers[router] {
            Router::Rival(rival) => rival,
            Router::Ours(own) => {
                let traffic = if *rule == Rule::Locate { &self.central } else { own };
                let load = traffic.shuffle.mean_cost.weigh(cost);
                traffic.shuffle.choose(
                    known.fleet,
                    &self.handicaps,
                    replicas,
                    (load, Default::default()),
                    choice_dice,
                );
                replicas.first().inspect(|&&first| self.scoreboard.count(first, load));
                return load;
            }
        };
        let score = |worker: WorkerIx| match rule {
            Rule::LeastOutstanding => {
                rival.outstanding(worker) / f64::from(known.fleet.gauge(worker).weight)
            }
            Rule::PeakEwma => rival.peak_ewma(worker, *ewma_decay, *now),
            Rule::Oracle => queues
                .finish_time(known.numbers[worker.index()], work, *now)
                .unwrap_or(f64::INFINITY),
            Rule::Uniform | Rule::LoadAware | Rule::Locate => 0.0,
        };
        replicas.shuffle(choice_dice);
        let scores = replicas.iter().map(|&worker| score(worker)).enumerate();
        if let Some((best, _)) = scores.min_by(|a, b| a.1.total_cmp(&b.1)) {
            replicas.swap(0, best);
        }
        0.0
    }

    fn run_until(&mut self, known: Known, end: f64) {
        while let Some(next) = self.open.first_entry().filter(|it| it.key().0 <= end.to_bits()) {
            let ((time, _), open) = next.remove_entry();
            let router = &mut self.routers[open.router];
            router.finish(known.fleet, open, self.ewma_decay, f64::from_bits(time));
        }
        self.now = end;
    }
}

impl Router {
    fn start(
        &mut self,
        fleet: &RouteFleet,
        worker: WorkerIx,
        cost: Option<f64>,
        charged: f64,
    ) -> Option<Flight> {
        match self {
            Self::Ours(traffic) => {
                return Some(Flight::start(traffic, fleet, worker, cost, charged));
            }
            Self::Rival(rival) => rival.start(worker),
        }
        None
    }

    fn finish(&mut self, fleet: &RouteFleet, open: Open, ewma_decay: f64, now: f64) {
        match (self, open.flight) {
            (Self::Ours(traffic), Some(mut flight)) if open.succeeds => {
                flight.answer(traffic, open.seconds);
                flight.succeed(traffic, fleet, None);
            }
            (Self::Ours(traffic), Some(flight)) => flight.fail(traffic),
            (Self::Ours(_), None) => {}
            (Self::Rival(rival), _) => rival.finish(open.worker, open.seconds, ewma_decay, now),
        }
    }
}
