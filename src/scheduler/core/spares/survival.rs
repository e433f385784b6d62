//! The survival curve: how likely a spare copy is to be there still, by the time since it was seen.
//!
//! Each age interval has a Beta posterior, whose prior is centered on the interval before. So probing
//! resumes at an age where it had stopped: the misses decay, and the estimate drifts back up.
//!
//! Survival changes abruptly when one job ends and another begins. So when the latest probes differ
//! significantly from the curve, the older evidence against them is discounted.

use std::time::Duration;

use crate::{
    api::{ProbeCount, SurvivalPoint},
    routing::AGE_INTERVALS,
};

/// The age at which each interval starts. The first lasts two seconds, each is a twelfth longer
/// than the one before, and the last starts after about 18 hours.
const STARTS: [Duration; AGE_INTERVALS] = {
    let (mut starts, mut start, mut length, mut at) = ([Duration::ZERO; AGE_INTERVALS], 0, 2000, 0);
    while at < AGE_INTERVALS {
        starts[at] = Duration::from_millis(start);
        (start, length, at) = (start + length, length + length / 12, at + 1);
    }
    starts
};
/// The mean of the first interval's prior: a copy that was just seen is nearly always there.
const FRESH: f64 = 0.99;
/// A prior weighs as much as this many probes, and fades as evidence fills the [`MEMORY`]. Otherwise
/// the interval after a cliff would never fall to zero.
const PRIOR_PROBES: f64 = 40.0;
/// Evidence loses half its weight in this time. Survival changes whenever a scan starts or ends,
/// so a long memory predicts worse than a short one.
const HALF_LIFE: Duration = Duration::from_mins(1);
/// An interval remembers no more probes than this, so a busy fleet's curve follows it closely.
const MEMORY: f64 = 200.0;
/// About this many of the latest probes are compared with the curve.
const LATEST_PROBES: f64 = 100.0;
/// A residual of this many standard deviations is significant.
const SURPRISE: f64 = 2.5;
/// The weight that older evidence keeps after a significant residual.
const DISCOUNT: f64 = 0.02;

#[derive(Clone, Copy, Default)]
struct Evidence {
    hits: f64,
    probes: f64,
}

impl Evidence {
    fn mean(self) -> f64 {
        self.hits / self.probes
    }

    fn plus(self, other: Self) -> Self {
        Self { hits: self.hits + other.hits, probes: self.probes + other.probes }
    }

    fn scaled(self, factor: f64) -> Self {
        Self { hits: self.hits * factor, probes: self.probes * factor }
    }
}

/// How the latest probes differ from what the curve predicted.
#[derive(Clone, Copy, Default)]
struct Residual {
    probes: f64,
    excess_hits: f64,
    variance: f64,
}

impl Residual {
    /// Returns the hit rate's excess over the predictions, if it is significant.
    fn add(&mut self, new: Evidence, predicted: f64) -> Option<f64> {
        let kept = (-new.probes / LATEST_PROBES).exp();
        self.probes = self.probes * kept + new.probes;
        self.excess_hits = self.excess_hits * kept + new.hits - predicted * new.probes;
        self.variance = self.variance * kept * kept + predicted * (1.0 - predicted) * new.probes;
        // The 0.25 keeps a single miss from being significant.
        let is_surprise = self.excess_hits.abs() > SURPRISE * (self.variance + 0.25).sqrt();
        is_surprise.then(|| std::mem::take(self)).map(|all| all.excess_hits / all.probes)
    }
}

#[derive(Clone)]
pub struct Survival {
    evidence: [Evidence; AGE_INTERVALS],
    residual: Residual,
}

impl Default for Survival {
    fn default() -> Self {
        Self { evidence: [Evidence::default(); AGE_INTERVALS], residual: Residual::default() }
    }
}

impl Survival {
    pub fn interval_of(age: Duration) -> usize {
        STARTS.partition_point(|&start| start <= age) - 1
    }

