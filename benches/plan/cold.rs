//! A whole catalog, planned from nothing.

use std::time::{Duration, Instant};

use chunkherd::__bench::{Cluster, Command, Simd};

use crate::Case;

/// A cluster that waits for more workers before its first plan.
pub fn prepare(case: Case, simd: Simd) -> Cluster {
    let mut cluster = Cluster::with_simd(case.config(), simd);
    let chunks = Command::AddChunks(case.catalog(0..case.chunks).collect());
    cluster.execute(chunks, Duration::ZERO).expect("the chunks are valid");
    (0..case.workers).for_each(|at| _ = case.connect(&mut cluster, at, Vec::new(), Duration::ZERO));
    cluster.advance(Duration::ZERO);
    cluster
}

pub fn plan(case: Case, unplanned: &Cluster) -> Duration {
    let mut snapshot = unplanned.snapshot(Default::default());
    let started = Instant::now();
    let report = snapshot.plan(Duration::ZERO);
    let elapsed = started.elapsed();
    assert_eq!(report.fetches(), case.chunks as u64 * u64::from(case.copies));
    elapsed
}
