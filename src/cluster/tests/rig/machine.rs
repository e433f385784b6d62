//! A model worker: a disk, downloads that take time, and a stream that delays what it carries.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use super::{chunk, spares::Spares};
use crate::{
    api::{
        Chunk, Delta, FetchFailure, Hello, Inventory, Report, RouteDataset, subscribe_request::Kind,
    },
    cluster::{Rejection, Session, Time},
    routing::on_demand_dataset,
};

const INVENTORY_PAGE: usize = 16;

#[derive(Default)]
pub struct Machine {
    /// What it says when it next connects.
    pub hello: Hello,
    /// Its copies, apart from the spares. No ID is in both.
    pub disk: BTreeMap<String, Chunk>,
    pub spares: Spares,
    /// How long each message takes, either way.
    pub latency: Duration,
    pub download_time: Duration,
    /// The chunks that it fails to download.
    pub unfetchable: BTreeSet<String>,
    /// The IDs of every fetch and every drop or release that has reached it.
    pub fetches: Vec<String>,
    pub drops: Vec<String>,
    /// How the scheduler ended its last stream.
    pub farewell: Option<Result<(), Rejection>>,

    pub(super) session: Option<Session>,
    /// As it was announced on the open stream.
    capacity: Option<u64>,
    /// As it was welcomed on the open stream.
    datasets: Vec<RouteDataset>,
    downloads: BTreeMap<String, (Time, Chunk)>,
    incoming: VecDeque<(Time, Delta)>,
    outgoing: VecDeque<(Time, Kind)>,
}

impl Machine {
    pub fn is_connected(&self) -> bool {
        self.session.is_some()
    }

    /// The bytes on its disk, with the downloads under way and without the spares.
    pub fn used(&self) -> u64 {
        let downloads = self.downloads.values().map(|(_, chunk)| chunk);
        self.disk.values().chain(downloads).map(Chunk::size_bytes).sum()
    }

    pub fn store(&mut self, chunks: Vec<Chunk>) {
        for chunk in chunks {
            self.spares.delete(&chunk.id);
            self.disk.insert(chunk.id.clone(), chunk);
        }
    }

    pub fn store_spare(&mut self, chunk: Chunk) {
        self.disk.remove(&chunk.id);
        self.spares.keep(chunk);
    }

    pub(super) fn open(&mut self, session: Session, datasets: Vec<RouteDataset>, now: Time) {
        self.hang_up();
        (self.session, self.farewell) = (Some(session), None);
        (self.capacity, self.datasets) = (self.hello.capacity_bytes, datasets);
        if !self.hello.keeps_spares {
            self.spares.clear();
        }
        self.evict();
        for (page, inventory) in (0..).zip(self.inventory()) {
            self.say(Kind::Inventory(inventory), now + self.latency * page);
        }
    }

    /// Whether it may read the ID through from its source.
    pub(super) fn is_on_demand(&self, id: &str) -> bool {
        on_demand_dataset(&self.datasets, id).is_some()
    }

    /// Serves an on-demand object, and keeps it if there is room. Returns whether it could serve it.
    pub(super) fn read_through(&mut self, object: Chunk) -> bool {
        let id = &object.id;
        if !self.is_connected() || !self.is_on_demand(id) || self.unfetchable.contains(id) {
            return false;
        }
        let is_planned = self.disk.contains_key(id) || self.downloads.contains_key(id);
        if !is_planned && let Some(left) = self.room().checked_sub(object.size_bytes()) {
            self.spares.delete(id);
            self.spares.shrink_to(left);
            self.spares.keep(object);
        }
        true
    }

    /// Whether it has lost its copy, and the scheduler is yet to hear so.
    pub(super) fn is_reporting_loss(&self, id: &String) -> bool {
        let tells = |message: &Kind| matches!(message, Kind::Report(r) if r.lost.contains(id));
        self.outgoing.iter().any(|(_, message)| tells(message))
    }

    /// Whatever was under way is lost.
    pub(super) fn hang_up(&mut self) {
        self.session = None;
        self.downloads.clear();
        self.incoming.clear();
        self.outgoing.clear();
    }

    pub(super) fn say(&mut self, message: Kind, now: Time) {
        if self.is_connected() {
            self.outgoing.push_back((now + self.latency, message));
        }
    }

    pub(super) fn send(&mut self, delta: Delta, now: Time) {
        self.incoming.push_back((now + self.latency, delta));
    }

    pub(super) fn lose(&mut self, id: &str, now: Time) {
        if self.disk.remove(id).is_some() {
            self.say(Kind::Report(Report { lost: vec![id.to_owned()], ..Report::default() }), now);
        }
    }

