//! Reservations: objects that jobs have been promised, until a time.
//!
//! Only claims are durable. The worker that meets one is chosen again after a restart, or when it is
//! lost.

mod bids;
mod claims;
mod stored;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

pub use self::{
    bids::{BID_LIFETIME, Bids, OpenBid, Promised},
    claims::{Claim, Claims},
    stored::{StoredClaim, StoredReservation, stored_claims},
};
use crate::{
    routing::table::{ChunkIx, Listing, WorkerIx},
    scheduler::core::{catalog::Change, policy::Time},
};

#[derive(Default)]
pub struct Reservations {
    claims: Claims,
    claim_count: usize,
    by_name: BTreeMap<Arc<str>, BTreeSet<ChunkIx>>,
    /// For each chunk, when its first claim ends.
    endings: BTreeSet<(Time, ChunkIx)>,
    /// The last claim's zone, cached because the next claim usually shares it.
    last_zone: Option<Arc<str>>,
    bids: Bids,
    /// The chunks whose claims have changed, each with the worker that has bid for a new claim.
    changes: Vec<(ChunkIx, Option<WorkerIx>)>,
}

impl Reservations {
    /// A cheap clone of the claims only.
    pub fn snapshot(&self) -> Self {
        Self { claims: self.claims.clone(), ..Self::default() }
    }

    #[inline]
    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    pub fn by_name(&self) -> &BTreeMap<Arc<str>, BTreeSet<ChunkIx>> {
        &self.by_name
    }

    pub fn bids(&self) -> &Bids {
        &self.bids
    }

    pub fn bids_mut(&mut self) -> &mut Bids {
        &mut self.bids
    }

    /// Claims and open bids together.
    pub fn len(&self) -> usize {
        self.claim_count + self.bids.len()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.bids.deadline().into_iter().chain(self.endings.first().map(|&(end, _)| end)).min()
    }

    /// A second claim under the same name and zone extends the first one's period.
    pub fn add(
        &mut self,
        chunk: ChunkIx,
        name: &Arc<str>,
        stored: &StoredClaim,
        bidder: Option<WorkerIx>,
    ) {
        self.changes.push((chunk, bidder));
        if self.last_zone.as_deref().unwrap_or_default() != stored.zone {
            self.last_zone = (!stored.zone.is_empty()).then(|| stored.zone.as_str().into());
        }
        let (start, end) = (Duration::from_millis(stored.start_ms), stored.end());
        let mut claims = self.claims.on(chunk).to_vec();
        match claims.iter_mut().find(|old| old.name == *name && old.zone == self.last_zone) {
            Some(old) => (old.start, old.end) = (old.start.min(start), old.end.max(end)),
            None => {
                claims.push(Claim { name: name.clone(), zone: self.last_zone.clone(), start, end })
            }
        }
        self.by_name.entry(name.clone()).or_default().insert(chunk);
        self.set(chunk, claims);
    }

    pub fn release(&mut self, name: &str) {
        let chunks = Vec::from_iter(self.by_name.remove(name).unwrap_or_default());
        chunks.iter().for_each(|&chunk| self.end(chunk, |claim| *claim.name == *name));
        self.changes.extend(chunks.into_iter().map(|chunk| (chunk, None)));
    }

    pub fn expire(&mut self, now: Time) {
        self.bids.lapse(now);
        let due = self.endings.iter().take_while(|(end, _)| *end <= now);
        let chunks: Vec<_> = due.map(|&(_, chunk)| chunk).collect();
        chunks.iter().for_each(|&chunk| self.end(chunk, |claim| claim.end <= now));
        self.changes.extend(chunks.into_iter().map(|chunk| (chunk, None)));
    }

    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    pub fn take_changes(&mut self) -> Vec<(ChunkIx, Option<WorkerIx>)> {
        std::mem::take(&mut self.changes)
    }

    pub fn follow_catalog(&mut self, change: &Change) {
        if change.after.listing == Listing::Removed {
            self.end(change.chunk, |_| true);
        }
    }

    fn end(&mut self, chunk: ChunkIx, ends: impl Fn(&Claim) -> bool) {
        let (ended, kept): (Vec<_>, Vec<_>) = self.claims.on(chunk).iter().cloned().partition(ends);
        for Claim { name, .. } in ended {
            if kept.iter().all(|claim| claim.name != name)
                && let Some(chunks) = self.by_name.get_mut(&name)
                && chunks.remove(&chunk)
                && chunks.is_empty()
            {
                self.by_name.remove(&name);
            }
        }
        self.set(chunk, kept);
    }

    fn set(&mut self, chunk: ChunkIx, claims: Vec<Claim>) {
        let ending = |claims: &[Claim]| claims.iter().map(|claim| (claim.end, chunk)).min();
        if let Some(ending) = ending(self.claims.on(chunk)) {
            self.endings.remove(&ending);
        }
        self.endings.extend(ending(&claims));
        self.claim_count = self.claim_count + claims.len() - self.claims.on(chunk).len();
        self.claims.set(chunk, claims);
    }
}
