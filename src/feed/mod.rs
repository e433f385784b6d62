//! The scheduler's side of routing, which an embedded router has no use for: what watchers are
//! sent, the handicaps, and lookups on behalf of others.

mod changes;
mod lookup;
mod scoreboard;

pub use self::{
    changes::Changes,
    lookup::{Lookup, locate},
    scoreboard::Scoreboard,
};
