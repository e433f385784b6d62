//! The workers, by index and by ID.

use std::{collections::BTreeMap, ops};

use super::worker::{Session, Worker};
use crate::routing::table::WorkerIx;

#[derive(Clone, Default)]
pub struct Workers {
    slots: Vec<Worker>,
    free: Vec<WorkerIx>,
    by_id: BTreeMap<String, WorkerIx>,
    /// The indices in use, which are quicker to iterate than `by_id`.
    in_use: Vec<WorkerIx>,
}

impl Workers {
    pub fn len(&self) -> usize {
        self.in_use.len()
    }

    pub fn find(&self, id: &str) -> Option<WorkerIx> {
        self.by_id.get(id).copied()
    }

    pub fn get(&self, at: WorkerIx) -> Option<&Worker> {
        self.slots.get(at.index())
    }

    /// The session's worker, unless the session has ended.
    pub fn of(&self, session: Session) -> Option<WorkerIx> {
        let worker = self.slots.get(session.worker.index())?;
        (worker.session() == Some(session)).then_some(session.worker)
    }

    pub fn iter(&self) -> impl Iterator<Item = (WorkerIx, &Worker)> {
        self.in_use.iter().map(|&at| (at, &self[at]))
    }

    pub fn matching(&self, keep: impl Fn(&Worker) -> bool) -> Vec<WorkerIx> {
        self.iter().filter(|(_, worker)| keep(worker)).map(|(at, _)| at).collect()
    }

    pub fn by_id(&self) -> &BTreeMap<String, WorkerIx> {
        &self.by_id
    }

    pub(super) fn insert(&mut self, worker: Worker) -> WorkerIx {
        let at = self.free.pop().unwrap_or(WorkerIx(self.slots.len() as u16));
        self.by_id.insert(worker.id().to_owned(), at);
        self.in_use.push(at);
        match self.slots.get_mut(at.index()) {
            Some(slot) => *slot = worker,
            None => self.slots.push(worker),
        }
        at
    }

    pub(super) fn remove(&mut self, at: WorkerIx) -> Worker {
        let worker = std::mem::take(&mut self[at]);
        self.by_id.remove(worker.id());
        self.in_use.retain(|&other| other != at);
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
