//! Chooses few workers for the chunks of one query, which waits for the slowest of them.

use std::collections::{BinaryHeap, HashMap};

use rand::Rng;

use super::{Preference, Routes, Target, Traffic, Zone, table::WorkerIx};

/// The part of a worker's lead that counts against the chunks which it could take. With none, the
/// same workers would win every time.
const LEAD_SHARE: f64 = 0.2;
/// Scores are compared as integers, with this many steps to a chunk.
const STEPS: f64 = 1024.0;

/// A replica for each of `targets` that has one: greedily, the worker that can take the most of what is left.
pub fn cover(
    routes: &Routes,
    targets: impl Iterator<Item = Option<Target>>,
    zone: Option<Zone>,
    traffic: &Traffic,
    rng: &mut impl Rng,
) -> Vec<Option<WorkerIx>> {
    let (fleet, shuffle) = (&*routes.fleet, &traffic.shuffle);
    let (mut offers, mut replicas) = (HashMap::<_, (f64, Vec<usize>)>::new(), Vec::new());
    let mut chosen = Vec::new();
    for (at, target) in targets.enumerate() {
        chosen.push(None);
        let Some(Target::Routed(chunk)) = target else { continue };
        replicas.clear();
        replicas.extend(routes.replicas(chunk));
        let front = shuffle.arrange(fleet, &mut replicas, Preference { zone, first: None }, rng);
        let eligible = &replicas[..front.eligible];
        let has_choice = eligible.iter().any(|&worker| !shuffle.is_lagging(fleet, worker));
        for &worker in eligible.iter().filter(|&&it| !has_choice || !shuffle.is_lagging(fleet, it))
        {
            let handicap = routes.handicaps.get(worker.index()).copied().unwrap_or(0.0);
            let lead = (shuffle.lead(worker, front.is_local) + f64::from(handicap))
                * f64::from(fleet.mean_weight() / fleet.gauge(worker).weight);
            offers.entry(worker).or_insert_with(|| (lead, Vec::new())).1.push(at);
        }
    }
    let score =
        |lead: f64, chunks: &[usize]| ((chunks.len() as f64 - LEAD_SHARE * lead) * STEPS) as i64;
    let mut best: BinaryHeap<_> =
        offers.iter().map(|(&worker, (lead, chunks))| (score(*lead, chunks), worker)).collect();
    // Scores only fall, so one that is still what the heap has is the highest.
    while let Some((before, worker)) = best.pop() {
        let Some((lead, chunks)) = offers.get_mut(&worker) else { continue };
        chunks.retain(|&at| chosen[at].is_none());
        match score(*lead, chunks) {
            now if now < before && !chunks.is_empty() => best.push((now, worker)),
            _ => chunks.iter().for_each(|&at| chosen[at] = Some(worker)),
        }
    }
    chosen
}
