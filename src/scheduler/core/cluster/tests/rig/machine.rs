//! A model worker: a disk, downloads that take time, and a stream that delays what it carries.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use super::{FOREVER, Protocol, Source, spares::Spares};
use crate::{
    api::{
        Chunk, Delta, FailureCause, Hello, Inventory, Report, RouteDataset, Welcome,
        subscribe_request::Kind,
    },
    rendezvous::hash_id,
    routing::{on_demand_dataset, table::Sums},
    scheduler::core::cluster::{Rejection, Session, Time},
};

const INVENTORY_PAGE: usize = 16;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(20);

struct Download {
    since: Time,
    asked: Chunk,
    /// What the source had when it began.
    found: Chunk,
}

/// An inventory of which only the sums have been sent.
struct Summed {
    sums: Sums,
    /// Each with whether it is a spare.
    entries: Vec<(Chunk, bool)>,
    /// What it has to say after the last page.
    deferred: Vec<Kind>,
}

impl Summed {
    fn bucket(&self, chunk: &Chunk) -> u32 {
        self.sums.bucket(hash_id(chunk.id.as_bytes()))
    }
}

#[derive(Default)]
pub struct Machine {
    /// What it says when it next connects.
    pub hello: Hello,
    pub protocol: Protocol,
    /// Its copies, apart from the spares. No ID is in both.
    pub disk: BTreeMap<String, Chunk>,
    pub spares: Spares,
    /// How long each message takes, either way.
    pub latency: Duration,
    /// With [`FOREVER`], its downloads hang.
    pub download_time: Duration,
    /// The chunks that it fails to download.
    pub unfetchable: BTreeSet<String>,
    /// The IDs of every fetch and every drop or release that has reached it.
    pub fetches: Vec<String>,
    pub drops: Vec<String>,
    /// How many entries its inventories have listed.
    pub listed: usize,
    /// How the scheduler ended its last stream.
    pub farewell: Option<Result<(), Rejection>>,

    pub(super) session: Option<Session>,
    /// As it was announced on the open stream.
    capacity: Option<u64>,
    overhead: u64,
    /// As it was welcomed on the open stream.
    datasets: Vec<RouteDataset>,
    downloads: BTreeMap<String, Download>,
    /// While it waits to hear which buckets to list.
    summed: Option<Summed>,
    progress_told_at: Time,
    incoming: VecDeque<(Time, Delta)>,
    outgoing: VecDeque<(Time, Kind)>,
}

impl Machine {
    pub fn is_connected(&self) -> bool {
        self.session.is_some()
    }

    /// The bytes on its disk, with the downloads under way and without the spares.
    pub fn used(&self) -> u64 {
        let downloads = self.downloads.values().map(|download| &download.asked);
        self.disk.values().chain(downloads).map(Chunk::size_bytes).sum()
    }

    /// What those take of its capacity.
    fn footprint(&self) -> u64 {
        self.used() + self.overhead * (self.disk.len() + self.downloads.len()) as u64
    }

    pub fn store(&mut self, chunks: Vec<Chunk>) {
        for chunk in chunks {
            self.spares.delete(&chunk.id);
            self.downloads.remove(&chunk.id);
            self.disk.insert(chunk.id.clone(), chunk);
        }
    }

    pub fn store_spare(&mut self, chunk: Chunk) {
        self.disk.remove(&chunk.id);
        self.spares.keep(chunk);
    }

    /// The downloads that it would go on with. Another disk or protocol is another process.
    pub(super) fn fetching(&self) -> Vec<Chunk> {
        let goes_on = self.protocol == Protocol::Full
            && self.capacity == self.hello.capacity_bytes
            && self.overhead == u64::from(self.hello.copy_overhead_bytes);
        self.downloads.values().filter(|_| goes_on).map(|it| it.asked.clone()).collect()
    }

    pub(super) fn open(&mut self, session: Session, welcome: Welcome, now: Time) {
        self.hang_up();
        self.downloads.retain(|id, _| welcome.resumed.contains(id));
        (self.session, self.farewell) = (Some(session), None);
        (self.capacity, self.datasets) = (self.hello.capacity_bytes, welcome.datasets);
        self.overhead = self.hello.copy_overhead_bytes.into();
        if !self.hello.keeps_spares {
            self.spares.clear();
        }
        self.evict();
        let [copies, spares] = self.stock();
        match Sums::of(&copies, &spares).filter(|_| self.protocol == Protocol::Full) {
            None => self.list(pages(&copies, &spares), now),
            Some(sums) => {
                self.say(Kind::InventorySums(sums.to_message()), now);
                let [copies, spares] = [(copies, false), (spares, true)]
                    .map(|(chunks, is_spare)| chunks.into_iter().map(move |it| (it, is_spare)));
                let entries = copies.chain(spares).collect();
                self.summed = Some(Summed { sums, entries, deferred: Vec::new() });
            }
        }
    }

