//! Decides which workers hold which chunks.
//!
//! The plan is the [`Intent`](crate::routing::table::Intent) of each copy. It is edited in place, so
//! planning is O(affected chunks) and moves nothing else. [`plan`] lists the steps. Each reads through a
//! [`PlanView`], writes only through the [`Planner`], and asserts its post-condition in debug builds.
//!
//! Wherever order matters, chunks are taken in order of hash, and never of index or of arrival.
//! So the same inputs give the same plan, in any order and on any number of threads.

mod agenda;
mod bulk;
mod choice;
mod constraints;
mod events;
mod eviction;
mod fill;
mod moves;
mod planner;
mod preference;
mod report;
mod review;
mod schedule;
mod shares;
mod sites;
mod state;
#[cfg(test)]
mod tests;
mod victims;
mod view;

use std::mem;

pub use self::{
    events::{adopt, end_epoch, follow_catalog, follow_claims, keep, withdraw},
    planner::Planner,
    preference::Subject,
    report::{Moves, PlanReport, Reason},
    shares::Shares,
    sites::choose_site,
    state::Placement,
    view::PlanView,
};

/// Works through the agenda, and reports what changed.
pub fn plan(planner: &mut Planner) -> PlanReport {
    review::gather(planner);
    sites::pin_held(planner);
    eviction::relieve(planner);
    // An evicted copy may fit elsewhere, or evict a less important one.
    while let Some(shortfalls) = review::review(planner) {
        fill::fill(planner, shortfalls.gaps);
        moves::spread_over_zones(planner, shortfalls.crowded);
    }
    eviction::shed(planner);
    moves::pull(planner);
    sites::place(planner);
    planner.finish()
}

/// Places the chunks that have been replaced during the warm-up, and leaves all else to the next [`plan`].
pub fn plan_replaced(planner: &mut Planner) {
    let agenda = &mut planner.state.agenda;
    let chunks = agenda.replaced_early.clone();
    let postponed = (mem::replace(&mut agenda.chunks, chunks), mem::take(&mut agenda.everything));
    while let Some(shortfalls) = review::review(planner) {
        fill::fill(planner, shortfalls.gaps);
    }
    (planner.state.agenda.chunks, planner.state.agenda.everything) = postponed;
}
