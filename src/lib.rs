//! chunkherd decides which worker holds which immutable chunk, tells the workers, and tells query
//! routers where to go.
//!
//! - [`client`] is what a worker or a router embeds.
//! - [`rendezvous`] ranks workers for a key, and is useful on its own.
//! - [`api`] is the generated wire contract, which grows with each release.
//! - [`proto`] is that contract as it was first released. Its types never change.
//!
//! With `default-features = false` the crate is those four alone, without the server's
//! dependencies.

pub mod api;
pub mod client;
pub mod proto;
pub mod rendezvous;

mod net;
mod routing;
mod table;

#[cfg(feature = "cli")]
mod cli;
#[cfg(feature = "cli")]
mod cluster;
#[cfg(feature = "cli")]
mod gateway;
#[cfg(feature = "cli")]
mod human;
#[cfg(feature = "cli")]
mod input;
#[cfg(feature = "cli")]
mod planner;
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
mod store;
#[cfg(feature = "cli")]
mod worker;

#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
