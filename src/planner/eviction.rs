//! Makes room on full disks.

use std::cmp::Reverse;

use super::{Bytes, Planner, Reason, roster::Standing};
use crate::table::{ChunkCopy, ChunkIx, Intent, Listing, State, WorkerIx};

/// The kinds of copy that can give way, in the order in which they do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Expendable {
    /// Of an on-demand object, which can always be read through.
    Cached,
    /// Above the minimum of a chunk that isn't hot.
    Cold,
    /// Above the minimum of one that is.
    Popular,
    Orphan,
    Reserved,
    /// Within the minimum, but not the last.
    Redundant,
}

/// The copies that may give way in one pass, by worker.
pub(super) struct Victims {
    up_to: Option<Expendable>,
    queues: Vec<Queue>,
}

#[derive(Clone, Default)]
struct Queue {
    /// Once sorted, the first to go is the last.
    chunks: Vec<ChunkIx>,
    sorted: bool,
    bytes: Bytes,
}

impl Victims {
    pub fn find(planner: &Planner, up_to: Option<Expendable>) -> Self {
        let mut victims = Self { up_to, queues: vec![Queue::default(); planner.roster.slots()] };
        if up_to.is_none() {
            return victims;
        }
        let yielding = |chunk| {
            let copies = planner.table().copies(chunk).iter();
            copies.filter(move |&&copy| planner.yields(chunk, copy, up_to))
        };
        for chunk in planner.ledger.select(|chunk, _| yielding(chunk).next().is_some()) {
            for copy in yielding(chunk) {
                let queue = &mut victims.queues[copy.worker.index()];
                queue.chunks.push(chunk);
                queue.bytes += Bytes::from(planner.table().entry(chunk).size);
            }
        }
        victims
    }

    /// The most room that the worker could have. Only [`make_room`](Self::make_room) finds out
    /// that a copy has stopped being expendable, since another of the same chunk gave way.
    pub fn reach(&self, planner: &Planner, worker: WorkerIx) -> Bytes {
        planner.room(worker) + self.queues[worker.index()].bytes
    }

    /// Evicts copies until the worker has room for `size`. If it can't, it evicts none, and the
    /// worker's reach falls below `size`.
    pub fn make_room(&mut self, planner: &mut Planner, worker: WorkerIx, size: Bytes) -> bool {
        let queue = &mut self.queues[worker.index()];
        let mut short = size - planner.room(worker);
        if short > 0 && !std::mem::replace(&mut queue.sorted, true) {
            queue.chunks.sort_by_cached_key(|&chunk| Reverse(planner.worth(chunk, worker)));
        }
        let mut doomed = Vec::new();
        while short > 0
            && let Some(chunk) = queue.chunks.pop()
        {
            let size = Bytes::from(planner.table().entry(chunk).size);
            queue.bytes -= size;
            if let Some(copy) = planner.table().copy(chunk, worker)
                && planner.yields(chunk, copy, self.up_to)
            {
                doomed.push((chunk, copy, size));
                short -= size;
            }
        }
        if short > 0 {
            queue.chunks.extend(doomed.iter().rev().map(|&(chunk, ..)| chunk));
            queue.bytes += doomed.iter().map(|&(.., size)| size).sum::<Bytes>();
            return false;
        }
        for (chunk, copy, _) in doomed {
            planner.unplan(chunk, copy, Intent::Evicted, Reason::Room);
            planner.agenda.chunks.insert(chunk);
        }
        true
    }
}

impl Planner {
    /// Takes copies off the workers that have been promised more than they can hold, as one has
    /// that returns with a smaller disk.
    pub(super) fn relieve(&mut self) {
        let overfull = |worker: &WorkerIx| {
            let (account, member) = (self.account(*worker), self.roster.member(*worker));
            member.standing == Standing::Active
                && (account.planned() > member.capacity
                    || (account.claimed > member.capacity && account.fetches > 0))
        };
        let workers: Vec<_> = self.roster.members().map(|(w, _)| w).filter(overfull).collect();
        let mut burdens = Vec::new();
        for chunk in self.ledger.chunks_on(&workers) {
            for copy in self.planned(chunk).filter(|c| workers.binary_search(&c.worker).is_ok()) {
                let key = (copy.state.is_confirmed(), self.worth(chunk, copy.worker));
                burdens.push((key, self.roster.member(copy.worker).hash, chunk, copy));
            }
        }
        burdens.sort_unstable_by_key(|&(key, worker_hash, ..)| (key, worker_hash));
        for (.., chunk, copy) in burdens {
            let account = self.account(copy.worker);
            // A confirmed copy goes on claiming its room until it has been replaced.
            let load = if copy.state.is_confirmed() { account.planned() } else { account.claimed };
            // An empty chunk frees nothing, but an overfull worker would never be sent its fetch.
            let stays = copy.state.is_confirmed() && self.table().entry(chunk).size == 0;
            if load > self.roster.member(copy.worker).capacity && !stays {
                let intent =
                    if copy.state.is_confirmed() { Intent::Surplus } else { Intent::Evicted };
                self.unplan(chunk, copy, intent, Reason::Room);
                self.agenda.chunks.insert(chunk);
            }
        }
    }

