//! One virtual worker that keeps spares, under the real worker's eviction policy.

use std::collections::{HashSet, VecDeque};

use super::workload::Object;
use crate::{
    api::{Chunk, Delta, Report, subscribe_request::Kind},
    data::worker::eviction::Spares,
    rendezvous::hash_id,
    routing::SpareFilter,
};

/// What it downloads for the plan in a second. Read-through takes no time.
const BANDWIDTH: i64 = 125_000_000;

#[derive(Default)]
pub struct Machine {
    capacity: u64,
    planned: HashSet<String>,
    planned_bytes: u64,
    spares: Spares<String>,
    to_fetch: VecDeque<String>,
    /// Below zero, a download has run on into the next second.
    bandwidth_left: i64,
    report: Report,
    owes_snapshot: bool,
    pub source_bytes: u64,
}

impl Machine {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, ..Self::default() }
    }

    /// Serves a copy that it has.
    pub fn probe(&mut self, id: &str) -> bool {
        let size = Object::size_of(id);
        self.spares.touch(id, &(0..size), size);
        self.planned.contains(id) || self.spares.contains(id)
    }

    /// Returns whether it had a copy.
    pub fn read_through(&mut self, id: &str) -> bool {
        let (hit, size) = (self.probe(id), Object::size_of(id));
        if !hit {
            self.source_bytes += size;
            if self.planned_bytes + size <= self.capacity {
                self.make_room(size);
                self.spares.insert(id.to_owned(), size);
                self.spares.touch(id, &(0..size), size);
            }
        }
        hit
    }

    pub fn accept(&mut self, delta: Delta) {
        for id in &delta.release {
            if self.unplan(id) {
                self.spares.insert(id.clone(), Object::size_of(id));
            }
        }
        for id in &delta.drop {
            self.unplan(id);
        }
        delta.drop.iter().chain(&delta.discard).for_each(|id| self.spares.remove(id));
        self.report.dropped.extend(delta.drop.into_iter().chain(delta.release));
        self.report.measured.extend(delta.measure.into_iter().map(|id| Chunk {
            size_bytes: Some(Object::size_of(&id)),
            id,
            ..Chunk::default()
        }));
        self.to_fetch.extend(delta.fetch.into_iter().map(|chunk| chunk.id));
        self.owes_snapshot |= delta.snapshot_spares;
    }

    /// Works for a second, and returns what it has to say after it.
    pub fn work(&mut self) -> impl Iterator<Item = Kind> + use<> {
        self.bandwidth_left = self.bandwidth_left.min(0) + BANDWIDTH;
        while self.bandwidth_left > 0
            && let Some(id) = self.to_fetch.pop_front()
        {
            let size = Object::size_of(&id);
            if !self.spares.contains(&id) {
                self.source_bytes += size;
                self.bandwidth_left -= size as i64;
                self.make_room(size);
            }
            self.spares.remove(&id);
            self.planned_bytes += size;
            self.planned.insert(id.clone());
            self.report.fetched.push(id);
        }
        let report = Some(std::mem::take(&mut self.report)).filter(|r| *r != Report::default());
        let snapshot = std::mem::take(&mut self.owes_snapshot).then(|| {
            let hashes: Vec<_> = self.spares.keys().map(|id| hash_id(id.as_bytes())).collect();
            SpareFilter::of(hashes.into_iter()).to_message()
        });
        report.map(Kind::Report).into_iter().chain(snapshot.map(Kind::SpareSnapshot))
    }

    /// Returns whether it had the copy.
    fn unplan(&mut self, id: &str) -> bool {
        let held = self.planned.remove(id);
        if held {
            self.planned_bytes -= Object::size_of(id);
        } else {
            self.to_fetch.retain(|other| other != id);
        }
        held
    }

    fn make_room(&mut self, size: u64) {
        while self.planned_bytes + self.spares.bytes() + size > self.capacity {
            assert!(self.spares.evict(|_| false).is_some(), "the plan overfills a disk");
        }
    }
}
