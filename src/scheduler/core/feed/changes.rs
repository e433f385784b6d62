//! The difference between two route tables, as pages of `WatchRoutes`.
//!
//! Snapshots share unchanged table pages, so there is no change log: a watcher needs only the table that
//! it was last sent.

use std::sync::Arc;

use prost::Message;

use crate::{
    api::{Route, RouteSpares, WatchRoutesResponse},
    routing::{
        Role, Routes, SpareEstimate,
        table::{ChunkIx, PAGE, Table, WorkerIx},
    },
};

/// A message is closed once it has this many bytes. With a filter of spares as its last item,
/// it is still under 1 MiB.
const MESSAGE_BYTES: usize = 256 * 1024;
/// The tag and the length before each element of a repeated field, at most.
const FRAMING_BYTES: usize = 4;

/// The messages that turn one table into another. The last is marked `complete`.
#[derive(Clone)]
pub struct Changes {
    old: Routes,
    new: Routes,
    snapshot: bool,
    has_new_datasets: bool,
    with_content: bool,
    next_slot: usize,
    next_spares: usize,
    next_chunk: usize,
    done: bool,
}

impl Changes {
    /// All of `routes`, for a watcher that has nothing.
    pub fn snapshot(routes: Routes) -> Self {
        Self { snapshot: true, ..Self::between(Routes::default(), routes) }
    }

    /// `new` must descend from `old`, with datasets of the same prefixes.
    pub fn between(old: Routes, new: Routes) -> Self {
        let next_slot = if Arc::ptr_eq(&old.fleet, &new.fleet) { usize::MAX } else { 0 };
        let next_spares = if Arc::ptr_eq(&old.spares, &new.spares) { usize::MAX } else { 0 };
        Self {
            has_new_datasets: old.fleet.datasets() != new.fleet.datasets(),
            old,
            new,
            snapshot: false,
            with_content: false,
            next_slot,
            next_spares,
            next_chunk: 0,
            done: false,
        }
    }

    /// Whether routes include their chunks' content. It must not change within a stream.
    pub fn with_content(self, is_wanted: bool) -> Self {
        Self { with_content: is_wanted && self.new.has_content, ..self }
    }

    /// How many table pages from the next chunk on both tables share, and so can be skipped.
    fn shared_pages(&self) -> usize {
        let (old, new, page) = (&self.old, &self.new, self.next_chunk / PAGE);
        old.table.shared_pages(&new.table, page).min(old.copies.shared_pages(&new.copies, page))
    }

    /// Each `add_` method returns the bytes that it added.
    fn add_worker(&self, slot: WorkerIx, message: &mut WatchRoutesResponse) -> usize {
        match self.new.fleet.worker(slot) {
            new if new == self.old.fleet.worker(slot) => 0,
            Some(worker) => {
                message.workers.push(worker.clone());
                worker.encoded_len() + FRAMING_BYTES
            }
            None => {
                message.removed_workers.push(slot.0.into());
                FRAMING_BYTES
            }
        }
    }

    fn add_spares(&self, slot: WorkerIx, message: &mut WatchRoutesResponse) -> usize {
        let nothing = SpareEstimate::default();
        let [old, new] =
            [&self.old, &self.new].map(|routes| routes.spares.get(slot).unwrap_or(&nothing));
        if old == new {
            return 0;
        }
        let news = RouteSpares {
            slot: slot.0.into(),
            snapshot: (old.filter != new.filter).then(|| new.filter.to_message()),
            age_interval: new.odds.age_interval.into(),
            probability: new.odds.probability,
        };
        let bytes = news.encoded_len() + FRAMING_BYTES;
        message.spares.push(news);
        bytes
    }

