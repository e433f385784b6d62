//! The scheduler's settings: what they are, where they come from, and which of them make sense.

mod check;
mod discovery;
#[cfg(test)]
mod documented;
mod etcd;
mod load;
mod security;
#[cfg(test)]
mod tests;
pub mod value;

use std::{collections::BTreeMap, net::SocketAddr, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

pub use self::{
    discovery::Discovery,
    etcd::Etcd,
    load::Sources,
    security::{Auth, Tls},
};
use crate::{
    net::listener::{Bounds, Budget},
    scheduler::core::policy::Revalidation,
};

/// Why there are no usable settings. Each names the file, the variable or the key at fault.
#[derive(Debug, thiserror::Error)]
pub enum SettingsError {
    #[error("{origin}: {problem}")]
    Unreadable { origin: String, problem: String },
    #[error("setting {key}: {problem}")]
    Invalid { key: String, problem: String },
}

impl SettingsError {
    pub fn invalid(key: impl Into<String>, problem: impl ToString) -> Self {
        Self::Invalid { key: key.into(), problem: problem.to_string() }
    }
}

/// Every setting. `docs/settings.md` says what each means, and a test keeps it complete.
#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "value::address")]
    pub listen: SocketAddr,
    #[serde(deserialize_with = "value::address")]
    pub http_listen: SocketAddr,
    /// Where other schedulers reach this one. Unset means `listen`.
    pub advertise: Option<String>,
    pub data_dir: PathBuf,
    #[serde(with = "value::duration")]
    pub epoch: Duration,
    pub placement: Placement,
    pub membership: Membership,
    pub delivery: Delivery,
    pub cache: Cache,
    pub discovery: Discovery,
    pub limits: Limits,
    pub tls: Tls,
    pub auth: Auth,
    pub etcd: Etcd,
    pub datasets: Vec<Dataset>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: ([127, 0, 0, 1], 7070).into(),
            http_listen: ([127, 0, 0, 1], 7071).into(),
            advertise: None,
            data_dir: "chunkherd-data".into(),
            epoch: Duration::from_secs(60),
            placement: Placement::default(),
            membership: Membership::default(),
            delivery: Delivery::default(),
            cache: Cache::default(),
            discovery: Discovery::default(),
            limits: Limits::default(),
            tls: Tls::default(),
            auth: Auth::default(),
            etcd: Etcd::default(),
            datasets: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Placement {
    #[serde(deserialize_with = "value::number")]
    pub min_replicas: u32,
    /// Read it through [`Self::replication_factor`], which knows the default.
    #[serde(deserialize_with = "value::some_number")]
    pub replication_factor: Option<f64>,
    #[serde(deserialize_with = "value::number")]
    pub imbalance: f64,
    /// The part of each worker's capacity that reservations may take.
    #[serde(deserialize_with = "value::number")]
    pub reserved_share: f64,
}

impl Placement {
    pub fn replication_factor(&self) -> f64 {
        self.replication_factor.unwrap_or(f64::from(self.min_replicas) + 0.5)
    }
}

impl Default for Placement {
    fn default() -> Self {
        Self { min_replicas: 2, replication_factor: None, imbalance: 0.05, reserved_share: 0.5 }
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Membership {
    #[serde(with = "value::duration")]
    pub heartbeat_timeout: Duration,
    #[serde(with = "value::duration")]
    pub restart_grace: Duration,
    #[serde(with = "value::duration")]
    pub warm_up: Duration,
    #[serde(deserialize_with = "value::number")]
    pub outage_share: f64,
    #[serde(with = "value::duration")]
    pub outage_grace: Duration,
}

impl Default for Membership {
    fn default() -> Self {
        Self {
            heartbeat_timeout: Duration::from_secs(10),
            restart_grace: Duration::from_mins(5),
            warm_up: Duration::from_secs(30),
            outage_share: 0.35,
            outage_grace: Duration::from_hours(1),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Delivery {
    #[serde(with = "value::duration")]
    pub drop_delay: Duration,
    #[serde(with = "value::duration")]
    pub orphan_grace: Duration,
    #[serde(deserialize_with = "value::number")]
    pub fetch_window: u32,
    #[serde(with = "value::duration")]
    pub fetch_timeout: Duration,
}

impl Default for Delivery {
    fn default() -> Self {
        Self {
            drop_delay: Duration::from_secs(30),
            orphan_grace: Duration::from_hours(1),
            fetch_window: 256,
            fetch_timeout: Duration::from_mins(15),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Of one message that the scheduler receives.
    #[serde(serialize_with = "value::exact_size")]
    pub max_message_size: ByteSize,
    /// What open calls may hold, on both ports together.
    #[serde(serialize_with = "value::exact_size")]
    pub caller_memory: ByteSize,
    /// For the rest of a message to arrive, and for a caller to take more of a response.
    #[serde(with = "value::duration")]
    pub stall_timeout: Duration,
    /// On each port.
    #[serde(deserialize_with = "value::number")]
    pub max_connections: u32,
    /// Open calls on one connection.
    #[serde(deserialize_with = "value::number")]
    pub max_streams: u32,
    #[serde(deserialize_with = "value::number")]
    pub max_workers: u32,
    /// In the catalog.
    #[serde(deserialize_with = "value::number")]
    pub max_chunks: u32,
    /// Chunks in one worker's inventory.
    #[serde(deserialize_with = "value::number")]
    pub max_inventory: u32,
    /// Of one worker.
    #[serde(deserialize_with = "value::number")]
    pub max_labels: u32,
    /// Reserved objects and open bids, together.
    #[serde(deserialize_with = "value::number")]
    pub max_reserved: u32,
    /// For a connection to make its first call, and for a worker's stream to say Hello.
    #[serde(with = "value::duration")]
    pub hello_timeout: Duration,
    /// For an HTTP/1.1 connection to make its next request.
    #[serde(with = "value::duration")]
    pub idle_timeout: Duration,
}

impl Limits {
    /// For each service's `max_decoding_message_size`.
    pub fn max_message_bytes(&self) -> usize {
        usize::try_from(self.max_message_size.as_u64()).unwrap_or(usize::MAX)
    }

    /// The part that a listener enforces.
    pub fn bounds(&self) -> Bounds {
        Bounds {
            budget: Budget::new(self.caller_memory.as_u64(), self.stall_timeout),
            max_connections: self.max_connections as usize,
            max_streams: self.max_streams,
            hello_timeout: self.hello_timeout,
            idle_timeout: self.idle_timeout,
            ..Bounds::default()
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        let bounds = Bounds::default();
        Self {
            max_message_size: ByteSize::mib(16),
            caller_memory: ByteSize::b(Budget::DEFAULT_BYTES),
            stall_timeout: Budget::DEFAULT_STALL_TIMEOUT,
            max_connections: bounds.max_connections as u32,
            max_streams: bounds.max_streams,
            max_workers: 10_000,
            max_chunks: 100_000_000,
            max_inventory: 50_000_000,
            max_labels: 64,
            max_reserved: 5_000_000,
            hello_timeout: bounds.hello_timeout,
            idle_timeout: bounds.idle_timeout,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    #[serde(with = "value::duration")]
    pub snapshot_interval: Duration,
    #[serde(deserialize_with = "value::number")]
    pub probe_threshold: f64,
}

impl Default for Cache {
    fn default() -> Self {
        Self { snapshot_interval: Duration::from_mins(5), probe_threshold: 0.1 }
    }
}

/// Rules for the chunks whose ID starts with `prefix`. The longest matching prefix wins.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Dataset {
    pub prefix: String,
    /// Unset means `placement.min_replicas`, or `max_replicas` if that is lower.
    #[serde(default, deserialize_with = "value::some_number")]
    pub min_replicas: Option<u32>,
    /// Unset means as many as demand asks for.
    #[serde(default, deserialize_with = "value::some_number")]
    pub max_replicas: Option<u32>,
    /// Labels that a worker must have, all of them, to hold these chunks.
    #[serde(default)]
    pub selector: BTreeMap<String, String>,
    /// Any ID under the prefix can be read, with no catalog.
    #[serde(default)]
    pub on_demand: bool,
    /// Unset means that every read by key is confirmed.
    #[serde(default, with = "value::revalidation")]
    pub revalidate_after: Option<Revalidation>,
    /// Patterns of keys that never change.
    #[serde(default, deserialize_with = "value::list")]
    pub write_once: Vec<String>,
    /// A query that has no cost of its own costs its chunk's size.
    #[serde(default)]
    pub cost_is_size: bool,
    /// The schedulers of another cluster that serves the prefix, with commas between them.
    #[serde(default, deserialize_with = "value::some_joined")]
    pub served_by: Option<String>,
}

impl Dataset {
    pub fn min_replicas(&self, placement: &Placement) -> u32 {
        let inherited = placement.min_replicas.min(self.max_replicas.unwrap_or(u32::MAX));
        self.min_replicas.unwrap_or(inherited)
    }
}
