//! Why a chunk has the copies that it has, where it has them.
//!
//! No history is kept per chunk, so this reads the planner's rules against the cluster as it is.

use crate::{
    api::{ChunkStatus, CopyState, ExplainChunkResponse, RankedWorker},
    cluster::Cluster,
    human::{self, counted},
    planner::{Shares, Standing},
    table::{ChunkCopy, ChunkIx, Intent, Listing, State, WorkerIx},
};

const MAX_PASSED_OVER: usize = 100;

impl Cluster {
    /// `None` if no worker has the chunk, and no router could locate it.
    pub fn explain(&self, id: &str) -> Option<ExplainChunkResponse> {
        let Some(chunk) = self.table().find(id) else { return self.explain_unknown(id) };
        let reasons = match self.table().entry(chunk).listing {
            Listing::Catalog => {
                let always = [self.why_base(chunk), self.why_need(chunk)];
                let gaps = [self.why_not_as_needed(chunk), self.why_not_all_planned(chunk)];
                always.into_iter().chain(gaps.into_iter().flatten()).collect()
            }
            Listing::Cached | Listing::Unsized => vec![self.why_on_demand(chunk)],
            Listing::Orphan => {
                vec!["It is an orphan: workers hold it, and the catalog lacks it.".into()]
            }
            Listing::Removed | Listing::Vacant => {
                vec![
                    "It was removed from the catalog, and workers drop what they hold of it."
                        .into(),
                ]
            }
        };
        let (status, workers) = (self.chunk_status(chunk), self.ranked_workers(chunk));
        Some(ExplainChunkResponse { chunk: Some(status), reasons, workers })
    }

    fn explain_unknown(&self, id: &str) -> Option<ExplainChunkResponse> {
        let dataset = self.planner.policy().dataset(self.planner.policy().dataset_of(id));
        let chunk = ChunkStatus {
            chunk_id: id.into(),
            dataset: dataset.prefix.clone(),
            ..Default::default()
        };
        let reason = "It is read on demand, and is neither hot nor reserved, so no copy is planned. \
                      Workers may keep it as a spare.";
        let (chunk, reasons) = (Some(chunk), vec![reason.to_owned()]);
        dataset.on_demand.then_some(ExplainChunkResponse { chunk, reasons, workers: Vec::new() })
    }

    fn why_on_demand(&self, chunk: ChunkIx) -> String {
        let entry = self.table().entry(chunk);
        let earned = counted(entry.target, "copy");
        let wait = if entry.listing == Listing::Unsized { ", once its size is known" } else { "" };
        format!("It is read on demand, and its accesses earn it {earned}{wait}.")
    }

    fn why_base(&self, chunk: ChunkIx) -> String {
        let (policy, dataset) = (self.planner.policy(), self.table().entry(chunk).dataset);
        let (base, factor) = (policy.base(dataset), policy.replication_factor);
        let why = match base.cmp(&(factor as u16)) {
            std::cmp::Ordering::Equal => {
                format!("the whole part of the replication factor, {factor}")
            }
            std::cmp::Ordering::Greater => "its dataset's minimum".into(),
            std::cmp::Ordering::Less => "its dataset's maximum".into(),
        };
        format!("It starts with {}: {why}.", counted(base, "copy"))
    }

    fn why_need(&self, chunk: ChunkIx) -> String {
        let (entry, evidence) = (self.table().entry(chunk), self.planner.demand().evidence(chunk));
        let (needs, policy) = (self.planner.needs(), self.planner.policy());
        let need = needs.copies(entry, evidence);
        let calls_for = if need <= policy.base(entry.dataset) {
            "no more".to_owned()
        } else {
            counted(need, "copy")
        };
        let cap = match needs.raw(entry, evidence).round() > need.into() {
            false => "",
            true if need == policy.dataset(entry.dataset).max_replicas => {
                ", as its dataset allows no more"
            }
            true => ", as no more workers may hold it",
        };
        match evidence.share() {
            0.0 => "It has had no recent access.".to_owned(),
            share => format!(
                "Its demand, {} of all accesses, calls for {calls_for}{cap}.",
                human::percent(share)
            ),
        }
    }

    /// Why its count isn't what its base and its demand would make it.
    fn why_not_as_needed(&self, chunk: ChunkIx) -> Option<String> {
        let (entry, evidence) = (self.table().entry(chunk), self.planner.demand().evidence(chunk));
        let (needs, target) = (self.planner.needs(), entry.target);
        let (need, base) =
            (needs.copies(entry, evidence), self.planner.policy().base(entry.dataset));
        let why = if target == need.max(base) {
            return None;
        } else if target < base && need <= target {
            "the rest of its budget went to hotter chunks"
        } else if self.planner.is_paused() {
            "movement is paused"
        } else if target > need {
            "a count falls only once it is several times too high"
        } else if needs.copies(entry, evidence.low()) <= target {
            "the estimate is not yet certain enough for a download"
        } else {
            "the count is revised when the epoch ends, as far as the replication factor allows"
        };
        Some(format!("Its count is {target} all the same: {why}."))
    }

