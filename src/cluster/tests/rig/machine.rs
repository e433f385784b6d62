//! A model worker: a disk, downloads that take time, and a stream that delays what it carries.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use super::chunk;
use crate::{
    api::{Chunk, Delta, FetchFailure, Hello, Inventory, Report, subscribe_request::Kind},
    cluster::{Rejection, Session, Time},
};

const INVENTORY_PAGE: usize = 16;

#[derive(Default)]
pub struct Machine {
    /// What it says when it next connects.
    pub hello: Hello,
    pub disk: BTreeMap<String, Chunk>,
    /// How long each message takes, either way.
    pub latency: Duration,
    pub download_time: Duration,
    /// The chunks that it fails to download.
    pub unfetchable: BTreeSet<String>,
    /// The IDs of every fetch and every drop that has reached it.
    pub fetches: Vec<String>,
    pub drops: Vec<String>,
    /// How the scheduler ended its last stream.
    pub farewell: Option<Result<(), Rejection>>,

    pub(super) session: Option<Session>,
    /// As it was announced on the open stream.
    capacity: Option<u64>,
    downloads: BTreeMap<String, (Time, Chunk)>,
    incoming: VecDeque<(Time, Delta)>,
    outgoing: VecDeque<(Time, Kind)>,
}

impl Machine {
    pub fn is_connected(&self) -> bool {
        self.session.is_some()
    }

    /// The bytes on its disk, with the downloads under way.
    pub fn used(&self) -> u64 {
        let downloads = self.downloads.values().map(|(_, chunk)| chunk);
        self.disk.values().chain(downloads).map(Chunk::size_bytes).sum()
    }

    pub fn store(&mut self, chunks: Vec<Chunk>) {
        self.disk.extend(chunks.into_iter().map(|chunk| (chunk.id.clone(), chunk)));
    }

    pub(super) fn open(&mut self, session: Session, now: Time) {
        self.hang_up();
        (self.session, self.farewell) = (Some(session), None);
        self.capacity = self.hello.capacity_bytes;
        let held: Vec<_> = self.disk.values().cloned().collect();
        let pages = held.len() / INVENTORY_PAGE + 1;
        let mut held = held.into_iter();
        for page in 1..=pages {
            let chunks = held.by_ref().take(INVENTORY_PAGE).collect();
            let inventory =
                Kind::Inventory(Inventory { chunks, last: page == pages, ..Default::default() });
            self.say(inventory, now + self.latency * (page as u32 - 1));
        }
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

    fn obey(&mut self, delta: Delta, now: Time) {
        for id in &delta.drop {
            self.disk.remove(id);
            self.downloads.remove(id);
            self.drops.push(id.clone());
        }
        if !delta.drop.is_empty() {
            self.say(Kind::Report(Report { dropped: delta.drop, ..Report::default() }), now);
        }
        if delta.fetch.is_empty() {
            return;
        }
        let name = &self.hello.worker_id;
        for chunk in delta.fetch {
            assert!(!self.disk.contains_key(&chunk.id), "{name} has {} already", chunk.id);
            self.fetches.push(chunk.id.clone());
            self.downloads.insert(chunk.id.clone(), (now, chunk));
        }
        let (used, capacity) = (self.used(), self.capacity.unwrap_or(u64::MAX));
        assert!(used <= capacity, "{name} overflows, with {used} bytes of {capacity}");
    }
}

fn missing(chunk_id: String) -> FetchFailure {
    FetchFailure { chunk_id, reason: "no such object".into() }
}
