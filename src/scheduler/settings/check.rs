//! Which values make sense, alone and together.

use std::{collections::HashSet, time::Duration};

use bytesize::ByteSize;

use super::{Cache, Dataset, Delivery, Limits, Membership, Placement, Settings, SettingsError};
use crate::{
    api::id::check_id, client::Connection, net::listener::Budget, scheduler::core::policy::Policy,
};

const MAX_REPLICAS: u32 = Policy::MAX_REPLICAS as u32;
/// They all go to routers and workers in one message.
const MAX_PATTERNS: usize = 256;
/// The chunk table keeps a dataset in 8 bits, and a worker in 16.
const MAX_DATASETS: usize = u8::MAX as usize;
const MAX_WORKERS: u32 = u16::MAX as u32;
/// Timers shorter than this would spin.
const SHORTEST: Duration = Duration::from_millis(10);

/// Fails with the key and what it `must` be, unless `holds`.
pub(super) fn require(holds: bool, key: &str, must: &str) -> Result<(), SettingsError> {
    if holds { Ok(()) } else { Err(SettingsError::invalid(key, format!("must {must}"))) }
}

pub(super) fn require_timer(duration: Duration, key: &str) -> Result<(), SettingsError> {
    require(duration >= SHORTEST, key, "be at least 10ms")
}

impl Settings {
    /// The first setting that makes no sense. It opens no file.
    pub fn check(&self) -> Result<(), SettingsError> {
        let apart = self.listen != self.http_listen || self.listen.port() == 0;
        require(apart, "http_listen", "differ from listen")?;
        if let Some(advertise) = &self.advertise {
            let parsed = Connection::builder([advertise]).build();
            parsed.map_err(|error| SettingsError::invalid("advertise", error))?;
        }
        require(!self.data_dir.as_os_str().is_empty(), "data_dir", "not be empty")?;
        require_timer(self.epoch, "epoch")?;
        self.placement.check()?;
        self.membership.check()?;
        self.delivery.check()?;
        self.cache.check()?;
        self.discovery.check()?;
        self.limits.check()?;
        let few = self.datasets.len() <= MAX_DATASETS;
        require(few, "datasets", &format!("have at most {MAX_DATASETS} entries"))?;
        let mut prefixes = HashSet::new();
        let patterns = self.datasets.iter().map(|it| it.write_once.len()).sum::<usize>();
        let rule = format!("have at most {MAX_PATTERNS} write_once patterns in all");
        require(patterns <= MAX_PATTERNS, "datasets", &rule)?;
        for (index, dataset) in self.datasets.iter().enumerate() {
            let key = format!("datasets[{index}]");
            let distinct = prefixes.insert(&dataset.prefix);
            require(distinct, &format!("{key}.prefix"), "differ from every other dataset's")?;
            dataset.check(&key)?;
            let mut delegated = self.datasets.iter().filter(|it| it.served_by.is_some());
            let is_inside = delegated
                .any(|it| it.prefix != dataset.prefix && dataset.prefix.starts_with(&it.prefix));
            let must = "lie outside every prefix that another cluster serves: set it there";
            require(!is_inside, &format!("{key}.prefix"), must)?;
        }
        self.check_etcd()?;
        self.check_security()
    }
}

impl Placement {
    fn check(&self) -> Result<(), SettingsError> {
        let Self { min_replicas, imbalance, .. } = *self;
        let in_range = (1..=MAX_REPLICAS).contains(&min_replicas);
        require(in_range, "placement.min_replicas", &format!("be from 1 to {MAX_REPLICAS}"))?;
        let factors = f64::from(min_replicas)..=f64::from(MAX_REPLICAS + 1);
        require(
            factors.contains(&self.replication_factor()),
            "placement.replication_factor",
            &format!("be from placement.min_replicas ({min_replicas}) to {MAX_REPLICAS}"),
        )?;
        require(
            (0.0..=1.0).contains(&self.reserved_share),
            "placement.reserved_share",
            "be from 0 to 1",
        )?;
        require(imbalance.is_finite() && imbalance >= 0.0, "placement.imbalance", "be 0 or more")
    }
}