    fn why_not_all_planned(&self, chunk: ChunkIx) -> Option<String> {
        let (entry, planned) = (self.table().entry(chunk), self.planner.planned(chunk).count());
        let takers = &self.planner.roster().field(self.planner.pool_of(chunk)).workers;
        let is_planned = |worker| self.planner.planned(chunk).any(|copy| copy.worker == worker);
        let why = if planned >= entry.target.into() {
            return None;
        } else if self.planner.presumed(chunk) > 0 {
            "the rest may be on workers that have not been seen since the scheduler started"
        } else if !self.is_plan_current() {
            "the next plan is due"
        } else if takers.iter().all(|&worker| is_planned(worker)) {
            "no other connected worker may hold it"
        } else if self.planner.is_paused() && planned >= self.minimum(entry) {
            "movement is paused"
        } else {
            "no other worker has room"
        };
        Some(format!("The plan has {planned} of its {}: {why}.", counted(entry.target, "copy")))
    }

    fn ranked_workers(&self, chunk: ChunkIx) -> Vec<RankedWorker> {
        let (entry, roster) = (self.table().entry(chunk), self.planner.roster());
        let mut ranked: Vec<_> =
            roster.members().map(|(at, m)| (m.score(entry.hash), at)).collect();
        ranked.sort_unstable();
        let shares = self.planner.shares(self.planner.pool_of(chunk));
        // Until the plan's last copy, or to the end if it has too few.
        let mut to_come = self.planner.planned(chunk).count().max(entry.target.into());
        let (mut rows, mut passed_over, mut holders) = (Vec::new(), 0, Vec::new());
        for (rank, (_, at)) in (1..).zip(ranked) {
            let copy = self.table().copy(chunk, at);
            let reason = match copy {
                Some(_) if !entry.is_routed() => "it is on its disk",
                Some(copy) => self.why_copy(chunk, copy, rank as usize == holders.len() + 1),
                None if entry.is_routed() && to_come > 0 && passed_over < MAX_PASSED_OVER => {
                    passed_over += 1;
                    self.why_passed_over(chunk, at, &holders, &shares)
                }
                None => continue,
            };
            if copy.is_some_and(ChunkCopy::is_planned) {
                holders.push(at);
                to_come -= 1;
            }
            let hello = &self.workers[at].hello;
            rows.push(RankedWorker {
                rank,
                worker_id: hello.worker_id.clone(),
                zone: hello.zone.clone(),
                copy: copy.map_or(CopyState::None, |copy| copy_state(copy.state)).into(),
                reason: reason.to_owned(),
            });
        }
        rows
    }

    fn why_copy(&self, chunk: ChunkIx, copy: ChunkCopy, is_first_in_line: bool) -> &'static str {
        match copy.intent {
            Intent::Planned if !self.workers[copy.worker].is_serving() => {
                "it is away, and its place is kept"
            }
            Intent::Planned if is_first_in_line => "it ranks high enough",
            Intent::Planned => "it takes the place of one that was passed over",
            Intent::Reserved => "a job has reserved its copy",
            Intent::Evicted => "its copy gives way on a full disk",
            Intent::Surplus => {
                self.unfitness(chunk, copy.worker).unwrap_or("its copy has left the plan")
            }
        }
    }

    /// `holders` are the better-ranked workers that have a planned copy.
    fn why_passed_over(
        &self,
        chunk: ChunkIx,
        at: WorkerIx,
        holders: &[WorkerIx],
        shares: &Shares,
    ) -> &'static str {
        let (planner, pool) = (&self.planner, self.planner.pool_of(chunk));
        let zone = |worker| planner.roster().member(worker).zone;
        let is_covered = |wanted| holders.iter().any(|&holder| zone(holder) == wanted);
        if let Some(unfitness) = self.unfitness(chunk, at) {
            unfitness
        } else if planner.room(at) < self.table().entry(chunk).size.into() {
            "its disk is full"
        } else if planner.has_failed(chunk, at) {
            "its fetch failed"
        } else if is_covered(zone(at))
            && !planner.roster().field(pool).zones.iter().all(|&z| is_covered(z))
        {
            "its zone has a copy already"
        } else if planner.account(at).planned_in(pool) > shares.bound(at) {
            "it is over its share of bytes"
        } else if planner.planned(chunk).count() > holders.len() {
            "it could take a copy now, but none moves for rank alone"
        } else {
            "it could take a copy"
        }
    }

    /// Why the worker can't be given the chunk, whatever its disk holds.
    fn unfitness(&self, chunk: ChunkIx, at: WorkerIx) -> Option<&'static str> {
        let (worker, member) = (&self.workers[at], self.planner.roster().member(at));
        let dataset = self.planner.policy().dataset(self.table().entry(chunk).dataset);
        match member.standing {
            _ if !dataset.admits(&worker.hello.labels) => Some("it lacks the dataset's labels"),
            Standing::Active => None,
            _ if worker.drained => Some("it is drained"),
            _ if worker.leaving().is_some() => Some("it is leaving"),
            _ => Some("it is away"),
        }
    }
}

fn copy_state(state: State) -> CopyState {
    match state {
        State::Absent | State::Queued(_) => CopyState::Planned,
        State::Fetching => CopyState::Fetching,
        State::Held => CopyState::Held,
        State::Retiring => CopyState::Retiring,
        State::Condemned | State::Dropping => CopyState::Dropping,
    }
}
