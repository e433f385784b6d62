//! The periodic health check, which compares workers with each other.
//!
//! Only a part of the fleet is ever marked unwell, since trouble that most share has another cause.

use std::time::Duration;

use super::{
    health::{Latency, Symptom, Verdict},
    workers::Workers,
};
use crate::{
    routing::table::WorkerIx,
    scheduler::core::policy::{Config, Time},
};

/// The time between checks, while any worker needs them.
pub const INTERVAL: Duration = Duration::from_secs(1);

/// Returns whether any verdict has changed.
pub(super) fn check(workers: &mut Workers, config: &Config, now: Time) -> bool {
    let judged = workers.matching(|worker| worker.registered);
    let latencies: Vec<_> =
        judged.iter().map(|&at| workers[at].health.advance(config, now)).collect();
    let usual = Latency::usual(latencies.iter().flatten().copied());
    let mut verdicts = Vec::with_capacity(judged.len());
    for (&at, latency) in judged.iter().zip(latencies) {
        let slowness = latency.zip(usual).map_or(0.0, |(own, usual)| own.over(usual));
        verdicts.push((at, workers[at].health.examine(slowness, config, now)));
    }
    limit_to_share(&mut verdicts, workers, config.outage_share);
    verdicts.retain(|&(at, new)| workers[at].health.set_verdict(new));
    !verdicts.is_empty()
}

/// Marks at most `share` of the fleet's weight unwell, the worst first. If more than that fails queries
/// or crashes, the network is the likelier fault, and no more workers become unusable.
fn limit_to_share(verdicts: &mut [(WorkerIx, Verdict)], workers: &Workers, share: f64) {
    let weight = |at: WorkerIx| workers[at].hello.weight.unwrap_or(1.0);
    let mut room = share * verdicts.iter().map(|&(at, _)| weight(at)).sum::<f64>();
    let is_grave =
        |it: &Verdict| matches!(it.symptom, Some(Symptom::FailsQueries | Symptom::Crashes));
    let grave = verdicts.iter().filter(|(_, verdict)| is_grave(verdict));
    let is_outage = grave.map(|&(at, _)| weight(at)).sum::<f64>() > room;
    // Even in a tiny fleet, one worker can be marked unwell while another is well.
    let mut may_exceed = verdicts.iter().any(|(_, verdict)| verdict.symptom.is_none());
    let mut suspects: Vec<_> =
        verdicts.iter_mut().filter(|(_, verdict)| *verdict != Verdict::default()).collect();
    suspects.sort_by_key(|(at, new)| {
        let old = workers[*at].health.verdict();
        (new.symptom.is_none(), new.symptom, !old.is_unwell, workers[*at].id())
    });
    for (at, verdict) in suspects {
        if std::mem::take(&mut may_exceed) || weight(*at) <= room {
            room -= weight(*at);
            verdict.is_unusable &= !is_outage || workers[*at].health.verdict().is_unusable;
        } else {
            *verdict = Verdict { symptom: verdict.symptom, ..Verdict::default() };
        }
    }
}
