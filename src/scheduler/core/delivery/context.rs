//! What delivery works on: read-only views of the other owners, and the states of copies to edit.

use crate::{
    routing::table::{ChunkCopy, ChunkIx, Intent, State, Urgency},
    scheduler::core::{
        catalog::Catalog,
        demand::{Claims, Demand},
        fleet::{Fleet, Workers},
        holdings::{Copies, StateEditor},
        policy::Config,
    },
};

/// After this many failures in a row, even a chunk that is short of copies waits for all others.
const URGENT_RETRIES: u32 = 3;

pub struct Context<'a> {
    pub config: &'a Config,
    pub catalog: &'a Catalog,
    pub fleet: &'a Fleet,
    pub demand: &'a Demand,
    pub claims: &'a Claims,
    pub states: StateEditor<'a>,
    /// The plan reflects every event so far.
    pub plan_is_current: bool,
}

impl Context<'_> {
    #[inline]
    pub(super) fn copies(&self) -> &Copies {
        self.states.copies()
    }

    /// How urgent the chunk's next fetch is, given those that have been sent and the `failures`.
    #[inline]
    pub(super) fn urgency(&self, chunk: ChunkIx, failures: u32) -> Urgency {
        let (want, workers) =
            (self.demand.want(chunk, self.catalog.entry(chunk)), self.fleet.workers());
        let counts = |copy: &&ChunkCopy| match copy.state {
            State::Held => workers[copy.worker].is_routable(),
            state => state == State::Fetching && workers[copy.worker].is_serving(),
        };
        match self.copies().of(chunk).iter().filter(counts).count() {
            _ if failures >= URGENT_RETRIES => Urgency::Retry,
            0 if want.minimum > 0 => Urgency::Unavailable,
            copies if copies < want.minimum.into() => Urgency::Short,
            _ if failures > 0 => Urgency::Retry,
            _ if want.is_hot => Urgency::Hot,
            _ => Urgency::Routine,
        }
    }
}

/// The queue that a copy waits in, when its chunk has `urgency`.
#[inline]
pub fn queue_for(copy: ChunkCopy, urgency: Urgency) -> Urgency {
    match (copy.intent, urgency) {
        (Intent::Reserved, Urgency::Hot | Urgency::Routine) => Urgency::Reserved,
        _ => urgency,
    }
}

/// How many of `copies` Locate names.
#[inline]
pub fn count_replicas(copies: &[ChunkCopy], workers: &Workers) -> usize {
    copies.iter().filter(|c| c.state == State::Held && workers[c.worker].is_routable()).count()
}
