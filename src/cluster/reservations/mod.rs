//! Reservations: objects that jobs have been promised, until a time.
//!
//! What is durable is the claim. Which worker meets it is not: as for any placement, that is
//! worked out again from the inventories, and whenever a worker is lost.

mod bids;
mod claims;
mod listing;
mod offers;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use prost::Message;
use prost_types::Timestamp;

pub use self::offers::{Deal, MAX_AHEAD, MAX_WANTS};
use self::{
    bids::Bids,
    claims::{Claim, Claims},
};
use super::{Cluster, Time};
use crate::{
    planner::Promised,
    rendezvous::Ranking,
    table::{ChunkIx, Facts, Intent, Listing, WorkerIx},
};

/// A snapshot puts at most this many claims in a record.
const CLAIMS_PER_RECORD: usize = 1000;

/// Claims that are added to a reservation. This is a stored format.
#[derive(Clone, PartialEq, Message)]
pub struct StoredReservation {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(message, repeated, tag = "2")]
    pub claims: Vec<StoredClaim>,
}

#[derive(Clone, PartialEq, Message)]
pub struct StoredClaim {
    #[prost(string, tag = "1")]
    chunk_id: String,
    #[prost(uint64, optional, tag = "2")]
    size_bytes: Option<u64>,
    /// Empty for any.
    #[prost(string, tag = "3")]
    zone: String,
    /// Both since the Unix epoch.
    #[prost(uint64, tag = "4")]
    start_ms: u64,
    #[prost(uint64, tag = "5")]
    end_ms: u64,
    /// The bid that it confirms. It means nothing after a restart.
    #[prost(uint64, tag = "6")]
    bid_id: u64,
}

impl StoredClaim {
    fn end(&self) -> Time {
        Duration::from_millis(self.end_ms)
    }
}

#[derive(Clone, Default)]
pub(super) struct Reservations {
    pub claims: Claims,
    bids: Bids,
    /// The chunks with a claim that no worker can meet.
    pub unmet: BTreeSet<ChunkIx>,
}

impl Reservations {
    pub fn deadline(&self) -> Option<Time> {
        self.bids.deadline().into_iter().chain(self.claims.next_ending().map(|(end, _)| end)).min()
    }

    /// When the chunk is first needed.
    pub fn needed_at(&self, chunk: ChunkIx) -> Time {
        self.claims.on(chunk).iter().map(|claim| claim.start).min().unwrap_or(Time::MAX)
    }
}

impl Cluster {
    pub(super) fn add_claims(&mut self, reservation: StoredReservation) {
        let name = Arc::<str>::from(reservation.name);
        let (mut zone, mut ranking) = (None::<Arc<str>>, Ranking::default());
        for stored in reservation.claims {
            let bidder = self.reservations.bids.get(&name, stored.bid_id).map(|bid| bid.worker);
            self.reservations.bids.close(&name, stored.bid_id);
            let Some(chunk) = self.claimable(&stored) else { continue };
            if zone.as_deref().unwrap_or_default() != stored.zone {
                zone = (!stored.zone.is_empty()).then(|| stored.zone.as_str().into());
            }
            let (start, end) = (Duration::from_millis(stored.start_ms), stored.end());
            let claim = Claim { name: name.clone(), zone: zone.clone(), start, end };
            self.reservations.claims.add(chunk, claim);
            self.requeue_reserved(chunk);
            if bidder.is_some() && self.table().entry(chunk).is_routed() {
                self.honour_claims(chunk, bidder, &mut ranking);
            }
            self.planner.ledger.touched.insert(chunk);
        }
    }

    pub(super) fn release(&mut self, name: &str) {
        for chunk in self.reservations.claims.by_name().get(name).cloned().unwrap_or_default() {
            self.end_claims(chunk, |claim| *claim.name == *name);
        }
    }

    pub(super) fn end_reservations(&mut self, now: Time) {
        self.reservations.bids.lapse(now);
        while let Some((_, chunk)) = self.reservations.claims.next_ending().filter(|e| e.0 <= now) {
            self.end_claims(chunk, |claim| claim.end <= now);
        }
    }

    pub(super) fn end_claims(&mut self, chunk: ChunkIx, ends: impl Fn(&Claim) -> bool) {
        self.reservations.claims.remove(chunk, ends);
        if self.reservations.claims.on(chunk).is_empty() {
            self.reservations.unmet.remove(&chunk);
            self.planner.pin(chunk, &[]);
        }
        self.planner.ledger.touched.insert(chunk);
    }

