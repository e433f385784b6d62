//! What the cluster knows of each worker, and of its stream.

use std::{collections::BTreeMap, ops};

use super::{Time, inventory::Stocktake, leave::Leaving, misfits::Misfit, outbox::Outbox};
use crate::{api::Hello, table::WorkerIx};

/// One `Subscribe` stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Session {
    pub(super) worker: WorkerIx,
    pub(super) serial: u64,
}

#[derive(Clone)]
pub(super) struct Worker {
    pub hello: Hello,
    pub link: Link,
    /// It has completed an inventory at some time, and so is in the stored registry.
    pub registered: bool,
    /// It is known only from the registry, so nobody knows yet what it holds.
    pub unseen: bool,
    pub drained: bool,
    /// When it last stopped serving.
    pub absent_since: Time,
    pub utilization: f64,
    pub misfits: BTreeMap<String, Misfit>,
}

#[derive(Clone)]
pub(super) enum Link {
    Closed,
    Listing(Box<Stocktake>),
    Serving(Box<Service>),
}

/// The part of a session after the inventory.
#[derive(Clone)]
pub(super) struct Service {
    pub session: Session,
    pub outbox: Outbox,
    pub leaving: Option<Leaving>,
    /// A plan has taken its inventory into account. Until then it is sent nothing.
    pub planned_for: bool,
}

impl Worker {
    pub fn new(hello: Hello, drained: bool, now: Time) -> Self {
        Self {
            hello,
            link: Link::Closed,
            registered: false,
            unseen: false,
            drained,
            absent_since: now,
            utilization: 0.0,
            misfits: BTreeMap::new(),
        }
    }

    pub fn id(&self) -> &str {
        &self.hello.worker_id
    }

    pub fn session(&self) -> Option<Session> {
        match &self.link {
            Link::Closed => None,
            Link::Listing(stocktake) => Some(stocktake.session),
            Link::Serving(service) => Some(service.session),
        }
    }

    #[inline]
    pub fn service(&self) -> Option<&Service> {
        if let Link::Serving(service) = &self.link { Some(service) } else { None }
    }

    #[inline]
    pub fn service_mut(&mut self) -> Option<&mut Service> {
        if let Link::Serving(service) = &mut self.link { Some(service) } else { None }
    }

    pub fn leaving(&self) -> Option<&Leaving> {
        self.service()?.leaving.as_ref()
    }

    #[inline]
    pub fn is_serving(&self) -> bool {
        self.service().is_some()
    }

    /// It serves, and hasn't said that it will stop.
    #[inline]
    pub fn is_staying(&self) -> bool {
        self.service().is_some_and(|service| service.leaving.is_none())
    }

    /// Its held copies are replicas.
    #[inline]
    pub fn is_routable(&self) -> bool {
        self.service().is_some_and(|s| !s.leaving.as_ref().is_some_and(Leaving::is_departing))
    }

    /// It is registered, and doesn't serve.
    pub fn is_away(&self) -> bool {
        self.registered && !self.is_serving()
    }
}

/// The workers, by index and by ID.
#[derive(Clone, Default)]
pub(super) struct Workers {
    slots: Vec<Worker>,
    free: Vec<WorkerIx>,
    by_id: BTreeMap<String, WorkerIx>,
    /// The indices in use, which is quicker to go through than `by_id`.
    seated: Vec<WorkerIx>,
}

impl Workers {
    pub fn len(&self) -> usize {
        self.seated.len()
    }

    pub fn find(&self, id: &str) -> Option<WorkerIx> {
        self.by_id.get(id).copied()
    }

    /// The worker whose current stream this is.
    pub fn of(&self, session: Session) -> Option<WorkerIx> {
        let worker = self.slots.get(session.worker.index())?;
        (worker.session() == Some(session)).then_some(session.worker)
    }

    pub fn iter(&self) -> impl Iterator<Item = (WorkerIx, &Worker)> {
        self.seated.iter().map(|&at| (at, &self[at]))
    }

    pub fn matching(&self, keep: impl Fn(&Worker) -> bool) -> Vec<WorkerIx> {
        self.iter().filter(|(_, worker)| keep(worker)).map(|(at, _)| at).collect()
    }

    /// In order of ID.
    pub fn by_id(&self) -> &BTreeMap<String, WorkerIx> {
        &self.by_id
    }

    pub fn insert(&mut self, worker: Worker) -> WorkerIx {
        let at = self.free.pop().unwrap_or(WorkerIx(self.slots.len() as u16));
        self.by_id.insert(worker.id().to_owned(), at);
        self.seated.push(at);
        match self.slots.get_mut(at.index()) {
            Some(slot) => *slot = worker,
            None => self.slots.push(worker),
        }
        at
    }

    pub fn remove(&mut self, at: WorkerIx) -> Worker {
        let nobody = Worker::new(Hello::default(), false, Time::ZERO);
        let worker = std::mem::replace(&mut self[at], nobody);
        self.by_id.remove(worker.id());
        self.seated.retain(|&other| other != at);
        self.free.push(at);
        worker
    }
}

impl ops::Index<WorkerIx> for Workers {
    type Output = Worker;

    #[inline]
    fn index(&self, at: WorkerIx) -> &Worker {
        &self.slots[at.index()]
    }
}

impl ops::IndexMut<WorkerIx> for Workers {
    #[inline]
    fn index_mut(&mut self, at: WorkerIx) -> &mut Worker {
        &mut self.slots[at.index()]
    }
}
