//! A worker's stream: its opening, the order of its messages, and its end.

use std::ops::RangeInclusive;

use super::{
    Action, Cluster, Rejection, Session, Time,
    inventory::Stocktake,
    worker::{Link, Worker},
};
use crate::{
    api::{Hello, subscribe_request::Kind},
    table::{BadField, WorkerIx, check_id},
};

/// Wide enough for a weight in bytes, and narrow enough for every score to be finite.
const WEIGHTS: RangeInclusive<f64> = 1e-9..=1e15;
const MAX_LABEL_BYTES: usize = 256;

impl Cluster {
    /// Opens a session, and ends any other with the same worker ID.
    pub fn connect(&mut self, hello: Hello, now: Time) -> Result<Session, Rejection> {
        self.check_hello(&hello)?;
        let limit = self.config.max_workers.min(u16::MAX.into());
        let worker = match self.workers.find(&hello.worker_id) {
            Some(worker) => worker,
            None if self.workers.len() < limit => self.seat(hello.clone(), now),
            None => {
                return Err(Rejection::Limit { what: "workers", setting: "max_workers", limit });
            }
        };
        self.close(worker, Err(Rejection::Replaced), now);
        self.forget_misfits(worker);
        self.forget_discards(worker);
        self.sessions += 1;
        let session = Session { worker, serial: self.sessions };
        self.workers[worker].link = Link::Listing(Box::new(Stocktake::new(session, hello, now)));
        Ok(session)
    }

    /// An error ends the session. The messages of a session that has ended are ignored.
    pub fn receive(&mut self, session: Session, message: Kind, now: Time) -> Result<(), Rejection> {
        let Some(worker) = self.workers.of(session) else { return Ok(()) };
        let outcome = match message {
            Kind::Hello(_) => Err(Rejection::OutOfOrder("hello may come only once, and first")),
            Kind::Inventory(page) => self.take_inventory(worker, &page, now),
            Kind::Report(report) => self.take_report(worker, &report, now),
            Kind::SpareSnapshot(snapshot) => self.take_snapshot(worker, &snapshot, now),
            Kind::Leave(leave) => self.begin_leave(worker, leave.permanent, now),
        };
        outcome.inspect_err(|_| self.unlink(worker, now))
    }

    /// The stream has closed, or gone silent.
    pub fn disconnect(&mut self, session: Session, now: Time) {
        if let Some(worker) = self.workers.of(session) {
            self.unlink(worker, now);
        }
    }

    /// Ends the worker's session from this side, if it has one.
    pub(super) fn close(&mut self, worker: WorkerIx, outcome: Result<(), Rejection>, now: Time) {
        if let Some(session) = self.workers[worker].session() {
            self.actions.push(Action::Close(session, outcome));
            self.unlink(worker, now);
        }
    }

    pub(super) fn seat(&mut self, hello: Hello, now: Time) -> WorkerIx {
        let drained = self.drained.contains(&hello.worker_id);
        let worker = self.workers.insert(Worker::new(hello, drained, now));
        self.planner.seat(worker, &self.workers[worker].hello);
        worker
    }

    fn unlink(&mut self, at: WorkerIx, now: Time) {
        let worker = &mut self.workers[at];
        if let Link::Serving(_) = std::mem::replace(&mut worker.link, Link::Closed) {
            (worker.absent_since, worker.utilization) = (now, 0.0);
            self.presence_changed(at);
        }
    }

    fn check_hello(&self, hello: &Hello) -> Result<(), Rejection> {
        check_id("worker_id", &hello.worker_id)?;
        for (field, text) in [("address", &hello.address), ("zone", &hello.zone)] {
            if !text.is_empty() {
                check_id(field, text)?;
            }
        }
        if let Some(weight) = hello.weight.filter(|weight| !WEIGHTS.contains(weight)) {
            let (least, most) = WEIGHTS.into_inner();
            let problem = format!("must be from {least:e} to {most:e}, and is {weight:?}");
            return Err(BadField::new("weight", problem).into());
        }
        let limit = self.config.max_labels;
        if hello.labels.len() > limit {
            return Err(Rejection::Limit { what: "labels", setting: "max_labels", limit });
        }
        if hello.labels.iter().any(|(key, value)| key.len().max(value.len()) > MAX_LABEL_BYTES) {
            let problem = format!("has a key or a value of over {MAX_LABEL_BYTES} bytes");
            return Err(BadField::new("labels", problem).into());
        }
        Ok(())
    }
}
