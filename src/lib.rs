//! chunkherd decides which worker holds which immutable chunk, tells the workers, and tells query
//! routers where to go.
//!
//! - [`client`] is what a worker or a router embeds.
//! - [`rendezvous`] ranks workers for a key, and is useful on its own.
//! - [`api`] is the generated wire contract, which grows with each release.
//!
//! With `default-features = false` the crate is those three alone, without the server's
//! dependencies.

pub mod api;
#[warn(missing_docs)]
pub mod client;
#[warn(missing_docs)]
pub mod rendezvous;

mod net;
#[cfg_attr(not(feature = "cli"), allow(unused, reason = "the scheduler uses more of it"))]
mod routing;

#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod data;
#[cfg(feature = "cli")]
mod scheduler;
#[cfg(feature = "cli")]
mod sim;
#[cfg(feature = "cli")]
mod source;
#[cfg(feature = "cli")]
mod text;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;

/// What this package's own benchmarks drive. It is no part of the API, and changes without notice.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod __bench {
    pub use crate::{
        rendezvous::simd::Simd,
        routing::{Routes, Traffic, table::ChunkIx},
        scheduler::core::{
            cluster::{Action, Cluster, Command, Config, Deal, MAX_WANTS, Session},
            inspect::list_reservations,
            policy::Policy,
        },
    };
}
