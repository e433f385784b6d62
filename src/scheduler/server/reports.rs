//! Takes a router's report into this node's counters: all of it, or if any is bad, none.

use std::collections::HashMap;

use super::{error::Refusal, tables::Tables};
use crate::{
    api::{
        ProbeCount, ReportAccessesRequest, ReportAccessesResponse, WorkerOutcome, ZoneCounts,
        content::Content,
        id::{BadField, check_id},
    },
    routing::{AGE_INTERVALS, Outcome, Usage, check_amount, zone_of},
};

const MAX_COUNT: u64 = 1_000_000_000_000_000;

pub fn count(
    tables: &Tables,
    report: &ReportAccessesRequest,
) -> Result<ReportAccessesResponse, Refusal> {
    check(report)?;
    let view = tables.latest().ok_or(Refusal::Starting)?;
    let (fleet, traffic) = (&view.routes.fleet, &view.traffic);
    let mut unknown_chunks = 0;
    for (id, &count) in &report.counts {
        let usage = Usage::new(count, report.costs.get(id).copied());
        unknown_chunks += u32::from(!view.routes.count(id, usage, traffic));
    }
    for ZoneCounts { zone, counts } in &report.zone_counts {
        let Some(zone) = zone_of(zone) else { continue };
        counts.iter().for_each(|(id, &count)| {
            view.routes.count_in_zone(id, zone, count.min(MAX_COUNT), traffic)
        });
    }
    let outcomes: Vec<_> = (report.outcomes.iter())
        .filter_map(|outcome| Some((fleet.find(&outcome.worker_id)?, Outcome::from(outcome))))
        .collect();
    traffic.outcomes.add_report(&outcomes);
    let mean_costs: HashMap<_, _> =
        outcomes.iter().filter_map(|&(worker, it)| Some((worker, it.mean_cost()?))).collect();
    for (id, &count) in &report.first_choices {
        let Some(worker) = fleet.find(id) else { continue };
        let measured = mean_costs.get(&worker).map(|mean| mean * count as f64);
        let cost = measured.or_else(|| report.first_choice_costs.get(id).copied());
        traffic.count_choices(worker, Usage::new(count, cost));
    }
    report.source_reads.inspect(|&totals| traffic.source_reads.add(totals));
    report.probes.iter().for_each(|probes| traffic.probes.add(probes));
    report.contradicted_workers.iter().for_each(|id| traffic.contradicted.add(id, ()));
    report.unconfirmed_workers.iter().for_each(|id| traffic.unconfirmed.add(id, ()));
    report.source_changes.iter().for_each(|it| traffic.source_changes.add(&it.key, it.clone()));
    Ok(ReportAccessesResponse { unknown_chunks })
}

fn check(report: &ReportAccessesRequest) -> Result<(), BadField> {
    for (id, &count) in &report.counts {
        check_id("a key of counts", id)?;
        if count > MAX_COUNT {
            return Err(BadField::new(format!("counts[{id:?}]"), "is over 10^15"));
        }
    }
    report.costs.values().try_for_each(|&cost| check_amount("a value of costs", cost))?;
    for &cost in report.first_choice_costs.values() {
        check_amount("a value of first_choice_costs", cost)?;
    }
    for (index, change) in report.source_changes.iter().enumerate() {
        let outdated = change.outdated.as_ref().map(Content::of).transpose();
        outdated.map_err(|bad| bad.within("source_changes", index))?;
    }
    for (index, probes) in report.probes.iter().enumerate() {
        check_probes(probes).map_err(|bad| bad.within("probes", index))?;
    }
    for (index, outcome) in report.outcomes.iter().enumerate() {
        check_outcome(outcome).map_err(|bad| bad.within("outcomes", index))?;
    }
    Ok(())
}

fn check_probes(probes: &ProbeCount) -> Result<(), BadField> {
    if probes.age_interval as usize >= AGE_INTERVALS {
        return Err(BadField::new("age_interval", format!("must be below {AGE_INTERVALS}")));
    }
    check_count(probes.hits.max(probes.misses))
}

fn check_outcome(outcome: &WorkerOutcome) -> Result<(), BadField> {
    check_amount("cost", outcome.cost)?;
    check_amount("seconds", outcome.seconds)?;
    check_count(outcome.successes.max(outcome.failures))
}

fn check_count(count: u64) -> Result<(), BadField> {
    (count <= MAX_COUNT).then_some(()).ok_or_else(|| BadField::new("", "has a count of over 10^15"))
}
