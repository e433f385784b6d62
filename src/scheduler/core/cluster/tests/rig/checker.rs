//! The guarantees that hold at every step.
//!
//! It judges from the outside: by what operators were promised, what went over each stream, and
//! what routers are shown. Only [`audit`] looks inside. Each [`Machine`](super::Machine) checks
//! its own capacity.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use prost::Message;

use super::{jobs::Promise, stream::Stream};
use crate::{
    api::{Chunk, Delta, content::Content, subscribe_request::Kind},
    routing::{Routes, table::WorkerIx},
    scheduler::core::{
        cluster::{Applied, Cluster, Command, Time},
        fleet::Phase,
        policy::Policy,
    },
};

const MAX_MESSAGE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Checker {
    /// By worker.
    pub streams: BTreeMap<usize, Stream>,
    /// As it was acknowledged.
    pub catalog: BTreeMap<String, Listed>,
    pub promises: Vec<Promise>,
    /// The IDs of the workers whose drain was acknowledged, and still stands.
    pub drained: BTreeSet<String>,
    /// Every ID that has been removed on purpose, replaced or purged, or has ended as an orphan.
    pub removed: BTreeSet<String>,
    /// When each ID was first in an inventory.
    first_listed: BTreeMap<String, Time>,
    has_released_orphans: bool,
}

pub(super) struct Listed {
    pub chunk: Chunk,
    /// Each worker that has been a replica, and when it ceased to be one.
    routed: BTreeMap<usize, Option<Time>>,
}

impl Listed {
    pub fn content(&self) -> Content<'_> {
        Content::of(&self.chunk).unwrap()
    }

    /// Whether a fetch names all that was acknowledged of the chunk.
    fn is_named_by(&self, fetch: &Chunk) -> bool {
        let Chunk { size_bytes, sha256, version, .. } = &self.chunk;
        *size_bytes == fetch.size_bytes
            && (sha256.is_empty() || *sha256 == fetch.sha256)
            && (version.is_empty() || *version == fetch.version)
    }

    fn complete(&mut self, again: &Chunk) {
        let Chunk { sha256, version, .. } = &mut self.chunk;
        for (ours, theirs) in [(sha256, &again.sha256), (version, &again.version)] {
            if !theirs.is_empty() {
                ours.clone_from(theirs);
            }
        }
    }
}

impl Checker {
    pub fn acknowledged(&mut self, command: &Command, applied: Applied, policy: &Policy) {
        match command {
            Command::ReplaceChunks(chunks) if applied.replaced > 0 => {
                assert_eq!(applied.replaced, chunks.len(), "the rig replaces all chunks or none");
                for chunk in chunks {
                    self.outdate(&chunk.id);
                    let listed = Listed { chunk: chunk.clone(), routed: BTreeMap::new() };
                    self.catalog.insert(chunk.id.clone(), listed);
                }
            }
            Command::AddChunks(chunks) | Command::ReplaceChunks(chunks) => {
                for chunk in chunks {
                    let listed = Listed { chunk: chunk.clone(), routed: BTreeMap::new() };
                    self.catalog.entry(chunk.id.clone()).or_insert(listed).complete(chunk);
                }
            }
            Command::RemoveChunks(ids) => {
                for id in ids {
                    let was_listed = self.catalog.remove(id).is_some();
                    self.promises.retain(|promise| !(was_listed && promise.id == *id));
                    if was_listed || policy.dataset(policy.dataset_of(id)).on_demand {
                        self.outdate(id);
                    }
                }
            }
            Command::ReleaseReservation(name) => self.promises.retain(|p| p.name != *name),
            Command::Drain(id) => drop(self.drained.insert(id.clone())),
            Command::Undrain(id) | Command::Forget(id) => drop(self.drained.remove(id)),
            Command::ReleaseOrphans => {
                self.has_released_orphans = true;
                self.release_orphans(Time::MAX);
            }
            _ => {}
        }
    }

