//! Claims, as the log has them. This is a stored format.

use std::{collections::BTreeMap, time::Duration};

use prost::Message;

use super::claims::Claims;
use crate::{routing::table::Table, scheduler::core::policy::Time};

/// The claims on this many chunks are written at a time, which bounds a record.
const CHUNKS_PER_BATCH: usize = 1000;

/// Claims that are added to a reservation.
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
    pub chunk_id: String,
    #[prost(uint64, optional, tag = "2")]
    pub size_bytes: Option<u64>,
    /// Empty means any zone.
    #[prost(string, tag = "3")]
    pub zone: String,
    /// Both times are since the Unix epoch.
    #[prost(uint64, tag = "4")]
    pub start_ms: u64,
    #[prost(uint64, tag = "5")]
    pub end_ms: u64,
    /// The bid that the claim confirms. Meaningless after a restart.
    #[prost(uint64, tag = "6")]
    pub bid_id: u64,
}

impl StoredClaim {
    pub fn end(&self) -> Time {
        Duration::from_millis(self.end_ms)
    }
}

/// Every claim, in batches for a compacted log.
pub fn stored_claims(table: Table, claims: Claims) -> impl Iterator<Item = StoredReservation> {
    let mut chunks = Vec::from_iter(claims.chunks().iter()).into_iter();
    let batches = std::iter::from_fn(move || {
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        for chunk in chunks.by_ref().take(CHUNKS_PER_BATCH) {
            let entry = table.entry(chunk);
            for claim in claims.on(chunk) {
                by_name.entry(claim.name.clone()).or_default().push(StoredClaim {
                    chunk_id: table.id(chunk),
                    size_bytes: entry.is_routed().then_some(entry.size),
                    zone: claim.zone.as_deref().unwrap_or_default().to_owned(),
                    start_ms: claim.start.as_millis() as u64,
                    end_ms: claim.end.as_millis() as u64,
                    bid_id: 0,
                });
            }
        }
        (!by_name.is_empty()).then_some(by_name)
    });
    batches.flatten().map(|(name, claims)| StoredReservation { name: name.to_string(), claims })
}
