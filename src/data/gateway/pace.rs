//! When a response comes so slowly that another replica should send the rest.

use std::time::Duration;

use crate::routing::LatencyQuantile;

/// Shorter responses fit in the sockets' buffers, and say nothing about a link.
const FEWEST_BYTES: u64 = 256 << 10;
const SHORTEST_WAIT: Duration = Duration::from_millis(500);
const CRAWLING_SLOWNESS: f64 = 10.0;

/// The median wait for a MiB of a response.
pub struct Pace(LatencyQuantile);

impl Default for Pace {
    fn default() -> Self {
        Self(LatencyQuantile::new(0.5))
    }
}

impl Pace {
    /// Takes a response that has come whole.
    pub fn observe(&self, (bytes, waited): (u64, Duration)) {
        if bytes >= FEWEST_BYTES {
            self.0.add(None, seconds_per_mib(bytes, waited));
        }
    }

    pub fn is_crawling(&self, (bytes, waited): (u64, Duration)) -> bool {
        let is_slow = |usual| seconds_per_mib(bytes, waited) > CRAWLING_SLOWNESS * usual;
        waited >= SHORTEST_WAIT && self.0.get(None, 1).is_some_and(is_slow)
    }
}

fn seconds_per_mib(bytes: u64, waited: Duration) -> f64 {
    waited.as_secs_f64() / bytes as f64 * f64::from(1 << 20)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_crawls_only_if_others_are_much_quicker() {
        let (pace, thin) = (Pace::default(), (1 << 20, Duration::from_secs(4)));
        assert!(!pace.is_crawling(thin));
        pace.observe(thin);
        assert!(!pace.is_crawling(thin));
        (0..100).for_each(|_| pace.observe((1 << 20, Duration::from_millis(10))));
        assert!(pace.is_crawling(thin));
        assert!(!pace.is_crawling((1 << 10, Duration::from_millis(100))));
    }
}