    pub fn heard(&mut self, worker: usize, message: &Kind, now: Time) {
        if let Kind::Inventory(page) = message {
            for chunk in &page.chunks {
                self.first_listed.entry(chunk.id.clone()).or_insert(now);
            }
        }
        self.stream(worker).heard(message, now);
    }

    pub fn sent(&mut self, worker: usize, delta: &Delta, cluster: &Cluster, now: Time) {
        assert!(self.stream(worker).serving, "w{worker} is sent a delta during its inventory");
        if cluster.owners.fleet.phase() == Phase::WarmingUp {
            let is_replaced = |chunk: &Chunk| {
                cluster
                    .owners
                    .catalog
                    .find_listed(&chunk.id)
                    .is_some_and(|it| cluster.owners.catalog.generation(it) > 0)
            };
            let is_correction = delta.fetch.iter().all(is_replaced) && delta.release.is_empty();
            assert!(
                is_correction && delta.measure.is_empty(),
                "w{worker} is sent {delta:?} during warm-up"
            );
        }
        assert!(delta.encoded_len() < MAX_MESSAGE_BYTES);
        self.stream(worker).check_understands(delta);
        for id in &delta.release {
            self.check_release(worker, id, &cluster.owners.config.policy);
        }
        for id in delta.drop.iter().chain(&delta.release) {
            let Some(held) = self.stream(worker).sent_drop(id) else { continue };
            match cluster
                .owners
                .catalog
                .find_listed(id)
                .map(|chunk| cluster.owners.catalog.content(chunk))
            {
                Some(content) if content.agrees_with(&Content::of(&held).unwrap()) => {
                    self.check_drop_of_copy(worker, id, cluster, now);
                }
                Some(_) => {}
                None if cluster.owners.catalog.dataset_of(id).on_demand => {
                    self.check_drop_of_object(worker, id, now)
                }
                None => self.check_drop_of_stray(worker, id, cluster, now),
            }
        }
        for chunk in &delta.fetch {
            let is_known = self.catalog.get(&chunk.id).is_some_and(|l| l.is_named_by(chunk))
                || cluster.owners.catalog.dataset_of(&chunk.id).on_demand;
            assert!(is_known, "w{worker} is asked for {chunk:?}, which the catalog lacks");
            self.stream(worker).sent_fetch(chunk, now);
        }
        let open = self.stream(worker).fetching.len();
        assert!(open <= cluster.owners.config.fetch_window, "w{worker} has {open} open fetches");
    }

    /// The worker has been told that it may stop.
    pub fn released(&self, worker: usize) {
        for (id, listed) in &self.catalog {
            let is_needed =
                self.streams[&worker].has(id, &listed.content()) && !self.is_doomed(worker, id);
            let mut heirs = self.holders(id).filter(|heir| !self.streams[heir].leaving);
            assert!(!is_needed || heirs.next().is_some(), "w{worker} leaves with the last {id}");
        }
    }

