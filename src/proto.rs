//! The wire contract as it was first released.

pub use crate::api::*;
