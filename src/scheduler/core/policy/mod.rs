//! The core's settings, units and errors.

mod brake;
mod config;
mod disk;
mod placement;
mod rejection;

pub use self::{
    brake::Brake,
    config::Config,
    disk::{Amount, Disk},
    placement::{Dataset, Policy, PoolIx, Revalidation},
    rejection::Rejection,
};
pub use crate::routing::Zone;

/// The time since the Unix epoch, by a monotonic clock. Only reservations depend on its origin.
pub type Time = std::time::Duration;

/// A sum of sizes. It can't overflow, and room can be negative.
pub type Bytes = i128;
