//! Passes a worker's report to the owners, and decides whether a failed fetch counts against the worker,
//! the chunk or the source.

use super::owners::Owners;
use crate::{
    api::{FailureCause, Report, content::Content},
    routing::table::{ChunkIx, Listing, RUN, WorkerIx},
    scheduler::core::{
        delivery::{Failure, Success},
        fleet::{Complaint, FetchOutcome, Marks},
        holdings::ResolvedReport,
        placement,
        policy::{Rejection, Time},
    },
};

/// Whether the report is about the worker alone, so that it may come during the inventory.
pub fn is_heartbeat(report: &Report) -> bool {
    let Report { utilization, cannot_write, .. } = *report;
    *report == Report { utilization, cannot_write, ..Report::default() }
}

pub fn take(
    owners: &mut Owners,
    worker: WorkerIx,
    report: &Report,
    now: Time,
) -> Result<(), Rejection> {
    let ResolvedReport { fetched, progressing, failed, dropped, lost, measured } =
        ResolvedReport::new(report, &owners.catalog)?;
    owners.delivery.fetches_progressed(&progressing, worker, now);
    for (chunk, content) in measured {
        if owners.delivery.measurement_answered(chunk, worker, now) {
            owners.catalog.set_size(chunk, content);
            owners.propagate(now);
            fetch_succeeded(owners, chunk, worker, now);
        }
    }
    for run in fetched.chunks(RUN) {
        owners.holdings.copies().preload(&owners.catalog, run.iter().map(|(chunk, _)| chunk));
        run.iter().for_each(|&(chunk, content)| take_fetched(owners, chunk, worker, content, now));
    }
    for (chunk, failure) in failed {
        if owners.holdings.answer_fetch(&owners.catalog, chunk, worker, false) {
            owners.delivery.fetch_answered(chunk, worker, 0, now);
        } else if !owners.delivery.measurement_answered(chunk, worker, now) {
            continue;
        }
        let (reason, cause) = (&failure.reason, failure.cause());
        fetch_failed(owners, Failure { chunk, worker, reason, cause }, now);
    }
    for (chunk, is_dropped) in
        dropped.iter().map(|&c| (c, true)).chain(lost.iter().map(|&c| (c, false)))
    {
        if owners.holdings.take_absence(&owners.catalog, chunk, worker, is_dropped) {
            owners.delivery.drop_answered(worker);
        }
    }
    for change in &report.source_changes {
        owners.catalog.observe_source_change(change, now);
        owners.propagate(now);
    }
    let purged = report.purge_mark.min(owners.catalog.removals().latest_purge());
    owners.fleet.raise_marks(worker, Marks { cleared: 0, purged });
    report.cannot_write.inspect(|&it| owners.fleet.observe_disk(worker, it, now));
    report.utilization.inspect(|&value| owners.fleet.observe_utilization(worker, value, now));
    Ok(())
}

pub fn fetch_stalled(owners: &mut Owners, chunk: ChunkIx, worker: WorkerIx, now: Time) {
    owners.fleet.observe_fetch(worker, FetchOutcome::Stalled, now);
    owners.placement.make_up_for_stall(chunk);
}

pub fn fetch_failed(owners: &mut Owners, failure: Failure, now: Time) {
    let Failure { chunk, worker, cause, .. } = failure;
    placement::withdraw(&mut owners.planner(), chunk, worker);
    let Owners { catalog, fleet, holdings, demand, delivery, .. } = owners;
    if matches!(catalog.entry(chunk).listing, Listing::Removed | Listing::Orphan) {
        return;
    }
    // An on-demand object with no copy takes the source's new version, or leaves the hot set.
    let follows_source = catalog.objects().contains(chunk)
        && !holdings.copies().of(chunk).iter().any(|copy| copy.state.is_confirmed());
    match cause {
        FailureCause::Unspecified => fleet.observe_fetch(worker, FetchOutcome::Failed, now),
        FailureCause::Changed if follows_source && fleet.workers()[worker].hello.keeps_spares => {
            catalog.forget_version(chunk, catalog.generation(chunk));
        }
        // One worker may be wrong, so act only when the retry fails too.
        FailureCause::Missing
            if follows_source && delivery.backoffs().last_cause(chunk) == Some(cause) =>
        {
            demand.make_cold(catalog, chunk);
        }
        _ => {}
    }
    owners.propagate(now);
    owners.placement.avoid(chunk, worker);
    owners.delivery.back_off(owners.fleet.workers(), &failure, now);
}

/// Records a completed fetch, if it was open. A chunk's first copy decides its content, and a concurrent
/// fetch may differ.
fn take_fetched(
    owners: &mut Owners,
    chunk: ChunkIx,
    worker: WorkerIx,
    content: Option<Content>,
    now: Time,
) {
    let Owners { catalog, fleet, holdings, delivery, .. } = owners;
    if !holdings.answer_fetch(catalog, chunk, worker, true) {
        return;
    }
    delivery.fetch_answered(chunk, worker, catalog.entry(chunk).size, now);
    match content {
        Some(other) if !catalog.content(chunk).agrees_with(&other) => {
            holdings.reject_fetched(catalog, fleet, (chunk, worker), &other);
            let (reason, cause) =
                ("its content differs from the first copy's", FailureCause::Changed);
            fetch_failed(owners, Failure { chunk, worker, reason, cause }, now);
        }
        _ => {
            content.inspect(|content| catalog.learn(chunk, content));
            fetch_succeeded(owners, chunk, worker, now);
        }
    }
}

fn fetch_succeeded(owners: &mut Owners, chunk: ChunkIx, worker: WorkerIx, now: Time) {
    let Owners { fleet, holdings, placement, delivery, .. } = owners;
    let Success { contradicted, overtaken, was_failing } =
        delivery.succeeded(holdings.copies(), fleet.workers(), chunk, worker);
    fleet.observe_fetch(worker, FetchOutcome::Succeeded, now);
    contradicted.inspect(|&other| fleet.observe_complaint(other, Complaint::Contradicted));
    overtaken
        .into_iter()
        .for_each(|other| fleet.observe_fetch(other, FetchOutcome::PeerSucceeded, now));
    if was_failing {
        placement.avoid_none(chunk);
    }
}
