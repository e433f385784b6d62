//! Counts latencies, to within a percent.

/// The bounds of one bucket are this far apart.
const RATIO: f64 = 1.01;
const LEAST_SECONDS: f64 = 1e-9;

#[derive(Clone, Debug, Default)]
pub struct Histogram(Vec<u64>);

impl Histogram {
    pub fn count(&mut self, seconds: f64) {
        if seconds > 0.0 {
            self.count_in((seconds / LEAST_SECONDS).log(RATIO).round() as usize, 1);
        }
    }

    pub fn add(&mut self, other: &Self) {
        other.0.iter().enumerate().for_each(|(bucket, &count)| self.count_in(bucket, count));
    }

    /// In seconds. `None` if nothing has been counted.
    pub fn quantile(&self, quantile: f64) -> Option<f64> {
        let mut left = quantile * self.0.iter().sum::<u64>() as f64;
        let bucket = self.0.iter().position(|&count| {
            left -= count as f64;
            left <= 0.0
        })?;
        Some(LEAST_SECONDS * RATIO.powi(bucket as i32))
    }

    fn count_in(&mut self, bucket: usize, count: u64) {
        self.0.resize(self.0.len().max(bucket + 1), 0);
        self.0[bucket] += count;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_right_to_a_percent() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.quantile(0.5), None);
        (1..=1000).for_each(|milliseconds| histogram.count(f64::from(milliseconds) / 1000.0));
        for quantile in [0.5, 0.99] {
            assert!((histogram.quantile(quantile).unwrap() / quantile - 1.0).abs() < 0.01);
        }
    }
}
