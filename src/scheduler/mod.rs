//! The control plane: a synchronous [`core`], the [`server`] that drives it, and what that keeps and
//! is told.

pub mod core;
pub mod server;
pub mod settings;
mod source_watch;
pub mod store;
