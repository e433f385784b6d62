//! The scheduler's side of routing, which an embedded router has no use for: what watchers are
//! sent, the handicaps, and lookups on behalf of others.

mod changes;
mod corrections;
mod lookup;
mod scoreboard;

pub use self::{
    changes::Changes,
    corrections::corrections,
    lookup::{Lookup, locate},
    scoreboard::Scoreboard,
};
