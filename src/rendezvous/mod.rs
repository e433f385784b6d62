//! Weighted rendezvous hashing: every key ranks the workers in an order of its own, and adding or
//! removing a worker leaves the order of the others as it was.
//!
//! [`sort`] gives that order, and [`choose`] cuts it in two. Both use the scheduler's own score, so
//! they name the workers that it tries first for a chunk.
//!
//! ```
//! use chunkherd::rendezvous;
//!
//! let before = rendezvous::sort("blocks/42", ["a", "b", "c", "d"])?;
//! let after = rendezvous::sort("blocks/42", ["d", "c", "a"])?;
//! assert!(before.iter().filter(|&&worker| worker != "b").eq(&after));
//! # Ok::<(), rendezvous::Error>(())
//! ```
//!
//! Wrap IDs in [`Weighted`] to give some workers more keys. To agree with a system that has a hash
//! of its own, pass that to [`sort_with`] or [`choose_with`].

mod order;
mod ranker;
mod score;
#[allow(unsafe_code, reason = "vector loads, and calls that a run-time CPU check makes safe")]
pub(crate) mod simd;
#[cfg(test)]
mod statistics;
#[cfg(test)]
mod tests;
mod worker;

pub use order::{Choice, Error, choose, choose_with, default_k, sort, sort_with};
pub(crate) use ranker::{Candidate, Ranker, Ranking};
pub(crate) use score::{Score, hash_id};
pub(crate) use simd::Simd;
pub use worker::{Weighted, Worker};