    /// Pins the fewest copies that meet the chunk's claims, so overlapping jobs share them.
    pub(super) fn honour_claims(
        &mut self,
        chunk: ChunkIx,
        preferred: Option<WorkerIx>,
        ranking: &mut Ranking,
    ) {
        let mut zones: Vec<_> =
            self.reservations.claims.on(chunk).iter().map(Claim::zone).collect();
        // A claim for any zone comes last, since a copy for another may meet it.
        zones.sort_unstable_by(|a, b| b.cmp(a));
        zones.dedup();
        let (subject, mut workers, mut unmet) = (self.planner.subject(chunk), Vec::new(), false);
        for zone in zones {
            if zone.is_some() || workers.is_empty() {
                let site =
                    self.planner.site(subject, zone, preferred, |_| Promised::default(), ranking);
                unmet |= site.is_none();
                workers.extend(site);
            }
        }
        self.planner.pin(chunk, &workers);
        if unmet {
            self.reservations.unmet.insert(chunk);
        } else {
            self.reservations.unmet.remove(&chunk);
        }
    }

    /// Pins the claimed copies that inventories have listed, before a plan can take their room.
    pub(super) fn pin_holdings(&mut self) {
        let is_loose = |chunk: &ChunkIx| {
            self.planner.planned(*chunk).any(|copy| copy.state.is_confirmed())
                && self.planner.planned(*chunk).all(|copy| copy.intent != Intent::Reserved)
        };
        let claimed = self.reservations.claims.by_chunk().keys().copied();
        let mut ranking = Ranking::default();
        for chunk in claimed.filter(is_loose).collect::<Vec<_>>() {
            self.honour_claims(chunk, None, &mut ranking);
        }
    }

    /// Every claim, as it would be added. It needs no access to the cluster as it advances.
    pub(super) fn stored_reservations(&self) -> impl Iterator<Item = StoredReservation> + use<> {
        let (table, claims) = (self.table().clone(), self.reservations.claims.clone());
        let mut pages = Vec::new();
        for (name, chunks) in claims.by_name() {
            let chunks: Vec<_> = chunks.iter().copied().collect();
            pages
                .extend(chunks.chunks(CLAIMS_PER_RECORD).map(|page| (name.clone(), page.to_vec())));
        }
        pages.into_iter().map(move |(name, chunks)| {
            let mut stored = StoredReservation { name: name.to_string(), claims: Vec::new() };
            for chunk in chunks {
                let (entry, own) = (table.entry(chunk), claims.on(chunk).iter());
                stored.claims.extend(own.filter(|claim| claim.name == name).map(|claim| {
                    StoredClaim {
                        chunk_id: table.id(chunk).to_owned(),
                        size_bytes: entry.is_routed().then_some(entry.size),
                        zone: claim.zone.as_deref().unwrap_or_default().to_owned(),
                        start_ms: claim.start.as_millis() as u64,
                        end_ms: claim.end.as_millis() as u64,
                        bid_id: 0,
                    }
                }));
            }
            stored
        })
    }

    /// The claim's chunk, entered in the table if need be. `None` if it has been removed.
    fn claimable(&mut self, claim: &StoredClaim) -> Option<ChunkIx> {
        let (id, facts) =
            (&claim.chunk_id, claim.size_bytes.map(|size| Facts { size, digest: None }));
        let Some(chunk) = self.table().find(id) else {
            return self.planner.is_on_demand(id).then(|| self.planner.add_on_demand(id, facts));
        };
        // The log doesn't say when an object was forgotten, and with it a size that may have been
        // wrong. So until there is a copy, the latest claim decides.
        if self.table().entry(chunk).listing == Listing::Cached
            && self.table().copies(chunk).is_empty()
        {
            self.planner.ledger.amend(chunk, |entry| entry.listing = Listing::Unsized);
        }
        if let Some(facts) = facts {
            self.planner.set_size(chunk, facts);
        }
        let listing = self.table().entry(chunk).listing;
        (!matches!(listing, Listing::Removed | Listing::Orphan)).then_some(chunk)
    }
}

fn timestamp(time: Time) -> Timestamp {
    Timestamp { seconds: time.as_secs() as i64, nanos: time.subsec_nanos() as i32 }
}
