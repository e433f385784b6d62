//! The workers that a fetch may be filled from, in place of the source.

use std::collections::HashMap;

use super::context::Context;
use crate::{
    api::{Endpoint, Peers, stripe::Stripe},
    rendezvous::{Ranking, hash_id},
    routing::table::{ChunkIx, WorkerIx},
    scheduler::core::policy::Revalidation,
};

const MOST_PEERS: usize = 3;

/// The peers of each fetch that has any, by chunk ID.
pub fn of_fetches(
    context: &Context,
    receiver: WorkerIx,
    fetches: &[ChunkIx],
) -> HashMap<String, Peers> {
    let wanted = fetches.iter().filter(|_| context.fleet.workers()[receiver].hello.shares_copies);
    let named = wanted.filter_map(|&chunk| {
        let endpoints = holders(context, receiver, chunk);
        (!endpoints.is_empty()).then(|| (context.catalog.id(chunk), Peers { endpoints }))
    });
    named.collect()
}

fn holders(context: &Context, receiver: WorkerIx, chunk: ChunkIx) -> Vec<Endpoint> {
    let Context { catalog, config, .. } = context;
    let dataset = catalog.entry(chunk).dataset;
    // Workers that discard an outdated copy would otherwise keep fetching it from each other.
    let discards = matches!(config.policy.dataset(dataset).revalidation, Revalidation::After(_));
    if discards && catalog.drift().has_changed(chunk) {
        return Vec::new();
    }
    let (workers, roster) = (context.fleet.workers(), context.fleet.roster());
    let confirmed = context.copies().of(chunk).iter().filter(|copy| copy.state.is_confirmed());
    let can_give = |&at: &WorkerIx| {
        workers[at].is_serving()
            && workers[at].hello.shares_copies
            && workers[at].health.why_unwell().is_none()
    };
    let mut holders: Vec<_> = confirmed.map(|copy| copy.worker).filter(can_give).collect();
    if holders.is_empty() && catalog.entry(chunk).is_on_demand() {
        let id = catalog.id(chunk);
        let id = Stripe::parse(&id).map_or(id.clone(), Stripe::routed_as);
        let (ranker, mut ranking) =
            (&roster.candidates(catalog.pool(dataset)).ranker, Ranking::default());
        let first = ranker.rank(hash_id(id.as_bytes()), 1, &mut ranking).next();
        holders.extend(first.filter(|&first| first != receiver).filter(can_give));
    }
    // Each receiver has an order of its own, so that a hot chunk's new copies don't all ask one holder.
    let (own, hash) = (roster.member(receiver), context.catalog.entry(chunk).hash);
    holders.sort_by_key(|&at| {
        (roster.member(at).zone != own.zone, roster.member(at).score(hash ^ own.hash))
    });
    holders.into_iter().take(MOST_PEERS).map(|at| workers[at].endpoint()).collect()
}
