//! Brings overbooked workers back within their capacity.

use super::{planner::Planner, report::Reason, victims::worth};
use crate::routing::table::{Intent, State};

/// Unplans the copies that a worker has no room for, as after it returns with a smaller disk.
pub fn relieve(planner: &mut Planner) {
    let plan = planner.view();
    let overfull = plan.roster.members().filter(|&(worker, member)| {
        let account = plan.account(worker);
        member.is_active()
            && (member.disk.left(account.planned) < 0
                || (plan.overbooked(worker) > 0 && account.fetches > 0))
    });
    let workers: Vec<_> = overfull.map(|(worker, _)| worker).collect();
    let mut candidates = Vec::new();
    for chunk in plan.copies.chunks_on(plan.catalog, &workers) {
        for copy in plan.planned(chunk).filter(|c| workers.binary_search(&c.worker).is_ok()) {
            // A copy larger than the whole disk goes first, so that it evicts no other.
            let fits = plan.footprint(chunk, copy.worker) <= plan.member(copy.worker).disk.capacity;
            let key = (copy.state.is_confirmed(), fits, worth(&plan, chunk, copy.worker));
            candidates.push((key, plan.member(copy.worker).hash, chunk, copy));
        }
    }
    candidates.sort_unstable_by_key(|&(key, worker_hash, ..)| (key, worker_hash));
    for (.., chunk, copy) in candidates {
        let (plan, is_confirmed) = (planner.view(), copy.state.is_confirmed());
        let account = plan.account(copy.worker);
        // A confirmed copy goes on claiming its room until it has been replaced.
        let load = if is_confirmed { account.planned } else { account.claimed };
        // An empty chunk may free nothing, but an overfull worker would never be sent its fetch.
        let stays = is_confirmed && plan.footprint(chunk, copy.worker) == 0;
        if plan.member(copy.worker).disk.left(load) < 0 && !stays {
            let intent = if is_confirmed { Intent::Surplus } else { Intent::Evicted };
            planner.unplan(chunk, copy.worker, intent, Reason::Room);
            planner.state.agenda.chunks.insert(chunk);
        }
    }
    let plan = planner.view();
    debug_assert!(
        workers.iter().all(|&w| plan.member(w).disk.left(plan.account(w).planned) >= 0),
        "every active worker has room for its plan"
    );
}

/// Evicts the unplanned copies of workers that are still overbooked, even with no replacement. A chunk's
/// last readable copy stays.
pub fn shed(planner: &mut Planner) {
    let plan = planner.view();
    let active = plan.roster.members().filter(|(_, m)| m.is_active()).map(|(worker, _)| worker);
    let workers: Vec<_> =
        active.filter(|&w| plan.overbooked(w) > 0 && plan.account(w).outgoing > 0).collect();
    let mut chunks = plan.copies.chunks_on(plan.catalog, &workers);
    chunks.retain(|&chunk| {
        plan.want(chunk).minimum > 0 && plan.planned(chunk).all(|copy| copy.state.is_confirmed())
    });
    chunks.sort_by_cached_key(|&chunk| plan.hash(chunk));
    for chunk in chunks {
        let plan = planner.view();
        let mut readable = plan.copies.of(chunk).to_vec();
        readable.retain(|c| {
            c.state == State::Held && c.claims_room() && plan.member(c.worker).is_active()
        });
        readable.sort_by_key(|copy| (!copy.is_planned(), plan.member(copy.worker).hash));
        for copy in readable.iter().skip(1) {
            if !copy.is_planned() && planner.view().overbooked(copy.worker) > 0 {
                planner.intents.set(chunk, copy.worker, Intent::Evicted);
            }
        }
        debug_assert!(
            readable.is_empty()
                || readable.iter().any(|c| planner.view().copies.of(chunk).contains(c)),
            "the last copy that can be read stays"
        );
    }
}
