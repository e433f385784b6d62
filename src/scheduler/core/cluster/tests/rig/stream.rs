//! What has passed between the scheduler and one worker, as someone on the wire would know it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    api::{Chunk, Delta, Hello, content::Content, subscribe_request::Kind},
    scheduler::core::cluster::Time,
};

#[derive(Default)]
pub(super) struct Stream {
    pub hello: Hello,
    /// The inventory is complete.
    pub serving: bool,
    pub leaving: bool,
    /// What the worker has said that it has, and hasn't been told to drop or release.
    /// So it never includes a spare.
    pub confirmed: BTreeMap<String, Chunk>,
    /// The IDs that Locate has named the worker for, on this stream and since their last removal.
    pub routed: BTreeSet<String>,
    /// Sent, and not answered.
    pub fetching: BTreeMap<String, Fetch>,
    dropping: BTreeSet<String>,
}

pub(super) struct Fetch {
    chunk: Chunk,
    pub heard_at: Time,
    /// It has been silent for a whole timeout at some time.
    pub has_stalled: bool,
}

impl Stream {
    pub fn new(hello: Hello) -> Self {
        Self { hello, ..Self::default() }
    }

    pub fn has(&self, id: &str, content: &Content) -> bool {
        self.serving
            && self
                .confirmed
                .get(id)
                .is_some_and(|held| content.agrees_with(&Content::of(held).unwrap()))
    }

    pub fn heard(&mut self, message: &Kind, now: Time) {
        match message {
            Kind::Hello(_) | Kind::SpareSnapshot(_) | Kind::InventorySums(_) => {}
            Kind::Leave(_) => self.leaving = true,
            Kind::Inventory(page) => {
                let listed = page.chunks.iter().map(|c| (c.id.clone(), c.clone()));
                self.confirmed.extend(listed);
                self.serving = page.last;
                // Resumed fetches are timed from the inventory's end.
                self.fetching.values_mut().for_each(|fetch| fetch.heard_at = now);
            }
            Kind::Report(report) => {
                for id in &report.fetched {
                    if let Some(Fetch { chunk, .. }) = self.fetching.remove(id) {
                        let told = report.contents.iter().find(|content| content.id == *id);
                        self.confirmed.insert(id.clone(), told.cloned().unwrap_or(chunk));
                    }
                }
                for id in &report.progressing {
                    self.fetching.entry(id.clone()).and_modify(|fetch| fetch.heard_at = now);
                }
                for failure in &report.failed {
                    self.fetching.remove(&failure.chunk_id);
                }
                for id in &report.dropped {
                    self.dropping.remove(id);
                }
                for id in report.dropped.iter().chain(&report.lost) {
                    self.confirmed.remove(id);
                }
            }
        }
    }

    /// A worker that keeps no spares would ignore these fields, and never answer them.
    pub fn check_understands(&self, delta: &Delta) {
        let lists = [&delta.release, &delta.discard, &delta.measure];
        let is_plain = lists.iter().all(|ids| ids.is_empty()) && !delta.snapshot_spares;
        let Hello { worker_id, keeps_spares, .. } = &self.hello;
        assert!(is_plain || *keeps_spares, "{worker_id} keeps no spares, and is sent {delta:?}");
    }

    pub fn sent_fetch(&mut self, chunk: &Chunk, now: Time) {
        let (name, id) = (&self.hello.worker_id, &chunk.id);
        assert!(!self.dropping.contains(id), "{name} is asked for {id} during its drop");
        let fetch = Fetch { chunk: chunk.clone(), heard_at: now, has_stalled: false };
        let earlier = self.fetching.insert(id.clone(), fetch);
        assert!(earlier.is_none(), "{name} is asked for {id} twice");
    }

    /// Returns the confirmed copy that this costs, if any.
    pub fn sent_drop(&mut self, id: &str) -> Option<Chunk> {
        let name = &self.hello.worker_id;
        assert!(self.dropping.insert(id.to_owned()), "{name} is told twice to drop {id}");
        self.fetching.remove(id);
        self.confirmed.remove(id)
    }
}
