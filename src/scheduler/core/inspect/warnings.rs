//! What needs an operator's attention, in sentences that say what to do.

use super::view::{View, saturate};
use crate::{
    api::{FailureCause, GetStatusResponse, dataset::first_match},
    routing::table::{DatasetIx, State},
    scheduler::core::{
        catalog::MAX_REWRITTEN,
        fleet::{Complaint, Phase, Symptom, Worker},
    },
    text::human::{self, counted},
};

/// A warning names this many workers, and counts the rest.
const NAMED: usize = 3;

pub fn warnings(view: &View, status: &GetStatusResponse) -> Vec<String> {
    let warnings = [
        absence_warning(view),
        drain_warning(view),
        room_warning(view, status),
        overfull_warning(view),
        orphan_warning(view),
        change_warning(view),
        failure_warning(view),
        stall_warning(view),
        rewrite_warning(view),
        contradiction_warning(view),
        unconfirmed_warning(view),
        reservation_warning(view),
        status.paused.then(|| "Optional movement is paused: `chunkherd resume` ends that.".into()),
    ];
    let first = too_few_workers(view, status).into_iter().chain(health_warnings(view));
    first.chain(warnings.into_iter().flatten()).collect()
}

fn health_warnings(view: &View) -> impl Iterator<Item = String> {
    let remedies = [
        (Symptom::FailsQueries, "check its address, its network and its log"),
        (Symptom::Crashes, "check its log and its network"),
        (Symptom::Slow, "check its disk, its CPU and its network"),
        (Symptom::CannotWrite, "check its disk and its log"),
        (Symptom::FailsFetches, "check its disk and its access to the source"),
    ];
    let unwell = remedies.into_iter().filter_map(|(symptom, remedy)| {
        let names = name_workers(view, |worker| worker.health.why_unwell() == Some(symptom))?;
        Some(format!("Set aside as unwell: {names}, which {symptom}: {remedy}."))
    });
    let replaced = name_workers(view, |worker| worker.health.verdict().is_unusable).map(|names| {
        format!(
            "The copies on {names} have substitutes, after {} of being unusable.",
            human::duration(view.config.restart_grace)
        )
    });
    let is_spared = |worker: &Worker| {
        worker.health.verdict().symptom.is_some() && worker.health.why_unwell().is_none()
    };
    let spared = name_workers(view, is_spared).map(|names| {
        format!(
            "Unwell, but not set aside, as that would pass membership.outage_share: {names}. Check \
             their logs and the network."
        )
    });
    unwell.chain(replaced).chain(spared)
}

