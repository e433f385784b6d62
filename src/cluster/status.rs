//! The cluster's state in figures, and in warnings that say what to do.

use super::{Cluster, worker::Worker};
use crate::{
    api::GetStatusResponse,
    human::{self, counted},
    planner::{Bytes, Standing},
    table::DatasetIx,
};

/// A warning names this many workers, and counts the rest.
const NAMED: usize = 3;

/// A sum of sizes, for the wire.
pub(super) fn saturate(bytes: Bytes) -> u64 {
    bytes.clamp(0, u64::MAX.into()) as u64
}

impl Cluster {
    /// It takes time for each worker, and none for each chunk.
    pub fn status(&self) -> GetStatusResponse {
        let ledger = &self.planner.ledger;
        let mut status = GetStatusResponse {
            epoch: self.epoch,
            chunks: ledger.catalog_chunks(),
            catalog_bytes: saturate(ledger.catalog_bytes()),
            under_replicated_chunks: self.healths.short + self.healths.unavailable,
            unavailable_chunks: self.healths.unavailable,
            orphan_chunks: ledger.orphan_chunks(),
            failing_chunks: self.troubles.all().len() as u64,
            paused: self.planner.is_paused(),
            warming_up: self.is_warming(),
            capacity_bytes: Some(0),
            ..GetStatusResponse::default()
        };
        let mut outgoing = 0;
        for (at, worker) in self.workers.iter() {
            status.away_workers += u32::from(worker.is_away());
            if worker.is_serving() {
                let account = ledger.account(at);
                let misfits = worker.misfits.values().filter(|misfit| misfit.dropping).count();
                status.connected_workers += 1;
                status.replicas += if worker.is_routable() { account.replicas } else { 0 };
                status.pending_fetches += account.fetches;
                status.pending_drops += account.drops + misfits as u64;
                outgoing += account.outgoing;
                status.used_bytes = status.used_bytes.saturating_add(saturate(account.used));
                let capacities = status.capacity_bytes.zip(worker.hello.capacity_bytes);
                status.capacity_bytes = capacities.map(|(sum, one)| sum.saturating_add(one));
            }
        }
        if status.pending_fetches == 0 && self.is_at_rest() {
            // Nothing is on its way to replace these, so they stay. A warning says why.
            status.pending_drops -= outgoing;
            status.settled = status.pending_drops == 0;
        }
        status.warnings = self.warnings(&status);
        status
    }

    fn is_at_rest(&self) -> bool {
        self.is_plan_current()
            && self.retry_at.is_none()
            && !self.has_news()
            && self.measurers.keys().all(|&chunk| self.measurer(chunk).is_none())
            && !self.workers.iter().any(|(_, w)| w.has_listed() || w.leaving().is_some())
    }

    fn warnings(&self, status: &GetStatusResponse) -> Vec<String> {
        let warnings = [
            self.absence_warning(),
            self.room_warning(status),
            self.overfull_warning(),
            self.orphan_warning(),
            self.failure_warning(),
            self.reservation_warning(),
            status
                .paused
                .then(|| "Optional movement is paused: `chunkherd resume` ends that.".into()),
        ];
        self.too_few_workers(status).into_iter().chain(warnings.into_iter().flatten()).collect()
    }

    fn too_few_workers(&self, status: &GetStatusResponse) -> Vec<String> {
        if status.chunks > 0 && self.workers.len() == 0 {
            return vec!["No worker is connected, so no chunk can be read: start some.".into()];
        }
        let datasets = self.planner.policy().datasets.iter().zip(self.planner.ledger.stocks());
        let warn = datasets.enumerate().filter(|(_, (_, stock))| stock.chunks > 0);
        warn.filter_map(|(at, (dataset, _))| {
            let pool = self.planner.ledger.pool(DatasetIx(at as u8));
            let eligible =
                self.planner.roster().members().filter(|(_, m)| m.may_keep(pool)).count();
            let chunks = match dataset.prefix.as_str() {
                "" => "Chunks".to_owned(),
                prefix => format!("Chunks under {prefix:?}"),
            };
            (eligible < dataset.min_replicas.into()).then(|| {
                format!(
                    "{chunks} need {} each, and {} may hold them: add or undrain workers, or lower \
                     min_replicas.",
                    counted(dataset.min_replicas, "copy"),
                    counted(eligible as u64, "worker"),
                )
            })
        })
        .collect()
    }

