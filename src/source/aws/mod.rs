//! What only S3 has: profiles, keys that expire, and calls that are forwarded as they came.

mod forwarder;
mod profile;
mod renewal;
mod sdk_client;

pub use self::forwarder::{Forwarder, Target};
pub(super) use self::profile::Profile;