    /// Locate tells the truth, the catalog is what was acknowledged, and status agrees with both.
    pub fn published(&mut self, cluster: &Cluster, now: Time) {
        let (routes, status) = (cluster.routes(), cluster.status());
        let (mut replicas, mut unavailable, mut short) = (0, 0, 0);
        for (id, listed) in &mut self.catalog {
            let chunk =
                cluster.owners.catalog.find_listed(id).expect("an acknowledged chunk is lost");
            assert_eq!(cluster.owners.catalog.chunk(chunk), listed.chunk);
            let named = named(&routes, id);
            for (worker, until) in &mut listed.routed {
                if !named.contains(worker) {
                    until.get_or_insert(now);
                }
            }
            for &worker in &named {
                check_named(&mut self.streams, worker, id, &listed.content());
                listed.routed.insert(worker, None);
            }
            replicas += named.len() as u64;
            unavailable += u64::from(named.is_empty());
            short +=
                u64::from(named.len() < cluster.owners.catalog.dataset_of(id).min_replicas.into());
        }
        for (chunk, _) in routes.table.entries().filter(|(_, entry)| entry.is_on_demand()) {
            let (id, content) = (&routes.table.id(chunk), routes.table.content(chunk));
            for worker in named(&routes, id) {
                check_named(&mut self.streams, worker, id, &content);
                replicas += 1;
            }
        }
        assert_eq!(
            (
                status.chunks,
                status.replicas,
                status.unavailable_chunks,
                status.under_replicated_chunks
            ),
            (self.catalog.len() as u64, replicas, unavailable, short),
            "status miscounts chunks, replicas, the unavailable or the under-replicated"
        );
        self.check_stalls(&status.warnings, cluster.owners.config.fetch_timeout, now);
        if let Some(expired) = now.checked_sub(cluster.owners.config.orphan_grace) {
            self.release_orphans(expired);
        }
        audit(cluster);
    }

    /// Status speaks of a stall exactly when an open fetch has been silent for the timeout.
    fn check_stalls(&mut self, warnings: &[String], timeout: Duration, now: Time) {
        let mut any = false;
        for fetch in self.streams.values_mut().flat_map(|stream| stream.fetching.values_mut()) {
            fetch.has_stalled |= now - fetch.heard_at >= timeout;
            any |= fetch.has_stalled;
        }
        assert_eq!(warnings.iter().any(|warning| warning.contains("no known progress")), any);
    }

    /// The connected workers that have confirmed the catalog chunk.
    pub fn holders(&self, id: &str) -> impl Iterator<Item = usize> {
        let content = self.catalog[id].content();
        self.streams.iter().filter(move |(_, s)| s.has(id, &content)).map(|(&worker, _)| worker)
    }

    /// A worker is told to keep only what it may hold, and what a removal could find again.
    fn check_release(&self, worker: usize, id: &str, policy: &Policy) {
        let (hello, dataset) =
            (&self.streams[&worker].hello, policy.dataset(policy.dataset_of(id)));
        assert!(
            !self.drained.contains(&hello.worker_id),
            "w{worker} is drained, and may keep {id}"
        );
        assert!(dataset.admits(&hello.labels), "w{worker} lacks the labels, and may keep {id}");
        // An inventory lists no spare under an on-demand prefix, even one of a catalog chunk.
        let can_be_removed = self.catalog.contains_key(id) != dataset.on_demand;
        assert!(can_be_removed, "w{worker} may keep {id}, which no removal would delete");
    }

    /// Fetch before drop, and the drop delay.
    fn check_drop_of_copy(&self, worker: usize, id: &str, cluster: &Cluster, now: Time) {
        if self.is_doomed(worker, id) {
            return;
        }
        if let Some(until) = self.catalog[id].routed.get(&worker) {
            let waited = now - until.unwrap_or(now);
            assert!(
                waited >= cluster.owners.config.drop_delay,
                "w{worker} drops {id} after {waited:?}"
            );
        }
        let (plan, chunk) =
            (cluster.view().plan(), cluster.owners.catalog.find_listed(id).unwrap());
        let (pool, want) = (plan.pool(chunk), plan.want(chunk));
        let members = || cluster.owners.fleet.roster().members().map(|(_, member)| member);
        let is_limited = |stream: &Stream| stream.hello.capacity_bytes.is_some();
        let is_steady = !cluster.status().paused && members().all(|member| member.is_active());
        let floor = if is_limited(&self.streams[&worker]) {
            1
        } else if is_steady && !self.streams.values().any(is_limited) {
            // An unwell worker is owed no copy above the minimum.
            let eligible = members().filter(|member| member.may_take(pool)).count();
            eligible.min(want.copies.into()).max(want.minimum.into())
        } else {
            want.minimum.into()
        };
        let left = self.holders(id).count();
        assert!(left >= floor, "w{worker} drops {id}, which leaves {left} copies of {floor}");
    }