    /// When it next does something.
    pub(super) fn next_event(&self) -> Option<Time> {
        let downloads = self.downloads.values().map(|(since, _)| *since + self.download_time);
        let incoming = self.incoming.front().map(|(due, _)| *due);
        downloads.chain(incoming).chain(self.outgoing.front().map(|(due, _)| *due)).min()
    }

    /// Does what is due, and returns the messages that reach the scheduler now.
    pub(super) fn work(&mut self, source: &BTreeMap<String, u64>, now: Time) -> Vec<Kind> {
        while let Some((_, delta)) = self.incoming.pop_front_if(|(due, _)| *due <= now) {
            self.measure(&delta.measure, source, now);
            self.obey(delta, now);
        }
        let mut report = Report::default();
        let time = self.download_time;
        for (id, (_, chunk)) in self.downloads.extract_if(.., |_, (since, _)| *since + time <= now)
        {
            if self.unfetchable.contains(&id) {
                report.failed.push(missing(id));
            } else {
                report.fetched.push(id.clone());
                self.spares.delete(&id);
                self.disk.insert(id, chunk);
            }
        }
        if report != Report::default() {
            self.say(Kind::Report(report), now);
        }
        let arrived = std::iter::from_fn(|| self.outgoing.pop_front_if(|(due, _)| *due <= now));
        arrived.map(|(_, message)| message).collect()
    }

    fn measure(&mut self, ids: &[String], source: &BTreeMap<String, u64>, now: Time) {
        for id in ids {
            let report = match source.get(id).filter(|_| !self.unfetchable.contains(id)) {
                Some(&size) => Report { measured: vec![chunk(id, size)], ..Report::default() },
                None => Report { failed: vec![missing(id.clone())], ..Report::default() },
            };
            self.say(Kind::Report(report), now);
        }
    }

    /// As on a real worker, the spares have pages of their own, after the copies.
    fn inventory(&self) -> Vec<Inventory> {
        let copies: Vec<_> = self.disk.values().cloned().collect();
        let spares: Vec<_> =
            self.spares.iter().filter(|spare| !self.is_on_demand(&spare.id)).cloned().collect();
        let of_copies = |page: &[Chunk]| Inventory { chunks: page.into(), ..Inventory::default() };
        let of_spares = |page: &[Chunk]| Inventory { spares: page.into(), ..Inventory::default() };
        let mut pages: Vec<_> = copies.chunks(INVENTORY_PAGE).map(of_copies).collect();
        if copies.len().is_multiple_of(INVENTORY_PAGE) {
            pages.push(Inventory::default());
        }
        pages.extend(spares.chunks(INVENTORY_PAGE).map(of_spares));
        pages.last_mut().unwrap().last = true;
        pages
    }

    fn obey(&mut self, delta: Delta, now: Time) {
        for id in &delta.release {
            if let Some(copy) = self.disk.remove(id) {
                self.spares.keep(copy);
            }
        }
        for id in delta.discard.iter().chain(&delta.drop) {
            self.spares.delete(id);
        }
        let dropped = [delta.drop, delta.release].concat();
        for id in &dropped {
            self.disk.remove(id);
            self.downloads.remove(id);
            self.drops.push(id.clone());
        }
        let fetched = self.start_fetches(delta.fetch, now);
        self.evict();
        let report = Report { fetched, dropped, ..Report::default() };
        if report != Report::default() {
            self.say(Kind::Report(report), now);
        }
        if delta.snapshot_spares {
            self.say(Kind::SpareSnapshot(self.spares.snapshot()), now);
        }
    }

    /// Returns the IDs of those that a spare has answered at once.
    fn start_fetches(&mut self, chunks: Vec<Chunk>, now: Time) -> Vec<String> {
        let (name, mut adopted) = (&self.hello.worker_id, Vec::new());
        if chunks.is_empty() {
            return adopted;
        }
        for chunk in chunks {
            let id = chunk.id.clone();
            assert!(!self.disk.contains_key(&id), "{name} has {id} already");
            self.fetches.push(id.clone());
            if let Some(copy) = self.spares.adopt(&chunk) {
                adopted.push(id.clone());
                self.disk.insert(id, copy);
            } else {
                self.downloads.insert(id, (now, chunk));
            }
        }
        let (used, capacity) = (self.used(), self.capacity.unwrap_or(u64::MAX));
        assert!(used <= capacity, "{name} overflows, with {used} bytes of {capacity}");
        adopted
    }

    /// The bytes that its copies and downloads leave for spares.
    fn room(&self) -> u64 {
        self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.used()))
    }

    fn evict(&mut self) {
        self.spares.shrink_to(self.room());
    }
}

fn missing(chunk_id: String) -> FetchFailure {
    FetchFailure { chunk_id, reason: "no such object".into(), ..Default::default() }
}