    fn absence_warning(&self) -> Option<String> {
        if self.is_warming() {
            let awaited = self.name_workers(|worker| worker.unseen)?;
            return Some(format!("Warming up: nothing moves yet, in wait for {awaited}."));
        }
        let away = self.name_workers(|worker| worker.is_away() && !worker.drained)?;
        Some(if self.brake.engaged {
            format!(
                "The outage brake is on, with {} of the fleet's weight away ({away}): check the \
                 network, or replace those that won't return with `chunkherd workers forget`.",
                human::percent(self.away_share()),
            )
        } else {
            format!(
                "The place of {away} is kept for {} from going away: `chunkherd workers forget` \
                 repairs now.",
                human::duration(self.config.restart_grace),
            )
        })
    }

    fn room_warning(&self, status: &GetStatusResponse) -> Option<String> {
        self.planner.is_unfinished().then(|| match status.under_replicated_chunks {
            0 => "Disks are too full for some copies above the minimum, or for some moves: add \
                  capacity."
                .to_owned(),
            short => format!(
                "The fleet is too small, with {} below the minimum and {} of them unavailable: add \
                 capacity, or remove chunks.",
                counted(short, "chunk"),
                human::count(status.unavailable_chunks),
            ),
        })
    }

    fn overfull_warning(&self) -> Option<String> {
        let is_overfull = |worker: &Worker| {
            self.workers.find(worker.id()).is_some_and(|at| {
                self.planner.roster().member(at).standing == Standing::Active
                    && self.planner.room(at) < 0
            })
        };
        let overfull = self.name_workers(is_overfull)?;
        Some(format!("More is held than the capacity allows on {overfull}: add capacity."))
    }

    fn orphan_warning(&self) -> Option<String> {
        let orphans = Some(self.planner.ledger.orphan_chunks()).filter(|&count| count > 0)?;
        let fate = match self.orphans.brake.engaged {
            true => "too many to be dropped unasked".to_owned(),
            false => format!("dropped after {}", human::duration(self.config.orphan_grace)),
        };
        Some(format!(
            "Workers hold {} ({}) that the catalog lacks, {fate}: import them again, or run \
             `chunkherd orphans release`.",
            counted(orphans, "orphan"),
            human::bytes(saturate(self.orphan_bytes().0)),
        ))
    }

    fn failure_warning(&self) -> Option<String> {
        let (&chunk, trouble) = self.troubles.all().first_key_value()?;
        Some(format!(
            "Fetches fail for {}, such as {:?} on {:?} ({:?}): `chunkherd chunks failing` lists them.",
            counted(self.troubles.all().len() as u64, "chunk"),
            self.table().id(chunk),
            trouble.worker_id,
            trouble.reason,
        ))
    }

    fn reservation_warning(&self) -> Option<String> {
        let unmet = Some(self.reservations.unmet.len() as u64).filter(|&count| count > 0)?;
        Some(format!(
            "No worker has room for {}: add capacity, or see `chunkherd reservations list`.",
            counted(unmet, "reserved object"),
        ))
    }

    /// The first few of the workers that match, and how many more there are.
    fn name_workers(&self, matches: impl Fn(&Worker) -> bool) -> Option<String> {
        let mut ids = self.workers.by_id().iter().filter(|&(_, &at)| matches(&self.workers[at]));
        let named: Vec<_> = ids.by_ref().take(NAMED).map(|(id, _)| format!("{id:?}")).collect();
        match ids.count() as u64 {
            _ if named.is_empty() => None,
            0 => Some(named.join(", ")),
            more => Some(format!("{} and {} more", named.join(", "), human::count(more))),
        }
    }
}