    /// A reserved object stays, unless its room is needed or its worker may not keep it.
    fn check_drop_of_object(&self, worker: usize, id: &str, now: Time) {
        let hello = &self.streams[&worker].hello;
        let is_promised = |promise: &Promise| promise.id == id && promise.binds(hello, now);
        let may_go = !self.promises.iter().any(is_promised)
            || self.streams.values().any(|stream| stream.confirmed.contains_key(id))
            || self.is_doomed(worker, id)
            || hello.capacity_bytes.is_some()
            || self.drained.contains(&hello.worker_id);
        assert!(may_go, "w{worker} drops the last {id}, which is reserved");
    }

    /// An orphan is kept for its grace, unless it is released or its room is needed.
    fn check_drop_of_stray(&self, worker: usize, id: &str, cluster: &Cluster, now: Time) {
        let may_go = self.removed.contains(id)
            || self.has_released_orphans
            || self.streams[&worker].hello.capacity_bytes.is_some()
            || now - self.first_listed[id] >= cluster.owners.config.orphan_grace;
        assert!(may_go, "w{worker} drops the orphan {id} within its grace");
    }

    /// The chunk was removed, or released as an orphan, and added again, and this copy hasn't been
    /// routed to since, on this stream. It may be outdated.
    fn is_doomed(&self, worker: usize, id: &str) -> bool {
        self.removed.contains(id) && !self.streams[&worker].routed.contains(id)
    }

    fn release_orphans(&mut self, listed_by: Time) {
        let old = self.first_listed.iter().filter(|(_, at)| **at <= listed_by).map(|(id, _)| id);
        self.removed.extend(old.filter(|id| !self.catalog.contains_key(*id)).cloned());
    }

    fn outdate(&mut self, id: &str) {
        self.removed.insert(id.to_owned());
        self.streams.values_mut().for_each(|stream| _ = stream.routed.remove(id));
    }

    fn stream(&mut self, worker: usize) -> &mut Stream {
        self.streams.get_mut(&worker).expect("the stream is open")
    }
}

fn check_named(streams: &mut BTreeMap<usize, Stream>, worker: usize, id: &str, content: &Content) {
    let stream = streams.get_mut(&worker).filter(|stream| stream.has(id, content));
    let stream =
        stream.unwrap_or_else(|| panic!("Locate names w{worker}, which hasn't confirmed {id}"));
    stream.routed.insert(id.to_owned());
}

/// The numbers of the workers that Locate names as the chunk's replicas, in order.
pub(super) fn named(routes: &Routes, id: &str) -> Vec<usize> {
    let routed = routes.table.find(id).filter(|&chunk| routes.table.entry(chunk).is_routed());
    let replicas = routed.into_iter().flat_map(|chunk| routes.replicas(chunk));
    let mut numbers: Vec<_> = replicas.map(|at| number(routes, at)).collect();
    numbers.sort_unstable();
    numbers
}

/// The number of the worker that routers know by this slot.
pub(super) fn number(routes: &Routes, slot: WorkerIx) -> usize {
    routes.fleet.endpoint(slot).unwrap().worker_id[1..].parse().unwrap()
}

/// Each worker's account is what its copies add up to, and each copy is on a worker of its own.
pub fn audit(cluster: &Cluster) {
    let (copies, mut booked) = (cluster.owners.holdings.copies(), 0);
    for (at, worker) in cluster.owners.fleet.workers().iter() {
        let account = cluster.owners.holdings.audit(&cluster.owners.catalog, at);
        assert_eq!(copies.account(at), &account, "the account of {}", worker.id());
        booked += account.copies as usize;
    }
    let all: usize =
        cluster.owners.catalog.table().entries().map(|(chunk, _)| copies.of(chunk).len()).sum();
    assert_eq!(all, booked, "a copy is doubled, or on a worker that has gone");
}