fn too_few_workers(view: &View, status: &GetStatusResponse) -> Vec<String> {
    if status.chunks > 0 && view.fleet.workers().len() == 0 {
        return vec!["No worker is connected, so no chunk can be read: start some.".into()];
    }
    let datasets = view.demand.policy().datasets.iter().zip(view.catalog.totals());
    let warn = datasets.enumerate().filter(|(_, (_, totals))| totals.chunks > 0);
    warn.filter_map(|(at, (dataset, _))| {
        let pool = view.catalog.pool(DatasetIx(at as u8));
        let eligible = view.fleet.roster().eligible_count(pool);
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

fn absence_warning(view: &View) -> Option<String> {
    if view.fleet.phase() == Phase::WarmingUp {
        let awaited = name_workers(view, |worker| worker.unseen)?;
        return Some(format!("Warming up: nothing moves yet, in wait for {awaited}."));
    }
    let away = name_workers(view, |worker| worker.is_away() && !worker.drained)?;
    Some(if view.fleet.phase() == Phase::Regrouping {
        format!("Workers are coming back after an outage: no plan is made yet, in wait for {away}.")
    } else if view.fleet.phase() == Phase::Outage {
        format!(
            "The outage brake is on for up to {}, with {} of the fleet's weight away ({away}): \
             check the network, or replace those that won't return with `chunkherd workers forget`.",
            human::duration(view.config.outage_grace),
            human::percent(view.fleet.away_share()),
        )
    } else {
        format!(
            "The place of {away} is kept for {} from going away: `chunkherd workers forget` \
                 repairs now.",
            human::duration(view.config.restart_grace),
        )
    })
}

fn drain_warning(view: &View) -> Option<String> {
    let idle = name_workers(view, |worker| worker.is_back_drained && worker.is_serving())?;
    Some(format!(
        "Started again while still drained, and so given nothing: {idle}. `chunkherd workers undrain` \
         puts a worker to use."
    ))
}

fn room_warning(view: &View, status: &GetStatusResponse) -> Option<String> {
    view.placement.is_blocked().then(|| match status.under_replicated_chunks {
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

fn overfull_warning(view: &View) -> Option<String> {
    let is_overfull = |worker: &Worker| {
        view.fleet
            .workers()
            .find(worker.id())
            .is_some_and(|at| view.plan().member(at).is_active() && view.plan().overbooked(at) > 0)
    };
    let overfull = name_workers(view, is_overfull)?;
    Some(format!("More is held than the capacity allows on {overfull}: add capacity."))
}

fn orphan_warning(view: &View) -> Option<String> {
    let orphans = Some(view.catalog.orphans().len() as u64).filter(|&count| count > 0)?;
    let fate = match view.catalog.keeps_orphans() {
        true => "too many to be dropped unasked".to_owned(),
        false => format!("dropped after {}", human::duration(view.config.orphan_grace)),
    };
    Some(format!(
        "Workers hold {} ({}) that the catalog lacks, {fate}: import them again, or run \
             `chunkherd orphans release`.",
        counted(orphans, "orphan"),
        human::bytes(saturate(view.holdings.orphan_bytes().0)),
    ))
}

fn failure_warning(view: &View) -> Option<String> {
    let backoffs = view.delivery.backoffs();
    let chunk = backoffs.chunks().iter().next()?;
    let failure = backoffs.last_failure(chunk)?;
    Some(format!(
        "Fetches fail for {}, such as {:?} on {:?} ({}): `chunkherd chunks failing` lists them.",
        counted(backoffs.chunks().len() as u64, "chunk"),
        view.catalog.id(chunk),
        failure.worker_id,
        failure.reason.replace(char::is_control, " "),
    ))
}

fn change_warning(view: &View) -> Option<String> {
    let backoffs = view.delivery.backoffs();
    let has_changed = |&chunk: &_| backoffs.last_cause(chunk) == Some(FailureCause::Changed);
    let read = view.catalog.drift().changed().filter(|chunk| !has_changed(chunk));
    let mut changed = backoffs.chunks().iter().filter(has_changed).chain(read);
    let first = changed.next()?;
    let remedy = match view.catalog.entry(first).in_catalog() {
        true => "`chunkherd chunks import --replace`",
        false => "`chunkherd chunks remove`",
    };
    Some(format!(
        "The source has changed for {}, such as {:?}, so no new copy can be made, and reads by key \
         go to the source: put the old content back, or take the new with {remedy}.",
        counted(1 + changed.count() as u64, "chunk"),
        view.catalog.id(first),
    ))
}

fn stall_warning(view: &View) -> Option<String> {
    let (copies, workers) = (view.holdings.copies(), view.fleet.workers());
    let mut stalled = view.placement.stalled().iter().filter_map(|chunk| {
        let mut copies = copies.of(chunk).iter();
        let copy = copies.find(|c| c.state == State::Stalled && workers[c.worker].is_serving())?;
        Some((view.catalog.id(chunk), workers[copy.worker].id()))
    });
    let (chunk, worker) = stalled.next()?;
    Some(format!(
        "Fetches of {} have made no known progress for {}, such as {chunk:?} on {worker:?}. They \
         go on, and copies that are lacking are also tried on other workers: check that worker, \
         or raise delivery.fetch_timeout.",
        counted(1 + stalled.count() as u64, "chunk"),
        human::duration(view.config.fetch_timeout),
    ))
}

fn contradiction_warning(view: &View) -> Option<String> {
    let workers =
        name_workers(view, |worker| worker.complaints.contains_key(&Complaint::Contradicted))?;
    Some(format!(
        "Objects that exist were reported missing by {workers}: check the source or the mount there."
    ))
}

fn unconfirmed_warning(view: &View) -> Option<String> {
    let workers =
        name_workers(view, |worker| worker.complaints.contains_key(&Complaint::Unconfirmed))?;
    Some(format!(
        "Reads may be stale, since nobody confirms the answers of {workers} at the source: start \
         the gateways with --source, or set write_once or revalidate_after = \"never\" where \
         nothing changes."
    ))
}

fn rewrite_warning(view: &View) -> Option<String> {
    let rewritten = view.catalog.drift().rewritten();
    let key = rewritten.first()?;
    let pattern = first_match(&view.catalog.dataset_of(key).write_once, key)?;
    let confirmed = if rewritten.len() < MAX_REWRITTEN { "them" } else { "any write_once key" };
    Some(format!(
        "The source has changed for {} that should be written once, such as {key:?} of the \
         write_once pattern {pattern:?}, so every read of {confirmed} is now confirmed: narrow the \
         pattern, or trust them again with `chunkherd chunks remove`.",
        counted(rewritten.len() as u64, "key"),
    ))
}

fn reservation_warning(view: &View) -> Option<String> {
    let unmet = Some(view.placement.unmet_claims() as u64).filter(|&count| count > 0)?;
    Some(format!(
        "No worker has room for {}: add capacity, or see `chunkherd reservations list`.",
        counted(unmet, "reserved object"),
    ))
}

/// The first few of the workers that match, and how many more there are.
fn name_workers(view: &View, matches: impl Fn(&Worker) -> bool) -> Option<String> {
    let mut ids =
        view.fleet.workers().by_id().iter().filter(|&(_, &at)| matches(&view.fleet.workers()[at]));
    let named: Vec<_> = ids.by_ref().take(NAMED).map(|(id, _)| format!("{id:?}")).collect();
    match ids.count() as u64 {
        _ if named.is_empty() => None,
        0 => Some(named.join(", ")),
        more => Some(format!("{} and {} more", named.join(", "), human::count(more))),
    }
}
