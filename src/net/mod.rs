//! TLS, credentials and listeners, for every process.

pub mod bearer;
pub mod client_tls;
pub mod dialer;
mod pem;
mod reload;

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

#[cfg(feature = "cli")]
pub use pem::provider;
pub use reload::FileError;
