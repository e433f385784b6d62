//! A whole catalog, planned from nothing.

use std::time::{Duration, Instant};

use crate::{
    Case,
    planner::{Planner, Standing},
    rendezvous::Simd,
    table::{Facts, WorkerIx},
};

pub fn prepare(case: Case, simd: Simd) -> Planner {
    let mut planner = Planner::new(case.policy(), simd);
    for chunk in case.catalog(0..case.chunks) {
        planner.add_chunk(&chunk.id, Facts { size: chunk.size_bytes(), digest: None }, None);
    }
    for number in 0..case.workers {
        let worker = WorkerIx(number as u16);
        planner.seat(worker, &case.hello(number));
        planner.set_standing(worker, Standing::Active);
        planner.owe(worker);
    }
    planner
}

pub fn plan(case: Case, unplanned: &Planner) -> Duration {
    let mut planner = unplanned.clone();
    let started = Instant::now();
    let report = planner.plan();
    let elapsed = started.elapsed();
    assert_eq!(report.fetches(), case.chunks as u64 * u64::from(case.copies));
    elapsed
}
