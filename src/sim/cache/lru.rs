//! The baselines: independent LRU caches, with no scheduler.

use std::collections::{BTreeMap, HashMap};

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

use super::{
    Caches, Experiment, Figures,
    workload::{Change, Object},
};
use crate::{
    rendezvous::{Candidate, Ranker, Ranking, Simd, hash_id},
    sim::{Error, setup::Worker},
};

#[derive(Clone, Copy)]
pub enum Routing {
    Random,
    Rendezvous,
}

pub struct LruCaches {
    routing: Routing,
    capacity: u64,
    /// By worker number.
    caches: Vec<Lru>,
    running: Vec<usize>,
    ranker: Ranker<usize>,
    ranking: Ranking,
    rng: Xoshiro256PlusPlus,
    source_bytes: u64,
}

impl LruCaches {
    pub fn new(experiment: &Experiment, routing: Routing) -> Self {
        Self {
            routing,
            capacity: experiment.capacity_bytes(),
            caches: Vec::new(),
            running: Vec::new(),
            ranker: Ranker::new([], Simd::best()),
            ranking: Ranking::default(),
            rng: Xoshiro256PlusPlus::seed_from_u64(!experiment.seed),
            source_bytes: 0,
        }
    }
}

impl Caches for LruCaches {
    fn change(&mut self, change: Change) -> Result<(), Error> {
        match change {
            Change::Join(number) => {
                self.caches.push(Lru::default());
                self.running.push(number);
            }
            Change::Fail(number) => self.running.retain(|&other| other != number),
        }
        let candidates = self.running.iter().map(|&number| {
            let hash = hash_id(Worker { number, weight: 1.0 }.id().as_bytes());
            Candidate { tag: number, hash, weight: 1.0 }
        });
        self.ranker = Ranker::new(candidates, Simd::best());
        Ok(())
    }

    fn read(&mut self, object: Object) -> bool {
        let id = object.id();
        let worker = match self.routing {
            Routing::Random => self.running.choose(&mut self.rng).copied(),
            Routing::Rendezvous => {
                self.ranker.rank(hash_id(id.as_bytes()), 1, &mut self.ranking).next()
            }
        };
        let size = Object::size_of(&id);
        let hit =
            worker.is_some_and(|number| self.caches[number].read(object, size, self.capacity));
        self.source_bytes += if hit { 0 } else { size };
        hit
    }

    fn figures(&self) -> Figures {
        Figures { source_bytes: self.source_bytes, ..Figures::default() }
    }
}

#[derive(Default)]
pub struct Lru {
    last_read: HashMap<Object, u64>,
    by_last_read: BTreeMap<u64, (Object, u64)>,
    bytes: u64,
    reads: u64,
}

impl Lru {
    pub fn read(&mut self, object: Object, size: u64, capacity: u64) -> bool {
        self.reads += 1;
        let before = self.last_read.insert(object, self.reads);
        let hit = before.and_then(|before| self.by_last_read.remove(&before)).is_some();
        self.by_last_read.insert(self.reads, (object, size));
        self.bytes += if hit { 0 } else { size };
        while self.bytes > capacity
            && let Some((_, (oldest, size))) = self.by_last_read.pop_first()
        {
            self.last_read.remove(&oldest);
            self.bytes -= size;
        }
        hit
    }
}