    fn add_chunk(&self, chunk: ChunkIx, message: &mut WatchRoutesResponse) -> usize {
        let (old, new) = (&self.old.table, &self.new.table);
        let (old_id, new_id) = (listed_id(old, chunk), listed_id(new, chunk));
        let mut bytes = 0;
        // An ID may have come back at another index, whose route may have been sent already.
        let is_same_id = old_id == new_id;
        let is_routed = |id: &str| new.find(id).is_some_and(|chunk| new.entry(chunk).is_routed());
        if let Some(id) = old_id.filter(|id| !is_same_id && !is_routed(id)) {
            bytes += id.len() + FRAMING_BYTES;
            message.removed_chunks.push(id);
        }
        if let Some(id) = new_id
            && (!is_same_id
                || old.entry(chunk).listing != new.entry(chunk).listing
                || old.note(chunk).generation != new.note(chunk).generation
                || (self.with_content && old.content(chunk) != new.content(chunk))
                || self.old.default_cost(chunk) != self.new.default_cost(chunk)
                || !roles(&self.old, chunk).eq(roles(&self.new, chunk)))
        {
            let mut route = Route {
                chunk_id: id,
                on_demand: !new.entry(chunk).in_catalog(),
                generation: new.note(chunk).generation,
                content: self.with_content.then(|| new.content(chunk).to_chunk("")),
                ..Route::default()
            };
            if !self.with_content && self.new.default_cost(chunk).is_some() {
                route.size_bytes = new.entry(chunk).size;
            }
            for (worker, role) in roles(&self.new, chunk) {
                match role {
                    Role::Held => route.held.push(worker.0.into()),
                    Role::Outgoing => route.outgoing.push(worker.0.into()),
                    Role::Incoming => route.incoming.push(worker.0.into()),
                }
            }
            bytes += route.encoded_len() + FRAMING_BYTES;
            message.routes.push(route);
        }
        bytes
    }
}

impl Iterator for Changes {
    type Item = WatchRoutesResponse;

    fn next(&mut self) -> Option<Self::Item> {
        if self.done {
            return None;
        }
        let snapshot = std::mem::take(&mut self.snapshot);
        let mut message = WatchRoutesResponse { snapshot, ..WatchRoutesResponse::default() };
        if std::mem::take(&mut self.has_new_datasets) || message.snapshot {
            message.datasets = self.new.fleet.datasets().to_vec();
        }
        if !Arc::ptr_eq(&self.old.handicaps, &self.new.handicaps) {
            message.handicaps = self.new.handicaps.to_vec();
            self.old.handicaps = self.new.handicaps.clone();
        }
        let slots = self.old.fleet.slots().max(self.new.fleet.slots());
        let spares = self.old.spares.slots().max(self.new.spares.slots());
        let end = self.old.table.end().max(self.new.table.end());
        let mut bytes = message.encoded_len();
        while bytes < MESSAGE_BYTES && !self.done {
            if self.next_slot < slots {
                bytes += self.add_worker(WorkerIx(self.next_slot as u16), &mut message);
                self.next_slot += 1;
            } else if self.next_spares < spares {
                bytes += self.add_spares(WorkerIx(self.next_spares as u16), &mut message);
                self.next_spares += 1;
            } else if self.next_chunk >= end {
                (self.done, message.complete, message.epoch) = (true, true, self.new.epoch);
                message.cleared_generation = self.new.cleared_generation;
            } else if let pages @ 1.. = self.shared_pages() {
                self.next_chunk += pages * PAGE;
            } else {
                bytes += self.add_chunk(ChunkIx(self.next_chunk as u32), &mut message);
                self.next_chunk += 1;
            }
        }
        Some(message)
    }
}

fn listed_id(table: &Table, chunk: ChunkIx) -> Option<String> {
    table.entry(chunk).is_routed().then(|| table.id(chunk))
}

fn roles(routes: &Routes, chunk: ChunkIx) -> impl Iterator<Item = (WorkerIx, Role)> {
    routes.copies_of(chunk).iter().filter_map(|&copy| Some((copy.worker, Role::of(copy)?)))
}