    /// The copies that its sums have stood for, outside the buckets that it must list.
    pub(super) fn vouched_for(&self, buckets: &[u32]) -> Vec<Chunk> {
        let summed = self.summed.as_ref().expect("it has sent sums");
        let copies = summed.entries.iter().filter(|(_, is_spare)| !is_spare).map(|(it, _)| it);
        copies.filter(|it| !buckets.contains(&summed.bucket(it))).cloned().collect()
    }

    fn list(&mut self, pages: Vec<Inventory>, now: Time) {
        for (number, page) in (0..).zip(pages) {
            self.say(Kind::Inventory(page), now + self.latency * number);
        }
    }

    /// A page for each bucket, and an empty last one.
    fn list_buckets(&mut self, buckets: &[u32], now: Time) {
        let summed = self.summed.take().expect("it has sent sums");
        let page = |&bucket: &u32| {
            let of_kind = |kind| {
                let entries = summed
                    .entries
                    .iter()
                    .filter(|(it, is_spare)| *is_spare == kind && summed.bucket(it) == bucket);
                entries.map(|(it, _)| it.clone()).collect()
            };
            Inventory {
                chunks: of_kind(false),
                spares: of_kind(true),
                listed_below: bucket + 1,
                last: false,
            }
        };
        let last = Inventory { last: true, ..Inventory::default() };
        self.list(buckets.iter().map(page).chain([last]).collect(), now);
        summed.deferred.into_iter().for_each(|message| self.say(message, now));
    }

    /// Its downloads stand still until it can report on them.
    fn running_downloads(&self) -> impl Iterator<Item = &Download> {
        self.downloads.values().filter(|_| self.is_connected() && self.summed.is_none())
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
        if !is_planned
            && self.spares.get(id).is_none()
            && let Some(left) = self.room().checked_sub(object.size_bytes())
        {
            self.spares.shrink_to(left);
            self.spares.keep(object);
        }
        true
    }

    /// Whether it has lost its copy, and the scheduler is yet to hear so.
    pub(super) fn is_reporting_loss(&self, id: &String) -> bool {
        let tells = |message: &Kind| matches!(message, Kind::Report(r) if r.lost.contains(id));
        let deferred = self.summed.iter().flat_map(|summed| &summed.deferred);
        self.outgoing.iter().map(|(_, message)| message).chain(deferred).any(tells)
    }

    pub(super) fn cancel_downloads(&mut self) {
        self.downloads.clear();
    }

    /// The messages that were under way are lost, and so are a minimal worker's downloads.
    pub(super) fn hang_up(&mut self) {
        (self.session, self.summed) = (None, None);
        self.downloads.retain(|_, _| self.protocol == Protocol::Full);
        self.incoming.clear();
        self.outgoing.clear();
    }

