//! TLS, credentials and listeners, for every process.

pub mod bearer;
pub mod client_tls;
pub mod dialer;
mod pem;
mod reload;
pub mod text;

#[cfg(feature = "cli")]
pub mod access_keys;
#[cfg(feature = "cli")]
pub mod auth;
#[cfg(feature = "cli")]
pub mod listener;
#[cfg(feature = "cli")]
pub mod probes;
#[cfg(feature = "cli")]
mod refusal;
#[cfg(feature = "cli")]
pub mod server_tls;
#[cfg(feature = "cli")]
pub mod tokens;

use std::error::Error;

#[cfg(feature = "cli")]
pub use pem::provider;
pub use reload::FileError;

/// The last of an error's sources. The layers of a network client above it seldom add anything.
pub fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a (dyn Error + 'static) {
    error.source().map_or(error, root_cause)
}
