//! The real [`Cluster`] and a fleet of virtual workers, in virtual time.
//!
//! It stands where the server does, and the workers speak only the wire contract. It knows nothing
//! of workloads: its owner adds chunks, routes queries and ends epochs, and lets time pass between.

mod machine;

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use self::machine::Machine;
use super::strategy::Activity;
use crate::{
    api::{Hello, Inventory, Leave, Report, subscribe_request::Kind},
    scheduler::core::cluster::{Action, Cluster, Config, Rejection, Session, Time},
};

pub struct VirtualFleet {
    /// What is done to it takes effect when time next passes.
    pub cluster: Cluster,
    /// The fleet counts fetches and drops here.
    pub activity: Activity,
    now: Time,
    /// Bytes a second, for each worker.
    bandwidth: u64,
    /// Workers are numbered from 0 as they join.
    machines: Vec<Machine>,
    numbers: HashMap<Session, usize>,
    /// When a worker may next have a finished download to report.
    alarms: BTreeSet<(Time, usize)>,
}

impl VirtualFleet {
    pub fn new(config: Config, bandwidth: u64) -> Self {
        // A virtual download may be slow, but it never hangs.
        let cluster = Cluster::new(Config { fetch_timeout: Duration::MAX, ..config });
        let (activity, now, machines, numbers, alarms) = Default::default();
        Self { cluster, activity, now, bandwidth, machines, numbers, alarms }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    /// Connects the next worker, with an empty disk.
    pub fn join(&mut self, hello: Hello) -> Result<(), Rejection> {
        let (session, number) = (self.cluster.connect(hello, self.now)?, self.machines.len());
        self.numbers.insert(session, number);
        self.machines.push(Machine::new(session));
        self.send(number, Kind::Inventory(Inventory { last: true, ..Inventory::default() }))
    }

    /// The worker gives notice, and serves until it is released.
    pub fn leave(&mut self, number: usize) -> Result<(), Rejection> {
        self.send(number, Kind::Leave(Leave { permanent: true }))
    }

    /// The worker dies, and its stream closes.
    pub fn fail(&mut self, number: usize) {
        let session = self.machines[number].session;
        self.cluster.disconnect(session, self.now);
        self.switch_off(session);
    }

    pub fn send(&mut self, number: usize, message: Kind) -> Result<(), Rejection> {
        self.cluster.receive(self.machines[number].session, message, self.now)
    }

    pub fn is_running(&self, number: usize) -> bool {
        self.numbers.contains_key(&self.machines[number].session)
    }

    /// Whether the worker has finished downloading the chunk.
    pub fn holds(&self, number: usize, id: &str) -> bool {
        self.machines[number].holds(id)
    }

    pub fn run_until(&mut self, end: Time) -> Result<(), Rejection> {
        self.run(end)?;
        self.now = self.now.max(end);
        Ok(())
    }

    /// Lets time pass until neither the scheduler nor any worker is waiting for anything.
    pub fn settle(&mut self) -> Result<(), Rejection> {
        self.run(Time::MAX)
    }

    /// Goes from event to event, and stops at the last one before `end`.
    fn run(&mut self, end: Time) -> Result<(), Rejection> {
        loop {
            while self.obey_scheduler()? {}
            let alarm = self.alarms.first().map(|&(at, _)| at);
            let next = alarm.into_iter().chain(self.cluster.next_deadline()).min();
            let Some(next) = next.filter(|&next| next < end) else { return Ok(()) };
            self.now = self.now.max(next);
            while self.alarms.first().is_some_and(|&(at, _)| at <= self.now)
                && let Some((_, number)) = self.alarms.pop_first()
            {
                self.report(number, Vec::new())?;
            }
        }
    }

    /// Returns whether there was anything to obey.
    fn obey_scheduler(&mut self) -> Result<bool, Rejection> {
        let actions = self.cluster.advance(self.now);
        let any = !actions.is_empty();
        for action in actions {
            match action {
                Action::Send(session, delta) => {
                    let Some(&number) = self.numbers.get(&session) else { continue };
                    let work = self.activity.worker(number);
                    delta.fetch.iter().for_each(|chunk| work.fetch(chunk.size_bytes()));
                    work.drops += delta.drop.len() as u64;
                    let machine = &mut self.machines[number];
                    delta.drop.iter().for_each(|id| machine.remove(id));
                    delta
                        .fetch
                        .into_iter()
                        .for_each(|chunk| machine.fetch(chunk, self.bandwidth, self.now));
                    self.report(number, delta.drop)?;
                }
                Action::Close(session, _) => self.switch_off(session),
            }
        }
        Ok(any)
    }

    fn report(&mut self, number: usize, dropped: Vec<String>) -> Result<(), Rejection> {
        let machine = &mut self.machines[number];
        let fetched = machine.finish_downloads(self.now);
        self.alarms.extend(machine.next_report().map(|at| (at, number)));
        if fetched.is_empty() && dropped.is_empty() {
            return Ok(());
        }
        self.send(number, Kind::Report(Report { fetched, dropped, ..Report::default() }))
    }

    fn switch_off(&mut self, session: Session) {
        if let Some(number) = self.numbers.remove(&session) {
            self.machines[number] = Machine::new(session);
        }
    }
}
