//! TLS, credentials and listeners, for every process.
