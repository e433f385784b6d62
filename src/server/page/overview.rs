//! The top of the page: health, warnings and the recent epochs.

use maud::{Markup, html};

use super::chart::Chart;
use crate::{
    api::{EpochRecord, GetStatusResponse},
    human::{
        Health, {self},
    },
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
    }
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
