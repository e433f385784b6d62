//! The copies that can be evicted from a full disk, by worker and in eviction order.
//!
//! Finding them is O(copies), so the lists are cached across plans, and only changed chunks are listed
//! again. An entry may be stale, and is checked when it is taken.

use std::collections::{HashSet, VecDeque};

use rayon::prelude::*;

use super::view::PlanView;
use crate::{
    routing::table::{ChunkCopy, ChunkIx, Intent, Listing, State, WorkerIx},
    scheduler::core::{catalog::ChunkSet, policy::Bytes},
};

/// The kinds of evictable copy, in eviction order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Expendable {
    /// A copy of an on-demand object, which can always be read through.
    Cached,
    /// Above the minimum of a chunk that isn't hot.
    Cold,
    /// Above the minimum of a hot chunk.
    Popular,
    Orphan,
    Reserved,
    /// Within the minimum, but not the last.
    Redundant,
}

const KINDS: usize = Expendable::Redundant as usize + 1;

#[derive(Default)]
pub struct Victims {
    /// The last kind that is listed. `None` until a plan needs any.
    listed: Option<Expendable>,
    /// By worker, then by kind.
    queues: Vec<[Queue; KINDS]>,
    stale: ChunkSet,
    /// How many chunks have been listed again since the scan.
    relisted: usize,
}

#[derive(Clone, Default)]
struct Queue {
    chunks: VecDeque<ChunkIx>,
    /// An upper bound on the footprint of the valid entries.
    bytes: Bytes,
}

impl Victims {
    pub fn recheck(&mut self, chunks: &ChunkSet) {
        if self.listed.is_some() {
            self.stale.add_all(chunks);
        }
    }

    /// Makes sure that every copy of the kinds `up_to` this one is listed.
    pub fn refresh(&mut self, plan: &PlanView, up_to: Expendable) {
        self.recheck(plan.copies.changed());
        self.relisted += self.stale.len();
        if self.listed >= Some(up_to) && self.relisted <= plan.catalog.table().len() {
            return self.stale.take().into_iter().for_each(|chunk| self.list(plan, chunk));
        }
        let (listed, queues) =
            (self.listed.max(Some(up_to)), vec![Default::default(); plan.roster.slots()]);
        *self = Self { listed, queues, ..Self::default() };
        let yields = |chunk, &copy: &ChunkCopy| {
            kind(plan, chunk, copy).is_some_and(|kind| Some(kind) <= listed)
        };
        let found = plan
            .copies
            .select(plan.catalog, |(), row| row.copies.iter().any(|c| yields(row.chunk, c)));
        found.into_iter().for_each(|chunk| self.list(plan, chunk));
        self.queues.par_iter_mut().enumerate().for_each(|(at, queues)| {
            for queue in queues {
                let worth = |&chunk: &ChunkIx| worth(plan, chunk, WorkerIx(at as u16));
                queue.chunks.make_contiguous().sort_by_cached_key(worth);
            }
        });
    }

    /// The most bytes that copies of the kinds `up_to` this one could free on the worker.
    pub fn bytes(&self, worker: WorkerIx, up_to: Expendable) -> Bytes {
        self.queues[worker.index()][..=up_to as usize].iter().map(|queue| queue.bytes).sum()
    }

    /// Takes the chunks to evict from the worker to free `bytes`. If there aren't enough, takes none,
    /// and corrects [`bytes`](Self::bytes).
    pub fn take(
        &mut self,
        plan: &PlanView,
        worker: WorkerIx,
        up_to: Expendable,
        mut bytes: Bytes,
    ) -> Option<Vec<ChunkIx>> {
        let (queues, mut taken, mut seen) =
            (&mut self.queues[worker.index()], Vec::new(), HashSet::new());
        for (at, queue) in queues[..=up_to as usize].iter_mut().enumerate() {
            while bytes > 0
                && let Some(chunk) = queue.chunks.pop_front()
            {
                let kind = plan.copies.get(chunk, worker).and_then(|copy| kind(plan, chunk, copy));
                if kind.is_some_and(|kind| kind <= up_to) && seen.insert(chunk) {
                    queue.bytes -= plan.footprint(chunk, worker);
                    taken.push((at, chunk));
                    bytes -= plan.footprint(chunk, worker);
                }
            }
            if queue.chunks.is_empty() {
                queue.bytes = 0;
            }
        }
        if bytes <= 0 {
            return Some(taken.into_iter().map(|(_, chunk)| chunk).collect());
        }
        for (at, chunk) in taken {
            queues[at].chunks.push_back(chunk);
            queues[at].bytes += plan.footprint(chunk, worker);
        }
        None
    }

    /// Queues the chunk's evictable copies: at the front if not yet on disk, otherwise at the back.
    fn list(&mut self, plan: &PlanView, chunk: ChunkIx) {
        for &copy in plan.copies.of(chunk) {
            if let Some(kind) = kind(plan, chunk, copy).filter(|&kind| Some(kind) <= self.listed) {
                let queue = &mut self.queues[copy.worker.index()][kind as usize];
                match copy.state.is_on_disk() {
                    true => queue.chunks.push_back(chunk),
                    false => queue.chunks.push_front(chunk),
                }
                queue.bytes += plan.footprint(chunk, copy.worker);
            }
        }
    }
}

/// The sort key for eviction. The lowest goes first.
pub fn worth(plan: &PlanView, chunk: ChunkIx, worker: WorkerIx) -> impl Ord + Copy + use<> {
    let copy = plan.copies.get(chunk, worker).unwrap_or_default();
    let kind = kind(plan, chunk, copy);
    let demand =
        plan.demand.popularity().of(chunk).load / plan.planned(chunk).count().max(1) as f64;
    (kind.is_none(), kind, copy.state.is_on_disk(), demand.to_bits(), plan.hash(chunk))
}

fn kind(plan: &PlanView, chunk: ChunkIx, copy: ChunkCopy) -> Option<Expendable> {
    let (entry, member) = (plan.catalog.entry(chunk), |copy: &ChunkCopy| plan.member(copy.worker));
    if plan.footprint(chunk, copy.worker) == 0 || !copy.claims_room() || !member(&copy).is_active()
    {
        return None;
    }
    if !copy.is_planned() {
        return (entry.listing == Listing::Orphan).then_some(Expendable::Orphan);
    }
    let least =
        if copy.intent == Intent::Reserved { Expendable::Reserved } else { Expendable::Cached };
    let want = plan.demand.want(chunk, entry);
    // A confirmed copy is evicted only if other copies can be read now.
    let stands_in = |other: &ChunkCopy| match copy.state.is_confirmed() {
        true => other.state == State::Held && member(other).is_active(),
        false => !member(other).tier.is_out_of_service(),
    };
    match plan.planned(chunk).filter(|other| *other != copy && stands_in(other)).count() {
        _ if want.minimum == 0 => Some(least),
        0 => None,
        others if others < want.minimum.into() => Some(Expendable::Redundant),
        _ if want.is_hot => Some(least.max(Expendable::Popular)),
        _ => Some(least.max(Expendable::Cold)),
    }
}
