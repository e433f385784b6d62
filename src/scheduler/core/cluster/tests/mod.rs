//! The cluster, run against model workers in virtual time.
//!
//! Every test goes through [`rig::World`], which checks the guarantees after each step. So a test
//! asserts only what is special to its scenario.

mod catalog;
mod delivery;
mod fuzz;
mod health;
mod inspect;
mod membership;
mod operators;
mod outages;
mod progress;
mod purges;
mod reconnects;
mod reservations;
mod restarts;
pub mod rig;
mod room;
mod simulation;
mod spare_filters;
mod spares;
mod versions;
