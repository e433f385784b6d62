//! What operators see of the cluster. Nothing here changes it: a preview works on a copy.

mod chunks;
mod explain;
mod preview;
#[cfg(test)]
mod tests;
mod workers;

pub use self::{chunks::Position, preview::movements};
