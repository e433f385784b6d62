//! An entry of the durable log. This is a stored format.
//!
//! The log has no placement: workers report what they hold.

use std::collections::BTreeMap;

use prost::Message;

use crate::{
    api::{Chunk, Hello, id::MAX_ID_BYTES},
    routing::table::{ChunkIx, Listing},
    scheduler::core::{
        catalog::{Purge, StoredRemovals},
        demand::{StoredReservation, stored_claims},
        fleet::Marks,
        inspect::View,
    },
};

/// The records of a compacted log are closed at about this size.
const RECORD_BYTES: usize = 1 << 20;

/// Changes that take effect together. Applying a record is idempotent.
#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(message, repeated, tag = "1")]
    pub(super) added: Vec<Chunk>,
    /// Chunk IDs, orphans among them.
    #[prost(string, repeated, tag = "2")]
    pub(super) removed: Vec<String>,
    #[prost(message, repeated, tag = "3")]
    pub(super) registered: Vec<Hello>,
    /// These three are worker IDs.
    #[prost(string, repeated, tag = "4")]
    pub(super) forgotten: Vec<String>,
    #[prost(string, repeated, tag = "5")]
    pub(super) drained: Vec<String>,
    #[prost(string, repeated, tag = "6")]
    pub(super) undrained: Vec<String>,
    #[prost(bool, optional, tag = "7")]
    pub(super) paused: Option<bool>,
    #[prost(uint64, optional, tag = "8")]
    pub(super) epoch: Option<u64>,
    #[prost(message, optional, tag = "9")]
    pub(super) reserved: Option<StoredReservation>,
    /// The name of a reservation.
    #[prost(string, optional, tag = "10")]
    pub(super) released: Option<String>,
    /// The generations of `added`, in the same order. Trailing zeros are left out.
    #[prost(uint64, repeated, tag = "11")]
    pub(super) generations: Vec<u64>,
    #[prost(message, repeated, tag = "12")]
    pub(super) purged: Vec<Purge>,
    /// By worker ID.
    #[prost(btree_map = "string, message", tag = "13")]
    pub(super) marks: BTreeMap<String, Marks>,
    /// In a compacted log, the summary of all earlier removals.
    #[prost(message, optional, tag = "14")]
    pub(super) removals: Option<StoredRemovals>,
    /// Keys that have changed although they match a `write_once` pattern.
    #[prost(string, repeated, tag = "15")]
    pub(super) rewritten: Vec<String>,
}

/// What a record has changed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Applied {
    /// Chunks that were added, removed, purged or claimed.
    pub count: usize,
    /// Existing chunks that got other content, and that gained a digest or a version.
    pub replaced: usize,
    pub amended: usize,
}

impl Record {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.encode_to_vec()
    }

    pub(super) fn add(&mut self, chunk: Chunk, generation: u64) {
        if generation > 0 {
            self.generations.resize(self.added.len(), 0);
            self.generations.push(generation);
        }
        self.added.push(chunk);
    }
}

/// Records that can replace the whole log. They are encoded lazily, without borrowing the cluster.
pub fn compacted_log(view: &View) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
    let workers = view.fleet.workers().by_id().values().map(|&at| &view.fleet.workers()[at]);
    let workers = workers.filter(|worker| worker.registered);
    let marked = workers.clone().filter(|worker| worker.marks != Marks::default());
    let first = Record {
        registered: workers.map(|worker| Hello::clone(&worker.hello)).collect(),
        marks: marked.map(|worker| (worker.id().to_owned(), worker.marks)).collect(),
        drained: view.fleet.drained().iter().cloned().collect(),
        paused: Some(view.placement.constraints().is_paused()),
        epoch: Some(view.epoch),
        ..Record::default()
    };
    let (catalog, removals) = (view.catalog.clone(), view.catalog.removals().clone());
    let first =
        std::iter::once_with(move || Record { removals: Some(removals.to_stored()), ..first });
    let mut chunks = (0..catalog.table().end() as u32).map(ChunkIx);
    let rest = std::iter::from_fn(move || {
        let (mut record, mut bytes) = (Record::default(), 0);
        while bytes < RECORD_BYTES
            && let Some(chunk) = chunks.next()
        {
            match catalog.entry(chunk).listing {
                Listing::Catalog => {
                    let given = catalog.chunk(chunk);
                    bytes += given.encoded_len();
                    record.add(given, catalog.generation(chunk));
                }
                Listing::Removed => bytes += record.removed.push_mut(catalog.id(chunk)).len(),
                Listing::OnDemand | Listing::Unsized | Listing::Orphan | Listing::Vacant => {}
            }
        }
        (bytes > 0).then_some(record)
    });
    let claims = stored_claims(view.catalog.table().clone(), view.reservations.claims().clone());
    let claims = claims.map(|claims| Record { reserved: Some(claims), ..Record::default() });
    let rewritten = Vec::from_iter(view.catalog.drift().rewritten().iter().cloned());
    let rewritten = rewritten.chunks(RECORD_BYTES / MAX_ID_BYTES);
    let rewritten = rewritten.map(|keys| Record { rewritten: keys.into(), ..Record::default() });
    first.chain(rest).chain(claims).chain(Vec::from_iter(rewritten)).map(|record| record.to_bytes())
}
