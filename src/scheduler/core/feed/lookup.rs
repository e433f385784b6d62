//! Answers a lookup by ID, from a table that may still be incomplete.

use rand::Rng;

use crate::routing::{Answer, Query, Routes, Target, Traffic, Usage};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Found,
    NotInCatalog,
    /// The scheduler is warming up, and knows of no replica yet.
    TooEarly,
}

/// Fills `answer`, which is left empty unless the chunk is found.
pub fn locate(
    routes: &Routes,
    id: &str,
    query: Query,
    traffic: &Traffic,
    rng: &mut impl Rng,
    answer: &mut Answer,
) -> Lookup {
    answer.clear();
    match routes.resolve(id) {
        None => return Lookup::NotInCatalog,
        Some(Target::Routed(chunk))
            if !routes.warming || routes.replicas(chunk).next().is_some() =>
        {
            routes.locate_chunk(chunk, query, traffic, rng, answer);
        }
        // With part of the fleet missing, the first-ranked worker may yet change.
        Some(_) if routes.warming => return Lookup::TooEarly,
        Some(target) => {
            routes.order_fallbacks(target, query.max_fallbacks, answer);
            if !query.peek {
                let usage = Usage::new(1, query.cost);
                traffic.unlisted.count(id, usage);
                answer.fallbacks.first().inspect(|&&first| traffic.count_choices(first, usage));
            }
        }
    }
    Lookup::Found
}
