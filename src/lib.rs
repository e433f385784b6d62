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
#[cfg_attr(not(feature = "cli"), allow(unused, reason = "a router only reads the layout"))]
mod table;

#[cfg(feature = "cli")]
mod catalog;
#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod cluster;
#[cfg(feature = "cli")]
mod content;
#[cfg(feature = "cli")]
mod delivery;
#[cfg(feature = "cli")]
mod demand;
#[cfg(feature = "cli")]
mod feed;
#[cfg(feature = "cli")]
mod fleet;
#[cfg(feature = "cli")]
mod gateway;
#[cfg(feature = "cli")]
mod holdings;
#[cfg(feature = "cli")]
mod human;
#[cfg(feature = "cli")]
mod input;
#[cfg(feature = "cli")]
mod inspect;
#[cfg(feature = "cli")]
mod placement;
#[cfg(feature = "cli")]
mod policy;
#[cfg(feature = "cli")]
mod reads;
#[cfg(feature = "cli")]
mod server;
#[cfg(feature = "cli")]
mod settings;
#[cfg(feature = "cli")]
mod sim;
#[cfg(feature = "cli")]
mod source;
#[cfg(feature = "cli")]
mod spares;
#[cfg(feature = "cli")]
mod store;
#[cfg(feature = "cli")]
mod worker;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;

/// What this package's own benchmarks drive. It is no part of the API, and changes without notice.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod __bench {
    pub use crate::{
        cluster::{Action, Cluster, Command, Config, Deal, MAX_WANTS, Session},
        inspect::list_reservations,
        policy::Policy,
        rendezvous::simd::Simd,
        routing::{Routes, Traffic},
        table::ChunkIx,
    };
}
