//! How fast a worker downloads.

use std::time::Duration;

/// Both sums are halved whenever `busy` exceeds this.
const MEMORY: Duration = Duration::from_secs(60);

/// Bytes fetched, and the time for which fetches were open.
#[derive(Clone, Copy)]
pub struct DownloadRate {
    bytes: f64,
    busy: Duration,
}

/// A prior of 50 MB/s, which the first real download outweighs.
impl Default for DownloadRate {
    fn default() -> Self {
        Self { bytes: 5e5, busy: Duration::from_millis(10) }
    }
}

impl DownloadRate {
    pub fn record(&mut self, bytes: u64, busy: Duration) {
        (self.bytes, self.busy) = (self.bytes + bytes as f64, self.busy + busy);
        if self.busy > MEMORY {
            (self.bytes, self.busy) = (self.bytes / 2.0, self.busy / 2);
        }
    }

    pub fn time_for(self, bytes: f64) -> Duration {
        let seconds = bytes / self.bytes.max(1.0) * self.busy.as_secs_f64();
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }
}
