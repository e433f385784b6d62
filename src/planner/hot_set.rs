//! Which objects of on-demand datasets earn planned copies, and how many.
//!
//! Workers read such objects through and keep them as spares, unknown to the planner. It only
//! counts accesses, in a sketch. An object that draws enough of them enters the table, and leaves
//! it when they stop. That takes accesses to the object itself, so a scan changes nothing.

use std::cmp::Reverse;

use super::{
    Planner,
    needs::{Needs, SLACK},
};
use crate::{
    rendezvous::hash_id,
    table::{ChunkIx, Entry, Facts, Listing},
};

/// The accesses, aged as all estimates are, at which an object enters the hot set and leaves it.
const ENTRY_ACCESSES: u8 = 20;
const EXIT_ACCESSES: f64 = 3.0;
const MAX_HOT: usize = 100_000;
/// A full hot set is cut back to this at the end of an epoch, to let newcomers in.
const TRIMMED: usize = MAX_HOT / 10 * 9;

impl Planner {
    pub fn is_on_demand(&self, id: &str) -> bool {
        self.policy.dataset(self.policy.dataset_of(id)).on_demand
    }

    /// Enters an on-demand object that the table doesn't have. It earns no copy by that.
    pub fn add_on_demand(&mut self, id: &str, facts: Option<Facts>) -> ChunkIx {
        let dataset = self.policy.dataset_of(id);
        let listing = if facts.is_some() { Listing::Cached } else { Listing::Unsized };
        let list = |entry: &mut Entry| (entry.listing, entry.dataset) = (listing, dataset);
        self.ledger.insert(id, facts.unwrap_or_default(), list)
    }

    /// Lets an object whose size wasn't known be placed.
    pub fn set_size(&mut self, chunk: ChunkIx, facts: Facts) {
        if self.table().entry(chunk).listing == Listing::Unsized {
            let id = self.table().id(chunk).to_owned();
            self.ledger.describe(chunk, &id, facts);
            self.ledger.amend(chunk, |entry| entry.listing = Listing::Cached);
        }
    }

    /// Puts an object in the hot set, as if it had just earned that.
    pub fn make_hot(&mut self, chunk: ChunkIx) {
        self.demand.set_accesses(chunk, self.demand.accesses(chunk).max(ENTRY_ACCESSES.into()));
        self.ledger.amend(chunk, |entry| entry.target = entry.target.max(1));
        self.hot_objects += 1;
    }

    /// Counts accesses to IDs that routers didn't find in their tables.
    pub fn observe_unrouted(&mut self, accesses: &[(String, u64)]) {
        let mut known = Vec::new();
        for (id, count) in accesses {
            if let Some(chunk) = self.table().find(id) {
                known.push((chunk, *count));
            } else if self.is_on_demand(id) {
                self.demand.count_in_total(*count);
                let estimate = self.sketch.add(hash_id(id.as_bytes()), *count);
                if estimate >= ENTRY_ACCESSES && self.hot_objects < MAX_HOT {
                    let chunk = self.add_on_demand(id, None);
                    self.demand.set_accesses(chunk, (*count).max(estimate.into()) as f64);
                    self.make_hot(chunk);
                }
            }
        }
        self.observe(&known);
    }

    /// Counts those of `accesses` that are to on-demand objects in the table.
    pub(super) fn observe_objects(&mut self, accesses: &[(ChunkIx, u64)]) {
        let mut objects = Vec::new();
        let accesses = self.accesses_to(accesses, Entry::is_on_demand);
        self.demand.count(&accesses, |chunk, _| objects.push(chunk));
        if !objects.is_empty() {
            self.revise_objects(objects, false);
        }
    }

    pub(super) fn age_hot_set(&mut self) {
        self.sketch.halve();
        if self.hot_objects == 0 {
            return;
        }
        let mut hot = self.ledger.select(|_, entry| entry.is_on_demand() && entry.target > 0);
        self.hot_objects = hot.len();
        if hot.len() >= MAX_HOT {
            let key =
                |&c: &ChunkIx| (self.demand.accesses(c).to_bits(), self.table().entry(c).hash);
            hot.sort_by_cached_key(|chunk| Reverse(key(chunk)));
            hot[TRIMMED..].iter().for_each(|&chunk| self.demand.set_accesses(chunk, 0.0));
        }
        self.revise_objects(hot, true);
    }

    fn revise_objects(&mut self, objects: Vec<ChunkIx>, may_fall: bool) {
        let needs = self.needs();
        let earned = |chunk| (chunk, self.copies_earned(&needs, chunk, may_fall));
        for (chunk, target) in objects.into_iter().map(earned).collect::<Vec<_>>() {
            let old = self.table().entry(chunk).target;
            if target != old && (old > 0 || self.hot_objects < MAX_HOT) {
                self.hot_objects =
                    self.hot_objects + usize::from(old == 0) - usize::from(target == 0);
                self.ledger.amend(chunk, |entry| entry.target = target);
            }
        }
    }

    fn copies_earned(&self, needs: &Needs, chunk: ChunkIx, may_fall: bool) -> u16 {
        let (entry, evidence) = (self.table().entry(chunk), self.demand.evidence(chunk));
        let most = self.policy.dataset(entry.dataset).max_replicas;
        let copies = |evidence| ((needs.raw(entry, evidence) + 0.5) as u16).min(most).max(1);
        match entry.target {
            0 if evidence.accesses < ENTRY_ACCESSES.into() => 0,
            _ if may_fall && evidence.accesses < EXIT_ACCESSES => 0,
            target if copies(evidence.low()) > target => copies(evidence.low()),
            target if may_fall && needs.raw(entry, evidence.high()) * SLACK < target.into() => {
                copies(evidence.high())
            }
            target => target,
        }
    }
}
