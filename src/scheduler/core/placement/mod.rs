//! Decides which workers hold which chunks.
//!
//! The plan is the [`Intent`](crate::routing::table::Intent) of each copy, and is changed in place: a plan
//! costs time for the chunks that it concerns, and what it doesn't touch can't move. [`plan`] lists
//! the phases. Each reads the other owners through a [`PlanView`], writes only through the
//! [`Planner`], and asserts its post-condition in debug builds.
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

/// Brings the plan up to date with everything that placement has been told.
pub fn plan(planner: &mut Planner) -> PlanReport {
    review::gather(planner);
    sites::pin_held(planner);
    eviction::relieve(planner);
    // A copy that gave way may fit elsewhere, or have a lesser one give way in its turn.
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
