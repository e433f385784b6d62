//! A cluster at work, driven as the server drives it, with workers that obey at once.

use std::time::{Duration, Instant};

use chunkherd::{
    __bench::{Action, ChunkIx, Cluster, Command, Config, Routes, Session, Traffic},
    api::{Leave, Report, subscribe_request::Kind},
};
use rand::prelude::*;
use rand_distr::Zipf;

use crate::Case;

const NEW_CHUNKS: usize = 1000;
const ACCESSES: usize = 1_000_000;
/// Epochs before the first that is timed, for copy counts to reach their steady state.
const WARM_UP: usize = 5;
/// Longer than the cluster waits for further workers to join.
const STEP: Duration = Duration::from_secs(2);

pub struct Running {
    case: Case,
    cluster: Cluster,
    /// Kept as the server keeps it, so that writes pay for copying the pages that it shares.
    published: Routes,
    traffic: Traffic,
    sessions: Vec<Session>,
    chunks: usize,
    now: Duration,
    rng: StdRng,
}

impl Running {
    /// Every worker has sent its inventory, and nothing is planned yet.
    pub fn connected(case: Case) -> Self {
        let config = Config { drop_delay: Duration::ZERO, ..case.config() };
        let mut running = Self {
            case,
            cluster: Cluster::new(config),
            published: Routes::default(),
            traffic: Traffic::default(),
            sessions: Vec::new(),
            chunks: 0,
            now: Duration::ZERO,
            rng: StdRng::seed_from_u64(1),
        };
        let command = running.more_chunks(case.chunks);
        running.execute(command);
        running.advance();
        (0..case.workers).for_each(|_| running.connect());
        running
    }

    pub fn steady(case: Case) -> Self {
        let mut running = Self::connected(case);
        running.first_deltas();
        (0..WARM_UP).for_each(|_| _ = running.epoch());
        running
    }

    /// From the last inventory on.
    pub fn first_deltas(&mut self) -> Duration {
        self.timed(Self::admit_and_plan)
    }

    /// New chunks, the epoch's access counts, its end, and the routes and deltas that follow.
    pub fn epoch(&mut self) -> Duration {
        let zipf = Zipf::new(self.case.chunks as f64, 1.0).expect("the catalog isn't empty");
        for _ in 0..ACCESSES {
            // A large prime scatters the popular chunks over the table.
            let chunk = zipf.sample(&mut self.rng) as usize * 7_919 % self.case.chunks;
            self.traffic.count(&self.published.table, ChunkIx(chunk as u32), 1.into());
        }
        let command = self.more_chunks(NEW_CHUNKS);
        self.timed(|running| {
            running.execute(command);
            let accesses = running.traffic.take_accesses();
            running.cluster.observe(&accesses.resolve(&running.published.table), running.now);
            running.cluster.end_epoch(running.now);
            running.advance()
        })
    }

    pub fn join(&mut self) -> Duration {
        self.timed(|running| {
            running.connect();
            running.admit_and_plan()
        })
    }

    pub fn leave(&mut self) -> Duration {
        let session = self.sessions.pop().expect("there are workers");
        self.timed(|running| {
            let mut leave = Leave::default();
            leave.permanent = true;
            running.receive(session, Kind::Leave(leave));
            running.advance()
        })
    }

    /// A worker's stream breaks, and it returns with all that it had.
    pub fn reconnect(&mut self) -> Duration {
        let (view, session) = (self.cluster.view(), self.sessions[0]);
        let held = view.holdings.copies().chunks_on(view.catalog, &[session.worker()]);
        let held = held.into_iter().map(|chunk| view.catalog.chunk(chunk)).collect();
        let started = Instant::now();
        self.cluster.disconnect(session, self.now);
        self.advance();
        self.sessions[0] = self.case.connect(&mut self.cluster, 0, held, self.now);
        let actions = self.admit_and_plan();
        let elapsed = started.elapsed();
        assert!(actions.is_empty() && self.cluster.status().settled, "a reconnect moves nothing");
        elapsed
    }

    /// Times `step`, and then lets the cluster settle.
    fn timed(&mut self, step: impl FnOnce(&mut Self) -> Vec<Action>) -> Duration {
        let started = Instant::now();
        let mut actions = step(self);
        let elapsed = started.elapsed();
        assert!(self.cluster.status().pending_fetches > 0, "the step planned nothing");
        while !actions.is_empty() || !self.cluster.status().settled {
            for action in actions {
                if let Action::Send(session, delta) = action {
                    let mut report = Report::default();
                    report.fetched = delta.fetch.into_iter().map(|chunk| chunk.id).collect();
                    report.dropped = delta.drop;
                    self.receive(session, Kind::Report(report));
                }
            }
            actions = self.advance();
        }
        assert_eq!(self.cluster.status().under_replicated_chunks, 0);
        elapsed
    }

    /// It takes two rounds, since a plan waits for further workers.
    fn admit_and_plan(&mut self) -> Vec<Action> {
        self.advance().into_iter().chain(self.advance()).collect()
    }

    fn advance(&mut self) -> Vec<Action> {
        self.now += STEP;
        let actions = self.cluster.advance(self.now);
        self.published = self.cluster.routes();
        actions
    }

    fn connect(&mut self) {
        let number = self.sessions.len();
        self.sessions.push(self.case.connect(&mut self.cluster, number, Vec::new(), self.now));
    }

    fn receive(&mut self, session: Session, message: Kind) {
        self.cluster.receive(session, message, self.now).expect("the message is valid");
    }

    fn more_chunks(&mut self, count: usize) -> Command {
        self.chunks += count;
        Command::AddChunks(self.case.catalog(self.chunks - count..self.chunks).collect())
    }

    fn execute(&mut self, command: Command) {
        self.cluster.execute(command, self.now).expect("the chunks are valid");
    }
}
