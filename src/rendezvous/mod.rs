//! Weighted rendezvous hashing: every key ranks the workers in an order of its own, and adding or
//! removing a worker leaves the order of the others as it was.

mod ranker;
mod score;
#[allow(unsafe_code, reason = "vector loads, and calls that a run-time CPU check makes safe")]
mod simd;
#[cfg(test)]
mod statistics;

pub(crate) use ranker::{Candidate, Ranker, Ranking};
pub(crate) use score::{Score, hash_id};
pub(crate) use simd::Simd;
