//! Lets workers keep dropped copies as spares, and sees to it that a removal still deletes them.
//!
//! A discard needs no answer. If one is lost with its stream, or its worker is away, the worker's
//! next inventory lists the spare, and it is discarded then.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    api::{Chunk, Delta},
    cluster::{Action, Cluster, outbox::deltas},
    table::{BadField, ChunkIx, Facts, Listing, WorkerIx},
};

/// Past this many remembered spares of catalog chunks, one is discarded for each new one.
const MAX_REMEMBERED: usize = 1 << 21;

#[derive(Clone, Default)]
pub(super) struct Dropped {
    /// Every spare of a catalog chunk on a connected worker, and some that are long gone.
    remembered: BTreeSet<(ChunkIx, WorkerIx)>,
    /// Those of a worker whose inventory is on its way in wait for its end.
    discards: BTreeMap<WorkerIx, Vec<String>>,
}

impl Cluster {
    /// Decides whether the worker may keep the copy that it is about to be told to drop.
    pub(in crate::cluster) fn allow_spare(&mut self, chunk: ChunkIx, worker: WorkerIx) -> bool {
        let (entry, keeper) = (self.table().entry(chunk), &self.workers[worker]);
        if !keeper.hello.keeps_spares || keeper.drained {
            return false;
        }
        let policy = self.planner.policy();
        let dataset = policy.dataset(policy.dataset_of(self.table().id(chunk)));
        match entry.listing {
            _ if !dataset.admits(&keeper.hello.labels) => false,
            // Inventories leave out the spares under an on-demand prefix, so a removal could miss one.
            Listing::Catalog if dataset.on_demand => false,
            Listing::Catalog => {
                self.remember_spare(chunk, worker);
                true
            }
            Listing::Removed => false,
            _ => dataset.on_demand,
        }
    }

    /// Takes the spares on one page of an inventory.
    pub(in crate::cluster) fn sight_spares(
        &mut self,
        worker: WorkerIx,
        spares: &[Chunk],
    ) -> Result<(), BadField> {
        for (at, spare) in spares.iter().enumerate() {
            let facts = Facts::of(spare).map_err(|bad| bad.within("inventory.spares", at))?;
            match self.table().find_in_catalog(&spare.id) {
                Some(chunk) if self.is_copy_of(chunk, &facts) => self.remember_spare(chunk, worker),
                _ => self.discard(worker, spare.id.clone()),
            }
        }
        Ok(())
    }

    /// The chunk is leaving the catalog.
    pub(in crate::cluster) fn discard_spares_of(&mut self, chunk: ChunkIx) {
        let of_chunk = (chunk, WorkerIx(0))..=(chunk, WorkerIx(u16::MAX));
        let spares: Vec<_> =
            self.spares.dropped.remembered.extract_if(of_chunk, |_| true).collect();
        for (_, worker) in spares {
            self.discard(worker, self.table().id(chunk).to_owned());
        }
    }

    /// The worker begins a new inventory, which will list whatever is still to be discarded.
    pub(in crate::cluster) fn forget_discards(&mut self, worker: WorkerIx) {
        self.spares.dropped.discards.remove(&worker);
    }

    pub(super) fn send_discards(&mut self) {
        self.spares.dropped.discards.retain(|&at, ids| {
            let worker = &self.workers[at];
            let Some(service) = worker.service() else { return worker.session().is_some() };
            if worker.hello.keeps_spares {
                let all =
                    Delta { epoch: self.epoch, discard: std::mem::take(ids), ..Delta::default() };
                self.actions.extend(
                    deltas(all).into_iter().map(|delta| Action::Send(service.session, delta)),
                );
            }
            false
        });
    }

    fn remember_spare(&mut self, chunk: ChunkIx, worker: WorkerIx) {
        let remembered = &mut self.spares.dropped.remembered;
        remembered.insert((chunk, worker));
        if remembered.len() > MAX_REMEMBERED
            && let Some((oldest, holder)) = remembered.pop_first()
        {
            self.discard(holder, self.table().id(oldest).to_owned());
        }
    }

    fn discard(&mut self, worker: WorkerIx, id: String) {
        self.spares.dropped.discards.entry(worker).or_default().push(id);
    }
}
