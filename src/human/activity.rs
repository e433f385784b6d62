//! What has been served, in words. A dash stands for nothing to tell.

use super::{bytes, count, counted, percent};
use crate::api::Activity;

/// As the lines of a status.
pub fn activity_facts(activity: Option<Activity>) -> Vec<(&'static str, String)> {
    let Some(total) = activity.and_then(|it| it.total).filter(|total| total.reads > 0) else {
        return Vec::new();
    };
    let [rate, latency, errors, _] = read_cells(activity);
    let reads = match activity.and_then(|it| it.recent).unwrap_or_default().reads {
        0 => "none of late".to_owned(),
        _ => format!("{rate} a second, {latency} to the first byte, {errors} errors"),
    };
    let (served, fetched) = (bytes(total.served_bytes), bytes(total.source_bytes));
    let hits =
        format!("{} of {}", good_share(total.misses, total.reads), counted(total.reads, "read"));
    vec![("Reads", reads), ("Hits", format!("{hits}; {served} served, {fetched} from the source"))]
}

/// Recent reads a second, their mean latency and their share of errors; and the share of hits in all.
pub fn read_cells(activity: Option<Activity>) -> [String; 4] {
    let Some(Activity { total: Some(total), recent: Some(recent), recent_seconds, .. }) = activity
    else {
        return ["-"; 4].map(String::from);
    };
    let reads = recent.reads as f64;
    let rate = match reads / recent_seconds {
        few if few > 0.0 && few < 10.0 => format!("{few:.1}"),
        many => count(many.round() as u64),
    };
    let of_recent = |text: String| if recent.reads > 0 { text } else { "-".into() };
    let latency = of_recent(format!("{:.1} ms", recent.first_byte_micros as f64 / reads / 1e3));
    let errors = of_recent(percent(recent.errors as f64 / reads));
    [rate, latency, errors, good_share(total.misses, total.reads)]
}

/// The planned copies' `usage`, and the spares beside them.
pub fn with_spares(usage: String, activity: Option<Activity>) -> String {
    match activity.filter(|activity| activity.spares > 0) {
        Some(it) => {
            format!("{usage} + {} in {}", bytes(it.spare_bytes), counted(it.spares, "spare"))
        }
        None => usage,
    }
}

fn good_share(bad: u64, all: u64) -> String {
    if all > 0 { percent(all.saturating_sub(bad) as f64 / all as f64) } else { "-".into() }
}
