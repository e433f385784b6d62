//! Why a chunk has the copies that it has, where it has them.
//!
//! No history is kept per chunk, so this applies placement's rules to the current state.

use super::{chunks::chunk_status, view::View};
use crate::{
    api::{ChunkStatus, CopyState, ExplainChunkResponse, RankedWorker},
    routing::table::{ChunkCopy, ChunkIx, Intent, Listing, State, WorkerIx},
    scheduler::core::{fleet::Tier, placement::Shares},
    text::human::{self, counted},
};

const MAX_PASSED_OVER: usize = 100;

/// `None` if no worker has the chunk, and no router could locate it.
pub fn explain(view: &View, id: &str) -> Option<ExplainChunkResponse> {
    let Some(chunk) = view.catalog.table().find(id) else { return explain_unknown(view, id) };
    let reasons = match view.catalog.entry(chunk).listing {
        Listing::Catalog => {
            let always = [why_base(view, chunk), why_need(view, chunk)];
            let gaps = [why_not_as_needed(view, chunk), why_not_all_planned(view, chunk)];
            always.into_iter().chain(gaps.into_iter().flatten()).collect()
        }
        Listing::OnDemand | Listing::Unsized => vec![why_on_demand(view, chunk)],
        Listing::Orphan => {
            vec!["It is an orphan: workers hold it, and the catalog lacks it.".into()]
        }
        Listing::Removed | Listing::Vacant => {
            vec!["It was removed from the catalog, and workers drop what they hold of it.".into()]
        }
    };
    let (status, workers) = (chunk_status(view, chunk), ranked_workers(view, chunk));
    Some(ExplainChunkResponse { chunk: Some(status), reasons, workers })
}

fn explain_unknown(view: &View, id: &str) -> Option<ExplainChunkResponse> {
    let dataset = view.catalog.dataset_of(id);
    let chunk = ChunkStatus {
        chunk_id: id.into(),
        dataset: dataset.prefix.clone(),
        size_unknown: true,
        ..Default::default()
    };
    let reason = "It is read on demand, and is neither hot nor reserved, so no copy is planned. \
                      Workers may keep it as a spare.";
    let (chunk, reasons) = (Some(chunk), vec![reason.to_owned()]);
    dataset.on_demand.then_some(ExplainChunkResponse { chunk, reasons, workers: Vec::new() })
}

fn why_on_demand(view: &View, chunk: ChunkIx) -> String {
    let entry = view.catalog.entry(chunk);
    let earned = counted(view.plan().want(chunk).copies, "copy");
    let wait = if entry.listing == Listing::Unsized { ", once its size is known" } else { "" };
    format!("It is read on demand, and its accesses earn it {earned}{wait}.")
}

fn why_base(view: &View, chunk: ChunkIx) -> String {
    let (policy, dataset) = (view.demand.policy(), view.catalog.entry(chunk).dataset);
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

fn why_need(view: &View, chunk: ChunkIx) -> String {
    let (entry, evidence) = (view.catalog.entry(chunk), view.demand.popularity().evidence(chunk));
    let (needs, policy) =
        (view.demand.needs(view.catalog, view.fleet.roster()), view.demand.policy());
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
            "Its demand, {} of all load, calls for {calls_for}{cap}.",
            human::percent(share)
        ),
    }
}

