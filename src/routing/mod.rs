//! The route table, access counters, the shuffle and the fallback order.
//!
//! The scheduler, its standbys and every embedded router answer from this same code. [`Routes`]
//! is an immutable snapshot and [`Traffic`] counts its chunks in atomics, so a lookup of one waits
//! for nothing.

mod cost;
mod counters;
mod cover;
mod fleet;
mod flight;
mod latency;
mod mirror;
mod notices;
mod outcomes;
mod quantile;
mod routes;
mod shuffle;
mod spare_filter;
mod spares;
pub mod table;
#[cfg(test)]
mod tests;
mod totals;
mod traffic;
mod unlisted;
mod zone_counts;

pub use self::{
    cost::*, cover::cover, fleet::*, flight::*, latency::*, mirror::*, notices::*, outcomes::*,
    quantile::*, routes::*, shuffle::*, spare_filter::*, spares::*, totals::*, traffic::*,
};
