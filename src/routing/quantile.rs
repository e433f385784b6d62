//! Follows one quantile of latency for each size of query, in constant memory.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::counters::Pair;

/// Costs that differ by less than a factor of two share an estimate.
const CLASSES: usize = 64;
/// The least that a sample moves an estimate, in powers of two. Early samples move it further.
const LEAST_STEP: f32 = 0.05;

/// Each sample nudges the estimate towards itself, by steps that cancel out at the quantile. So a
/// wild one counts no more than any other.
pub struct LatencyQuantile {
    quantile: f32,
    /// How many samples there have been, and the estimate in seconds.
    classes: [AtomicU64; CLASSES],
}

impl LatencyQuantile {
    pub fn new(quantile: f32) -> Self {
        Self { quantile, classes: [const { AtomicU64::new(0) }; CLASSES] }
    }

    pub fn add(&self, cost: Option<f64>, seconds: f64) {
        let seconds = (seconds as f32).max(f32::EPSILON);
        self.class(cost).update(Relaxed, Relaxed, |bits| {
            let Pair(samples, estimate) = bits.into();
            if samples == 0 {
                return Pair(1, seconds).into();
            }
            let pull = if seconds > estimate { self.quantile } else { self.quantile - 1.0 };
            let step = (samples as f32).sqrt().recip().max(LEAST_STEP);
            Pair(samples.saturating_add(1), estimate * (2.0 * pull * step).exp2()).into()
        });
    }

    /// In seconds, once there have been `fewest` samples of about this cost.
    pub fn get(&self, cost: Option<f64>, fewest: u32) -> Option<f64> {
        let Pair(samples, estimate) = self.class(cost).load(Relaxed).into();
        (samples >= fewest).then_some(estimate.into())
    }

    fn class(&self, cost: Option<f64>) -> &AtomicU64 {
        let exponent = cost.unwrap_or(0.0).to_bits() >> (f64::MANTISSA_DIGITS - 1);
        &self.classes[exponent as usize % CLASSES]
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn it_finds_the_quantile_of_each_size_from_a_wild_start() {
        let (tail, mut rng) = (LatencyQuantile::new(0.95), StdRng::seed_from_u64(1));
        tail.add(Some(1.0), 60.0);
        let mut late = [0, 0];
        for round in 0..20_000 {
            for (cost, late) in [1.0, 100.0].into_iter().zip(&mut late) {
                let seconds = cost * rng.random::<f64>().powi(-1) / 1000.0;
                *late += u32::from(round >= 10_000 && Some(seconds) > tail.get(Some(cost), 1));
                tail.add(Some(cost), seconds);
            }
        }
        assert!(late.iter().all(|late| (450..550).contains(late)), "{late:?}");
        assert_eq!(tail.get(None, 1), None);
    }
}