/// Why the chunk's count differs from what its base and its demand call for.
fn why_not_as_needed(view: &View, chunk: ChunkIx) -> Option<String> {
    let (entry, evidence) = (view.catalog.entry(chunk), view.demand.popularity().evidence(chunk));
    let (needs, target) =
        (view.demand.needs(view.catalog, view.fleet.roster()), view.plan().want(chunk).copies);
    let (need, base) = (needs.copies(entry, evidence), view.demand.policy().base(entry.dataset));
    let why = if target == need.max(base) {
        return None;
    } else if target < base && need <= target {
        "the rest of its budget went to hotter chunks"
    } else if view.placement.constraints().is_paused() {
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

fn why_not_all_planned(view: &View, chunk: ChunkIx) -> Option<String> {
    let plan = view.plan();
    let (want, planned) = (plan.want(chunk), plan.planned(chunk).count());
    let why = if planned >= want.copies.into() {
        return None;
    } else if view.placement.constraints().presumed(chunk) > 0 {
        "the rest may be on workers that have not been seen since the scheduler started"
    } else if !view.plan_is_current() {
        "the next plan is due"
    } else if plan.candidates(chunk).workers.iter().all(|&worker| plan.is_planned_on(chunk, worker))
    {
        "no other connected worker may hold it"
    } else if view.placement.constraints().is_paused() && planned >= want.minimum.into() {
        "movement is paused"
    } else {
        "no other worker has room"
    };
    Some(format!("The plan has {planned} of its {}: {why}.", counted(want.copies, "copy")))
}

fn ranked_workers(view: &View, chunk: ChunkIx) -> Vec<RankedWorker> {
    let (entry, roster) = (view.catalog.entry(chunk), view.fleet.roster());
    let mut ranked: Vec<_> = roster.members().map(|(at, m)| (m.score(entry.hash), at)).collect();
    ranked.sort_unstable();
    let shares = Shares::of(&view.plan(), view.plan().pool(chunk));
    // Until the plan's last copy, or to the end if it has too few.
    let mut to_come = view.plan().planned(chunk).count().max(view.plan().want(chunk).copies.into());
    let (mut rows, mut passed_over, mut holders) = (Vec::new(), 0, Vec::new());
    for (rank, (_, at)) in (1..).zip(ranked) {
        let copy = view.plan().copies.get(chunk, at);
        let reason = match copy {
            Some(_) if !entry.is_routed() => "it is on its disk",
            Some(copy) => why_copy(view, chunk, copy, rank as usize == holders.len() + 1),
            None if entry.is_routed() && to_come > 0 && passed_over < MAX_PASSED_OVER => {
                passed_over += 1;
                why_passed_over(view, chunk, at, &holders, &shares)
            }
            None => continue,
        };
        if copy.is_some_and(ChunkCopy::is_planned) {
            holders.push(at);
            to_come -= 1;
        }
        let hello = &view.fleet.workers()[at].hello;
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

fn why_copy(view: &View, chunk: ChunkIx, copy: ChunkCopy, is_first_in_line: bool) -> &'static str {
    match copy.intent {
        Intent::Planned if !view.fleet.workers()[copy.worker].is_serving() => {
            "it is away, and its place is kept"
        }
        Intent::Planned if view.plan().member(copy.worker).tier == Tier::Unusable => {
            "it is unusable, and its copy stays to show when it has recovered"
        }
        _ if copy.state == State::Stalled => "its fetch makes no known progress",
        Intent::Planned if is_first_in_line => "it ranks high enough",
        Intent::Planned => "it takes the place of one that was passed over",
        Intent::Reserved => "a job has reserved its copy",
        Intent::Evicted => "its copy gives way on a full disk",
        Intent::Surplus => {
            why_unfit(view, chunk, copy.worker).unwrap_or("its copy has left the plan")
        }
    }
}

/// `holders` are the better-ranked workers that have a planned copy.
fn why_passed_over(
    view: &View,
    chunk: ChunkIx,
    at: WorkerIx,
    holders: &[WorkerIx],
    shares: &Shares,
) -> &'static str {
    let (plan, pool) = (view.plan(), view.plan().pool(chunk));
    let zone = |worker| plan.roster.member(worker).zone;
    let is_covered = |wanted| holders.iter().any(|&holder| zone(holder) == wanted);
    if let Some(why) = why_unfit(view, chunk, at) {
        why
    } else if plan.room(at) < view.catalog.entry(chunk).size.into() {
        "its disk is full"
    } else if plan.constraints.avoided(chunk).contains(&at) {
        "its fetch failed"
    } else if is_covered(zone(at))
        && !plan.roster.candidates(pool).zones.iter().all(|&z| is_covered(z))
    {
        "its zone has a copy already"
    } else if plan.account(at).planned_in(pool) > shares.bound(at) {
        "it is over its share of bytes"
    } else if plan.planned(chunk).count() > holders.len() {
        "it could take a copy now, but none moves for rank alone"
    } else {
        "it could take a copy"
    }
}

/// Why the worker can't be given the chunk, whatever its disk holds.
fn why_unfit(view: &View, chunk: ChunkIx, at: WorkerIx) -> Option<&'static str> {
    let (worker, member) = (&view.fleet.workers()[at], view.plan().member(at));
    let dataset = view.demand.policy().dataset(view.catalog.entry(chunk).dataset);
    match member.tier {
        _ if !dataset.admits(&worker.hello.labels) => Some("it lacks the dataset's labels"),
        Tier::Unwell | Tier::Unusable => Some("it is unwell"),
        Tier::Well | Tier::Struggling => None,
        _ if worker.drained => Some("it is drained"),
        _ if worker.leave().is_some() => Some("it is leaving"),
        _ => Some("it is away"),
    }
}

fn copy_state(state: State) -> CopyState {
    match state {
        State::Absent | State::Queued(_) => CopyState::Planned,
        State::Fetching | State::Stalled => CopyState::Fetching,
        State::Held => CopyState::Held,
        State::Retiring => CopyState::Retiring,
        State::Expired | State::Dropping => CopyState::Dropping,
    }
}
