//! Converts the settings to the core's `Config`.

use crate::scheduler::{
    core::{
        cluster::Config,
        policy::{Dataset, Policy},
    },
    settings::Settings,
};

pub fn cluster(settings: &Settings) -> Config {
    let Settings { membership, delivery, cache, limits, .. } = settings;
    Config {
        policy: policy(settings),
        heartbeat_timeout: membership.heartbeat_timeout,
        restart_grace: membership.restart_grace,
        warm_up: membership.warm_up,
        outage_share: membership.outage_share,
        outage_grace: membership.outage_grace,
        drop_delay: delivery.drop_delay,
        orphan_grace: delivery.orphan_grace,
        fetch_timeout: delivery.fetch_timeout,
        fetch_window: delivery.fetch_window as usize,
        snapshot_interval: cache.snapshot_interval,
        probe_threshold: cache.probe_threshold,
        max_workers: limits.max_workers as usize,
        max_chunks: limits.max_chunks as usize,
        max_inventory: limits.max_inventory as usize,
        max_labels: limits.max_labels as usize,
        max_reserved: limits.max_reserved as usize,
    }
}

fn policy(settings: &Settings) -> Policy {
    let copies = |count: u32| u16::try_from(count).unwrap_or(u16::MAX);
    let placement = &settings.placement;
    let mut policy = Policy::new(copies(placement.min_replicas), placement.replication_factor());
    policy.imbalance = placement.imbalance;
    policy.reserved_share = placement.reserved_share;
    for setting in &settings.datasets {
        let dataset = Dataset {
            prefix: setting.prefix.clone(),
            min_replicas: copies(setting.min_replicas(placement)),
            max_replicas: setting.max_replicas.map_or(u16::MAX, copies),
            selector: setting.selector.clone(),
            on_demand: setting.on_demand,
            revalidation: setting.revalidate_after.unwrap_or_default(),
            write_once: setting.write_once.clone(),
            cost_is_size: setting.cost_is_size,
            served_by: setting.served_by.clone().unwrap_or_default(),
        };
        if dataset.prefix.is_empty() {
            policy.datasets[0] = dataset;
        } else {
            policy.datasets.push(dataset);
        }
    }
    policy
}