    pub(super) fn say(&mut self, message: Kind, now: Time) {
        if let Some(summed) = &mut self.summed {
            summed.deferred.push(message);
        } else if self.is_connected() {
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
        let downloads =
            self.running_downloads().map(|download| download.since + self.download_time);
        let downloads = downloads.chain(self.next_progress_report());
        let incoming = self.incoming.front().map(|(due, _)| *due);
        downloads.chain(incoming).chain(self.outgoing.front().map(|(due, _)| *due)).min()
    }

    /// Does what is due, and returns the messages that reach the scheduler now.
    pub(super) fn work(&mut self, source: &Source, now: Time) -> Vec<Kind> {
        while let Some((_, delta)) = self.incoming.pop_front_if(|(due, _)| *due <= now) {
            if let Some(list) = &delta.list_buckets {
                self.list_buckets(&list.buckets, now);
            }
            let to_measure = delta.measure.clone();
            self.obey(delta, source, now);
            to_measure.into_iter().for_each(|id| self.measure(id, source, now));
        }
        let (mut report, time) = (Report::default(), self.download_time);
        let runs = self.running_downloads().next().is_some();
        let done = self.downloads.extract_if(.., |_, it| runs && it.since + time <= now);
        for (id, Download { asked, found, .. }) in done.collect::<Vec<_>>() {
            if self.unfetchable.contains(&id) {
                report.failed.push(self.protocol.failure(id, FailureCause::Missing));
            } else if self.protocol.accepts(&asked, &found) {
                self.keep_fetched(found, &mut report);
            } else {
                report.failed.push(self.protocol.failure(id, FailureCause::Changed));
            }
        }
        if self.next_progress_report().is_some_and(|at| at <= now) {
            report.progressing = self.downloads.keys().cloned().collect();
            self.progress_told_at = now;
        }
        if report != Report::default() {
            self.say(Kind::Report(report), now);
        }
        let arrived = std::iter::from_fn(|| self.outgoing.pop_front_if(|(due, _)| *due <= now));
        let arrived: Vec<_> = arrived.map(|(_, message)| message).collect();
        for message in &arrived {
            if let Kind::Inventory(page) = message {
                self.listed += page.chunks.len() + page.spares.len();
            }
        }
        arrived
    }

    fn next_progress_report(&self) -> Option<Time> {
        let first = self.running_downloads().map(|download| download.since).min()?;
        (self.protocol == Protocol::Full && self.download_time != FOREVER)
            .then(|| first.max(self.progress_told_at) + PROGRESS_INTERVAL)
    }

    fn keep_fetched(&mut self, copy: Chunk, report: &mut Report) {
        report.fetched.push(copy.id.clone());
        report.contents.extend((self.protocol == Protocol::Full).then(|| copy.clone()));
        self.store(vec![copy]);
    }

    fn measure(&mut self, id: String, source: &Source, now: Time) {
        let mut report = Report::default();
        match source.object(&id).filter(|_| !self.unfetchable.contains(&id)) {
            Some(object) => {
                report
                    .measured
                    .push(Chunk { sha256: String::new(), ..self.protocol.describe(&object) });
            }
            None => report.failed.push(self.protocol.failure(id, FailureCause::Missing)),
        }
        self.say(Kind::Report(report), now);
    }

    /// Its copies, and its spares.
    fn stock(&self) -> [Vec<Chunk>; 2] {
        let copies: Vec<_> = self.disk.values().map(|held| self.protocol.describe(held)).collect();
        let spares: Vec<_> = self
            .spares
            .iter()
            .filter(|spare| !self.is_on_demand(&spare.id))
            .map(|held| self.protocol.describe(held))
            .collect();
        [copies, spares]
    }

    fn obey(&mut self, delta: Delta, source: &Source, now: Time) {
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
        let mut report = Report { dropped, ..Report::default() };
        if self.protocol == Protocol::Full {
            report.purge_mark = delta.purge_mark;
            for id in self.spares.ids() {
                if delta.discard_on_demand && self.is_on_demand(&id) {
                    self.spares.delete(&id);
                }
            }
        }
        self.start_fetches(delta.fetch, source, &mut report, now);
        self.evict();
        if report != Report::default() {
            self.say(Kind::Report(report), now);
        }
        if delta.snapshot_spares {
            self.say(Kind::SpareSnapshot(self.spares.snapshot()), now);
        }
    }

    /// Those that a spare answers at once go into `report`.
    fn start_fetches(
        &mut self,
        chunks: Vec<Chunk>,
        source: &Source,
        report: &mut Report,
        now: Time,
    ) {
        let name = self.hello.worker_id.clone();
        for asked in chunks {
            let id = asked.id.clone();
            assert!(!self.disk.contains_key(&id), "{name} has {id} already");
            self.fetches.push(id.clone());
            match self.spares.get(&id).filter(|spare| self.protocol.accepts(&asked, spare)) {
                Some(spare) => self.keep_fetched(spare.clone(), report),
                None => {
                    self.downloads
                        .insert(id, Download { since: now, found: source.get(&asked), asked });
                }
            }
            let (used, capacity) = (self.footprint(), self.capacity.unwrap_or(u64::MAX));
            assert!(used <= capacity, "{name} overflows, with {used} bytes of {capacity}");
        }
    }

    /// The bytes that its copies and downloads leave for spares.
    fn room(&self) -> u64 {
        self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.footprint()))
    }

    fn evict(&mut self) {
        self.spares.shrink_to(self.room());
    }
}

/// The spares have pages of their own, after the copies.
fn pages(copies: &[Chunk], spares: &[Chunk]) -> Vec<Inventory> {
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
