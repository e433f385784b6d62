//! TLS, credentials and listeners, for every process.

pub mod backoff;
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
pub mod range;
#[cfg(feature = "cli")]
mod refusal;
#[cfg(feature = "cli")]
mod revocation;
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

pub fn is_grpc(headers: &http::HeaderMap) -> bool {
    let content_type = headers.get(http::header::CONTENT_TYPE);
    content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}