impl Membership {
    fn check(&self) -> Result<(), SettingsError> {
        require_timer(self.heartbeat_timeout, "membership.heartbeat_timeout")?;
        let share = self.outage_share > 0.0 && self.outage_share <= 1.0;
        require(share, "membership.outage_share", "be above 0 and at most 1")
    }
}

impl Delivery {
    fn check(&self) -> Result<(), SettingsError> {
        require(self.fetch_window > 0, "delivery.fetch_window", "be at least 1")?;
        require_timer(self.fetch_timeout, "delivery.fetch_timeout")
    }
}

impl Cache {
    fn check(&self) -> Result<(), SettingsError> {
        require_timer(self.snapshot_interval, "cache.snapshot_interval")?;
        require(
            (0.0..=1.0).contains(&self.probe_threshold),
            "cache.probe_threshold",
            "be from 0 to 1",
        )
    }
}

impl Limits {
    fn check(&self) -> Result<(), SettingsError> {
        let sizes = ByteSize::kib(4)..=ByteSize::gib(1);
        let key = "limits.max_message_size";
        require(sizes.contains(&self.max_message_size), key, "be from 4 KiB to 1 GiB")?;
        for (count, key) in [
            (self.max_connections, "limits.max_connections"),
            (self.max_streams, "limits.max_streams"),
            (self.max_chunks, "limits.max_chunks"),
            (self.max_inventory, "limits.max_inventory"),
        ] {
            require(count > 0, key, "be at least 1")?;
        }
        let workers = (1..=MAX_WORKERS).contains(&self.max_workers);
        require(workers, "limits.max_workers", &format!("be from 1 to {MAX_WORKERS}"))?;
        let is_enough = self.caller_memory.as_u64() >= Budget::FEWEST_BYTES;
        require(is_enough, "limits.caller_memory", "be at least 16 MiB")?;
        require_timer(self.stall_timeout, "limits.stall_timeout")?;
        require_timer(self.idle_timeout, "limits.idle_timeout")?;
        require_timer(self.hello_timeout, "limits.hello_timeout")
    }
}

impl Dataset {
    fn check(&self, key: &str) -> Result<(), SettingsError> {
        let field = |name| format!("{key}.{name}");
        let printable = !self.prefix.contains(char::is_control);
        require(printable, &field("prefix"), "have no control characters")?;
        require(
            self.min_replicas.is_none_or(|min| (1..=MAX_REPLICAS).contains(&min)),
            &field("min_replicas"),
            &format!("be from 1 to {MAX_REPLICAS}"),
        )?;
        let floor = self.min_replicas.unwrap_or(1);
        require(
            self.max_replicas.is_none_or(|max| (floor..=MAX_REPLICAS).contains(&max)),
            &field("max_replicas"),
            &format!("be from {floor} to {MAX_REPLICAS}"),
        )?;
        if let Some(served_by) = &self.served_by {
            Connection::new(served_by)
                .map_err(|error| SettingsError::invalid(field("served_by"), error))?;
            require(check_id("", &self.prefix).is_ok(), &field("prefix"), "be the start of an ID")?;
            require(!self.on_demand, &field("on_demand"), "be set in the cluster that serves it")?;
        }
        for pattern in &self.write_once {
            let start = pattern.split('*').next().unwrap_or_default();
            let can_match = start.starts_with(&self.prefix)
                || (pattern.contains('*') && self.prefix.starts_with(start));
            let rule = format!("match whole IDs under {:?}, which {pattern:?} can't", self.prefix);
            require(can_match && check_id("", pattern).is_ok(), &field("write_once"), &rule)?;
        }
        require(!self.selector.contains_key(""), &field("selector"), "have no empty label name")
    }
}
