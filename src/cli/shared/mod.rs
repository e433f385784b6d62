//! Flags, output and process plumbing that several commands use.

pub mod blocker;
pub mod connect;
pub mod exit;
pub mod inspect;
pub mod listen;
pub mod logging;
pub mod manifest;
pub mod manifest_files;
pub mod output;
pub mod patience;
pub mod s3;
pub mod settings;
pub mod signal;
pub mod source;
pub mod spool;
pub mod values;
pub mod wait;
