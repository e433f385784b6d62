//! The top of the status page: health, warnings and the recent epochs.

use maud::{Markup, html};

use super::chart::Chart;
use crate::{
    api::{EpochRecord, GetStatusResponse, ReadTotals},
    text::human::{self, Health},
};

pub fn health(status: &GetStatusResponse) -> Markup {
    let health = Health::of(status);
    let tone = match health {
        Health::Healthy => "good",
        Health::WarmingUp | Health::Filling => "busy",
        Health::NeedsAttention => "bad",
    };
    html! {
        dl.facts {
            div { dt { "Status" } dd { b.(tone) { (health) } ", epoch " (status.epoch) } }
            @for (label, value) in human::status_facts(status) {
                div { dt { (label) } dd { (value) } }
            }
        }
        @for warning in &status.warnings { p.warning { (warning) } }
        @for advice in &status.advice { p.advice { (advice) } }
    }
}

pub fn hit_rate(status: &GetStatusResponse, epochs: &[EpochRecord]) -> Markup {
    let past = epochs.iter().map(|it| (it.epoch.to_string(), it.reads));
    let now = status.activity.map(|activity| ("now".to_owned(), activity.recent));
    let bars = past.chain(now).filter_map(|(name, reads)| {
        let ReadTotals { reads, misses, .. } = reads.filter(|it| it.reads > 0)?;
        Some((name, reads.saturating_sub(misses) as f64 / reads as f64))
    });
    let (title, axis) = ("Hit rate", "By epoch, and in the last minute");
    let chart = Chart { title, axis, bars: bars.collect(), mark: Some(1.0), label: human::percent };
    let has_misses = status.activity.and_then(|it| it.total).is_some_and(|total| total.misses > 0);
    html! { @if has_misses || human::is_cache(status) { (chart) } }
}

pub fn history(epochs: &[EpochRecord]) -> Markup {
    let axis = match epochs {
        [] => "No epoch has ended yet".to_owned(),
        [only] => format!("Epoch {}", only.epoch),
        [first, .., last] => format!("Epochs {} to {}", first.epoch, last.epoch),
    };
    let balance = Chart {
        title: "Busiest worker's load",
        axis: &axis,
        bars: epochs.iter().map(|it| (it.epoch.to_string(), it.query_imbalance)).collect(),
        mark: Some(1.0),
        label: human::times,
    };
    let downloads = Chart {
        title: "Downloads planned",
        axis: &axis,
        bars: epochs.iter().map(|it| (it.epoch.to_string(), it.fetch_bytes as f64)).collect(),
        mark: None,
        label: |bytes| human::bytes(bytes as u64),
    };
    html! { (balance) (downloads) }
}
