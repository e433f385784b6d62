//! What has been served, in words. A dash stands for nothing to tell.

use super::{bytes, count, counted, percent, usage};
use crate::api::{Activity, ReadTotals};

/// As the lines of a status.
pub fn activity_facts(activity: Option<Activity>) -> Vec<(&'static str, String)> {
    let Some(total) = activity.and_then(|it| it.total).filter(|total| total.reads > 0) else {
        return Vec::new();
    };
    let [rate, latency, errors, hits] = read_cells(activity);
    let reads = match activity.and_then(|it| it.recent).unwrap_or_default().reads {
        0 => "none of late".to_owned(),
        _ => format!("{rate} a second, {latency} to the first byte, {errors} errors"),
    };
    if !has_bytes(total) {
        return vec![("Reads", reads)];
    }
    let spared = format!(
        "{} of {}, and {} of {}",
        bytes(total.served_bytes.saturating_sub(total.source_bytes)),
        bytes(total.served_bytes),
        count(total.reads.saturating_sub(total.source_requests)),
        counted(total.reads, "request"),
    );
    let (waited, changes) = (counted(total.confirmed_reads, "read"), count(total.changes));
    let confirmed = format!("{waited} waited for the source, and {changes} found a change");
    let hits = format!(
        "{hits} of {}; {} from the source",
        counted(total.reads, "read"),
        bytes(total.source_bytes)
    );
    let facts = [("Hits", hits), ("Spared", spared), ("Reads", reads)].into_iter();
    facts.chain((total.confirmed_reads > 0).then_some(("Confirmed", confirmed))).collect()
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
    let hits = if has_bytes(total) { good_share(total.misses, total.reads) } else { "-".into() };
    [rate, latency, errors, hits]
}

/// Routers' outcomes tell only of reads, errors and latency.
fn has_bytes(total: ReadTotals) -> bool {
    total.served_bytes > 0 || total.source_bytes > 0 || total.misses > 0
}

/// How full some disks are, with planned copies and with spares.
pub fn disk(planned_bytes: u64, capacity: Option<u64>, activity: Option<Activity>) -> String {
    let Activity { spares, spare_bytes, .. } = activity.unwrap_or_default();
    let usage = usage(planned_bytes.saturating_add(spare_bytes), capacity);
    match spares {
        0 => usage,
        _ => format!("{usage}, {} in {}", bytes(spare_bytes), counted(spares, "spare")),
    }
}

/// What the removal of workers with so many bytes of spares costs, if anything.
pub fn lost_spares(spare_bytes: u64) -> Option<String> {
    (spare_bytes > 0).then(|| {
        format!(
            "{} of cached spares will be lost, and come from the source when read again.",
            bytes(spare_bytes)
        )
    })
}

fn good_share(bad: u64, all: u64) -> String {
    if all > 0 { percent(all.saturating_sub(bad) as f64 / all as f64) } else { "-".into() }
}
