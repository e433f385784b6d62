//! Answers one lookup: shuffled replicas, then fallbacks in order.

use rand::{Rng, seq::SliceRandom};

use super::{Role, Routes, Traffic};
use crate::{
    proto::Presence,
    rendezvous::Ranking,
    table::{ChunkIx, WorkerIx},
};

/// The options of a lookup.
#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub max_replicas: usize,
    pub max_fallbacks: usize,
    /// Look without counting an access or a choice.
    pub peek: bool,
}

impl Query {
    /// Fills in the wire contract's defaults.
    pub fn new(max_replicas: Option<u32>, max_fallbacks: Option<u32>, peek: bool) -> Self {
        Self {
            max_replicas: max_replicas.map_or(usize::MAX, |max| max as usize),
            max_fallbacks: max_fallbacks.map_or(3, |max| max as usize),
            peek,
        }
    }
}

impl Default for Query {
    fn default() -> Self {
        Self::new(None, None, false)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Found,
    NotInCatalog,
    /// The scheduler is warming up, and no inventory has listed the chunk yet.
    TooEarly,
}

/// Where a lookup leaves its result. One that is used again allocates nothing.
#[derive(Default)]
pub struct Answer {
    pub replicas: Vec<WorkerIx>,
    pub fallbacks: Vec<WorkerIx>,
    ranking: Ranking,
}

impl Routes {
    /// Fills `answer`, which is left empty unless the chunk is found.
    pub fn locate(
        &self,
        id: &str,
        query: Query,
        traffic: &Traffic,
        rng: &mut impl Rng,
        answer: &mut Answer,
    ) -> Lookup {
        match self.table.find_in_catalog(id) {
            Some(chunk) => self.locate_chunk(chunk, query, traffic, rng, answer),
            None => {
                answer.replicas.clear();
                answer.fallbacks.clear();
                Lookup::NotInCatalog
            }
        }
    }

    /// [`locate`](Self::locate), for a catalog chunk whose index the caller has.
    pub fn locate_chunk(
        &self,
        chunk: ChunkIx,
        query: Query,
        traffic: &Traffic,
        rng: &mut impl Rng,
        answer: &mut Answer,
    ) -> Lookup {
        answer.replicas.clear();
        answer.fallbacks.clear();
        answer.replicas.extend(self.replicas(chunk));
        if self.warming && self.table.copies(chunk).is_empty() {
            return Lookup::TooEarly;
        }
        if query.max_fallbacks > 0 {
            self.order_fallbacks(chunk, query.max_fallbacks, answer);
        }
        if query.peek {
            answer.replicas.shuffle(rng);
        } else {
            traffic.count(chunk, 1);
            traffic.loads.shuffle(&self.fleet, &mut answer.replicas, rng);
            if let Some(&first) = answer.replicas.first() {
                traffic.count_choices(first, 1);
            }
        }
        answer.replicas.truncate(query.max_replicas);
        Lookup::Found
    }

    /// The serving workers that have confirmed the chunk.
    pub fn replicas(&self, chunk: ChunkIx) -> impl Iterator<Item = WorkerIx> {
        self.holders(chunk, Role::Held, Presence::Serving)
    }

    /// Adds up to `max` fallbacks to an `answer` that has all of the chunk's replicas.
    pub fn order_fallbacks(&self, chunk: ChunkIx, max: usize, answer: &mut Answer) {
        let Answer { replicas, fallbacks, ranking } = answer;
        if replicas.len() < self.table.copies(chunk).len() {
            if replicas.is_empty() {
                fallbacks.extend(self.holders(chunk, Role::Held, Presence::Away));
            }
            fallbacks.extend(self.holders(chunk, Role::Held, Presence::Departing));
            fallbacks.extend(self.holders(chunk, Role::Outgoing, Presence::Serving));
            fallbacks.extend(self.holders(chunk, Role::Incoming, Presence::Serving));
            fallbacks.truncate(max);
        }
        let entry = self.table.entry(chunk);
        let Some(ranker) = self.fleet.ranker(entry.dataset) else { return };
        let (likely, expected) = (fallbacks.len(), max.min(ranker.len()) + replicas.len());
        let mut ranked = ranker.rank(entry.hash, expected, ranking);
        while fallbacks.len() < max
            && let Some(worker) = ranked.next()
        {
            if !replicas.contains(&worker) && !fallbacks[..likely].contains(&worker) {
                fallbacks.push(worker);
            }
        }
    }

    fn holders(
        &self,
        chunk: ChunkIx,
        role: Role,
        presence: Presence,
    ) -> impl Iterator<Item = WorkerIx> {
        let copies = self.table.copies(chunk).iter();
        let workers = copies.filter(move |&&copy| Role::of(copy) == Some(role)).map(|c| c.worker);
        workers.filter(move |&worker| self.fleet.gauge(worker).presence == presence)
    }
}
