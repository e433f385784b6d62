//! The scheduler's state and decisions, with no I/O and no clock. Each kind of state has one owner,
//! and [`cluster`] composes them.

pub mod catalog;
pub mod cluster;
pub mod delivery;
pub mod demand;
pub mod feed;
pub mod fleet;
pub mod holdings;
pub mod inspect;
pub mod placement;
pub mod policy;
pub mod spares;