    pub fn learn(&mut self, counts: &[ProbeCount]) {
        let curve = self.curve();
        for count in counts {
            let (at, hits) = (count.age_interval as usize, count.hits as f64);
            let Some(&predicted) = curve.get(at) else { continue };
            let new = Evidence { hits, probes: hits + count.misses as f64 };
            if let Some(error) = self.residual.add(new, predicted) {
                // Younger intervals would hold this one down, and older ones would hold it up.
                let side = if error > 0.0 { 0..at + 1 } else { at..AGE_INTERVALS };
                for other in side.filter(|&other| (curve[other] - predicted).abs() <= error.abs()) {
                    self.evidence[other] = self.evidence[other].scaled(DISCOUNT);
                }
            }
            let all = self.evidence[at].plus(new);
            self.evidence[at] = all.scaled((MEMORY / all.probes).min(1.0));
        }
    }

    pub fn forget(&mut self, elapsed: Duration) {
        let kept = (-elapsed.div_duration_f64(HALF_LIFE)).exp2();
        self.evidence = self.evidence.map(|evidence| evidence.scaled(kept));
    }

    /// The posterior mean of each interval. Neighbors that would rise with age pool their evidence.
    pub fn curve(&self) -> Vec<f64> {
        // Each pool has its posterior, and the number of its intervals.
        let mut pools: Vec<(Evidence, usize)> = Vec::new();
        for &evidence in &self.evidence {
            let before = pools.last().map_or(FRESH, |(pool, _)| pool.mean());
            let weight = PRIOR_PROBES * (1.0 - evidence.probes / MEMORY).max(0.0);
            let prior = Evidence { hits: before, probes: 1.0 }.scaled(weight);
            let mut pool = (prior.plus(evidence), 1);
            while let Some(younger) = pools.pop_if(|(younger, _)| younger.mean() < pool.0.mean()) {
                pool = (younger.0.plus(pool.0), younger.1 + pool.1);
            }
            pools.push(pool);
        }
        let means = pools.into_iter().map(|(pool, length)| (pool.mean(), length));
        means.flat_map(|(mean, length)| std::iter::repeat_n(mean, length)).collect()
    }

    pub fn points(&self) -> Vec<SurvivalPoint> {
        let intervals = STARTS.into_iter().zip(self.curve()).zip(self.evidence);
        let point = |((age, probability), evidence): ((Duration, f64), Evidence)| SurvivalPoint {
            age: age.try_into().ok(),
            probability,
            probes: evidence.probes,
        };
        intervals.map(point).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn learn(survival: &mut Survival, age_interval: u32, hits: u64, misses: u64) {
        survival.learn(&[ProbeCount { age_interval, hits, misses }]);
    }

    #[test]
    fn every_age_has_an_interval() {
        let ages =
            [Duration::ZERO, Duration::from_secs(2), Duration::from_hours(24), Duration::MAX];
        assert_eq!(ages.map(Survival::interval_of), [0, 1, 99, 99]);
    }

    #[test]
    fn it_finds_the_true_curve_and_never_rises() {
        let truth = |interval: u32| 1.0 - f64::from(interval) / 110.0;
        let (mut rng, mut survival) = (StdRng::seed_from_u64(1), Survival::default());
        for round in 0..100_000 {
            let interval = rng.random_range(0..100);
            let hit = rng.random_bool(truth(interval));
            learn(&mut survival, interval, hit.into(), (!hit).into());
            assert!(round % 1000 != 0 || survival.curve().is_sorted_by(|a, b| a >= b));
        }
        let errors = (0..).zip(survival.curve()).map(|(at, mean)| (mean - truth(at)).abs());
        assert!(errors.sum::<f64>() / 100.0 < 0.025);
    }

    #[test]
    fn misses_at_a_younger_age_do_not_hold_it_down_once_probes_hit_again() {
        let mut survival = Survival::default();
        (10..20).for_each(|interval| learn(&mut survival, interval, 10, 90));
        assert!(survival.curve()[20] < 0.15);
        (0..3).for_each(|_| learn(&mut survival, 20, 100, 0));
        assert!(survival.curve()[20] > 0.8, "{:?}", survival.curve());
    }

    #[test]
    fn old_evidence_gives_way_to_new_evidence_and_to_time() {
        let mut survival = Survival::default();
        learn(&mut survival, 10, u64::MAX, 0);
        (0..10).for_each(|_| learn(&mut survival, 10, 0, 1000));
        assert!(survival.curve()[9] > 0.95 && survival.curve()[10] < 0.1);
        survival.forget(Duration::from_hours(1));
        assert!(survival.curve()[10] > 0.95);
    }
}
