//! The admin service's answers, in words.

use std::fmt;

use super::{activity_facts, bytes, count, counted, disk, percent};
use crate::api::{ChunkStatus, CopyState, GetStatusResponse, WorkerState, WorkerStatus};

/// A cluster's status in a word or two.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Healthy,
    WarmingUp,
    /// Chunks are below their minimum, and the copies are on their way.
    Filling,
    NeedsAttention,
}

impl Health {
    pub fn of(status: &GetStatusResponse) -> Self {
        let short = status.under_replicated_chunks > 0 || status.unavailable_chunks > 0;
        if status.warming_up {
            Self::WarmingUp
        } else if !status.warnings.is_empty() || (short && status.settled) {
            Self::NeedsAttention
        } else if short {
            Self::Filling
        } else {
            Self::Healthy
        }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Healthy => "healthy",
            Self::WarmingUp => "warming up",
            Self::Filling => "making copies",
            Self::NeedsAttention => "needs attention",
        })
    }
}

/// Whether all that the cluster holds has been read on demand.
pub fn is_cache(status: &GetStatusResponse) -> bool {
    status.chunks + status.orphan_chunks == 0 && status.activity.is_some_and(|it| it.spares > 0)
}

/// A status as labelled lines, without its warnings.
pub fn status_facts(status: &GetStatusResponse) -> Vec<(&'static str, String)> {
    let workers = with_extras(
        format!("{} connected", count(status.connected_workers)),
        &[(status.away_workers.into(), "away")],
    );
    let chunks = with_extras(
        format!("{} ({})", count(status.chunks), bytes(status.catalog_bytes)),
        &[
            (status.under_replicated_chunks, "short of copies"),
            (status.unavailable_chunks, "unavailable"),
            (status.failing_chunks, "failing to fetch"),
            (status.orphan_chunks, "orphaned"),
        ],
    );
    let replicas = match status.chunks {
        0 => count(status.replicas),
        chunks => {
            let mean = status.replicas as f64 / chunks as f64;
            format!("{} ({mean:.2} per chunk)", count(status.replicas))
        }
    };
    let mut movement = if status.settled {
        "settled".to_owned()
    } else {
        let fetches = counted(status.pending_fetches, "fetch");
        format!("{fetches} and {} pending", counted(status.pending_drops, "drop"))
    };
    if status.paused {
        movement += ", paused";
    }
    let disk = ("Disk", disk(status.used_bytes, status.capacity_bytes, status.activity));
    let (workers, movement) = (("Workers", workers), ("Movement", movement));
    let reads = activity_facts(status.activity);
    if is_cache(status) {
        return [reads, vec![disk, workers, movement]].concat();
    }
    [vec![workers, ("Chunks", chunks), ("Replicas", replicas), disk, movement], reads].concat()
}

/// A chunk as labelled lines. They hold text from outside.
pub fn chunk_facts(chunk: &ChunkStatus) -> Vec<(&'static str, String)> {
    let ChunkStatus { replicas, min_replicas, target_replicas, .. } = chunk;
    let size = if chunk.size_unknown { "not known".into() } else { bytes(chunk.size_bytes) };
    let mut facts = vec![("Chunk", chunk.chunk_id.clone()), ("Size", size)];
    if !chunk.dataset.is_empty() {
        facts.push(("Dataset", chunk.dataset.clone()));
    }
    facts.push(("Demand", format!("{} of all load", percent(chunk.demand_share))));
    facts.push(("Replicas", format!("{replicas} of {target_replicas}, at least {min_replicas}")));
    if let Some(trouble) = &chunk.trouble {
        let failures = counted(trouble.failures, "failure");
        let text = format!("{failures}, the last on {}: {}", trouble.worker_id, trouble.reason);
        facts.push(("Fetches", text));
    }
    facts
}

pub fn worker_state(worker: &WorkerStatus) -> &'static str {
    match worker.state() {
        WorkerState::Unspecified => "unknown",
        WorkerState::Joining => "joining",
        WorkerState::Serving if !worker.unwell_reason.is_empty() => "unwell",
        WorkerState::Serving => "serving",
        WorkerState::Draining => "draining",
        WorkerState::Drained => "drained",
        WorkerState::Leaving => "leaving",
        WorkerState::Away if worker.drained => "away, drained",
        WorkerState::Away => "away",
    }
}

/// The cost of a worker's queries over its fair share of that. Zero if it has no share.
pub fn worker_load(worker: &WorkerStatus) -> f64 {
    if worker.fair_share > 0.0 { worker.query_share / worker.fair_share } else { 0.0 }
}

pub fn worker_disk(worker: &WorkerStatus) -> String {
    disk(worker.used_bytes, worker.capacity_bytes, worker.activity)
}

pub fn copy_state(state: CopyState) -> &'static str {
    match state {
        CopyState::Unspecified => "unknown",
        CopyState::None => "-",
        CopyState::Planned => "planned",
        CopyState::Fetching => "fetching",
        CopyState::Held => "held",
        CopyState::Retiring => "retiring",
        CopyState::Dropping => "dropping",
    }
}

/// Appends the counts that aren't zero.
fn with_extras(text: String, extras: &[(u64, &str)]) -> String {
    let extras = extras.iter().filter(|(number, _)| *number > 0);
    extras.fold(text, |text, (number, what)| format!("{text}, {} {what}", count(*number)))
}
