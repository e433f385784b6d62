//! The outbox of each worker that serves.

use super::outbox::Outbox;
use crate::{routing::table::WorkerIx, scheduler::core::fleet::Session};

#[derive(Default)]
pub struct Outboxes(Vec<Option<Outbox>>);

impl Outboxes {
    pub fn get(&self, worker: WorkerIx) -> Option<&Outbox> {
        self.0.get(worker.index())?.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, worker: WorkerIx) -> Option<&mut Outbox> {
        self.0.get_mut(worker.index())?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (WorkerIx, &Outbox)> {
        self.0.iter().zip(0..).filter_map(|(outbox, at)| Some((WorkerIx(at), outbox.as_ref()?)))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (WorkerIx, &mut Outbox)> {
        self.0.iter_mut().zip(0..).filter_map(|(outbox, at)| Some((WorkerIx(at), outbox.as_mut()?)))
    }

    /// Replaces or removes the worker's outbox if its session has changed.
    pub fn set_session(&mut self, worker: WorkerIx, session: Option<Session>) {
        if self.get(worker).map(|outbox| outbox.session) != session {
            self.0.resize_with(self.0.len().max(worker.index() + 1), || None);
            self.0[worker.index()] = session.map(Outbox::new);
        }
    }
}
