//! The operator's rules for placement.

use std::{collections::BTreeMap, time::Duration};

use crate::routing::table::DatasetIx;

pub type Labels = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    /// Mean copies per byte, at most. A dataset whose minimum is higher has that as its budget.
    pub replication_factor: f64,
    /// How far above its share of bytes a worker may be, and still be given a copy.
    pub imbalance: f64,
    /// The part of each worker's capacity that reservations may take.
    pub reserved_share: f64,
    /// At most 256. The first has the empty prefix, and takes what no other matches.
    pub datasets: Vec<Dataset>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Dataset {
    pub prefix: String,
    pub min_replicas: u16,
    pub max_replicas: u16,
    /// The labels that a worker must have to hold its chunks.
    pub selector: Labels,
    /// Any ID under the prefix can be read, whether or not the catalog has it.
    pub on_demand: bool,
    pub revalidation: Revalidation,
    /// Patterns of keys that never change, and so are never confirmed.
    pub write_once: Vec<String>,
    /// A query that has no cost of its own costs its chunk's size.
    pub cost_is_size: bool,
    /// The other cluster that serves the dataset, or empty. The core only passes it to routers.
    pub served_by: String,
}

/// When a copy is confirmed at the source.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Revalidation {
    /// For every read by key, and for no read of an imported chunk by its ID.
    #[default]
    EveryReadByKey,
    /// For any read, once its last confirmation is this old.
    After(Duration),
    Never,
}

/// Datasets with the same selector share a pool of workers, and are balanced together. A pool is
/// named by the position of its first dataset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PoolIx(pub u8);

impl PoolIx {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self::new(2, 2.5)
    }
}

impl Policy {
    /// A higher setting is taken for a typo.
    pub const MAX_REPLICAS: u16 = 1000;

    /// One dataset for everything.
    pub fn new(min_replicas: u16, replication_factor: f64) -> Self {
        let everything = Dataset {
            prefix: String::new(),
            min_replicas,
            max_replicas: u16::MAX,
            selector: Labels::new(),
            on_demand: false,
            revalidation: Revalidation::default(),
            write_once: Vec::new(),
            cost_is_size: false,
            served_by: String::new(),
        };
        Self {
            replication_factor,
            imbalance: 0.05,
            reserved_share: 0.5,
            datasets: vec![everything],
        }
    }

    pub fn dataset(&self, dataset: DatasetIx) -> &Dataset {
        &self.datasets[dataset.index()]
    }

    pub fn dataset_of(&self, id: &str) -> DatasetIx {
        DatasetIx::matching(id, self.datasets.iter().map(|dataset| dataset.prefix.as_str()))
    }

    /// Whether any ID that starts with `prefix` is on demand.
    pub fn has_on_demand_under(&self, prefix: &str) -> bool {
        self.dataset(self.dataset_of(prefix)).on_demand
            || self.datasets.iter().any(|it| it.on_demand && it.prefix.starts_with(prefix))
    }

    /// The copies that a chunk starts with: the whole part of the replication factor.
    pub fn base(&self, dataset: DatasetIx) -> u16 {
        self.dataset(dataset).clamp(self.replication_factor as u16)
    }

    /// The pool of each dataset.
    pub fn pools(&self) -> Vec<PoolIx> {
        let first_alike = |dataset: &Dataset| {
            self.datasets.iter().take_while(|other| other.selector != dataset.selector).count()
        };
        self.datasets.iter().map(|dataset| PoolIx(first_alike(dataset) as u8)).collect()
    }
}

impl Dataset {
    pub fn admits(&self, labels: &Labels) -> bool {
        self.selector.iter().all(|(key, value)| labels.get(key) == Some(value))
    }

    pub fn clamp(&self, copies: u16) -> u16 {
        copies.min(self.max_replicas).max(self.min_replicas)
    }
}
