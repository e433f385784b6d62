//! The cluster's settings.

use std::time::Duration;

use super::placement::Policy;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub policy: Policy,
    pub heartbeat_timeout: Duration,
    pub restart_grace: Duration,
    pub warm_up: Duration,
    pub outage_share: f64,
    pub outage_grace: Duration,
    pub drop_delay: Duration,
    pub orphan_grace: Duration,
    pub fetch_window: usize,
    pub fetch_timeout: Duration,
    pub snapshot_interval: Duration,
    pub probe_threshold: f64,
    pub max_workers: usize,
    /// Limits the catalog. As many IDs again may be orphans or removed chunks.
    pub max_chunks: usize,
    pub max_inventory: usize,
    pub max_labels: usize,
    /// Claims of reservations and open bids, together.
    pub max_reserved: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            policy: Policy::default(),
            heartbeat_timeout: Duration::from_secs(10),
            restart_grace: Duration::from_mins(5),
            warm_up: Duration::from_secs(30),
            outage_share: 0.35,
            outage_grace: Duration::from_hours(1),
            drop_delay: Duration::from_secs(30),
            orphan_grace: Duration::from_hours(1),
            fetch_window: 256,
            fetch_timeout: Duration::from_mins(15),
            snapshot_interval: Duration::from_mins(5),
            probe_threshold: 0.1,
            max_workers: 10_000,
            max_chunks: 50_000_000,
            max_inventory: 20_000_000,
            max_labels: 64,
            max_reserved: 5_000_000,
        }
    }
}