    /// Capacity comes before the number of copies. So a worker that is still overfull gives up
    /// the copies that found no other place, unless they are the last.
    pub(super) fn shed(&mut self) {
        let is_active = |planner: &Self, w| planner.roster.member(w).standing == Standing::Active;
        let members = self.roster.members().map(|(worker, _)| worker);
        let overfull = members.filter(|&w| self.room(w) < 0 && self.account(w).outgoing > 0);
        let workers: Vec<_> = overfull.filter(|&worker| is_active(self, worker)).collect();
        let mut chunks = self.ledger.chunks_on(&workers);
        chunks.retain(|&chunk| {
            self.table().entry(chunk).in_catalog()
                && self.planned(chunk).all(|copy| copy.state.is_confirmed())
        });
        chunks.sort_by_cached_key(|&chunk| self.table().entry(chunk).hash);
        for chunk in chunks {
            let mut readable = self.table().copies(chunk).to_vec();
            readable
                .retain(|c| c.state == State::Held && c.claims_room() && is_active(self, c.worker));
            readable.sort_by_key(|copy| (!copy.is_planned(), self.roster.member(copy.worker).hash));
            for &copy in readable.iter().skip(1) {
                if !copy.is_planned() && self.room(copy.worker) < 0 {
                    self.ledger.unplan(chunk, copy, Intent::Evicted);
                }
            }
        }
    }

    fn yields(&self, chunk: ChunkIx, copy: ChunkCopy, up_to: Option<Expendable>) -> bool {
        self.expendable(chunk, copy).is_some_and(|kind| Some(kind) <= up_to)
    }

    fn expendable(&self, chunk: ChunkIx, copy: ChunkCopy) -> Option<Expendable> {
        let entry = self.table().entry(chunk);
        let standing = |copy: &ChunkCopy| self.roster.member(copy.worker).standing;
        if entry.size == 0 || !copy.claims_room() || standing(&copy) != Standing::Active {
            return None;
        }
        if !copy.is_planned() {
            return (entry.listing == Listing::Orphan).then_some(Expendable::Orphan);
        }
        let least = match copy.intent {
            Intent::Reserved => Expendable::Reserved,
            _ => Expendable::Cached,
        };
        if !entry.in_catalog() {
            return Some(least);
        }
        // A confirmed copy gives way only to others that can be read now.
        let stands_in = |other: &ChunkCopy| match copy.state.is_confirmed() {
            true => other.state == State::Held && standing(other) == Standing::Active,
            false => standing(other) != Standing::Away,
        };
        let others = self.planned(chunk).filter(|other| *other != copy && stands_in(other)).count();
        if others < self.policy.dataset(entry.dataset).min_replicas.into() {
            (others > 0).then_some(Expendable::Redundant)
        } else if entry.target > self.policy.base(entry.dataset) {
            Some(least.max(Expendable::Popular))
        } else {
            Some(least.max(Expendable::Cold))
        }
    }

    /// Orders a worker's copies from the one that is missed least.
    fn worth(&self, chunk: ChunkIx, worker: WorkerIx) -> impl Ord + Copy + use<> {
        let copy = self.table().copy(chunk, worker).unwrap_or_default();
        let kind = self.expendable(chunk, copy);
        let demand = self.demand.accesses(chunk) / self.planned(chunk).count().max(1) as f64;
        let hash = self.table().entry(chunk).hash;
        (kind.is_none(), kind, copy.state.is_on_disk(), demand.to_bits(), hash)
    }
}
