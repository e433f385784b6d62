//! The hottest chunks, and the explanation of one.

use maud::{Markup, html};

use super::link;
use crate::{
    api::{ChunkStatus, CopyState, ExplainChunkResponse},
    text::human,
};

pub fn hottest(chunks: &[ChunkStatus], noun: &str) -> Markup {
    html! {
        section #hottest {
            h2 { "Hottest " (noun.to_lowercase()) "s" @if chunks.is_empty() { small { "none stands out yet" } } }
            table {
                thead { tr { th { (noun) } th.number { "Demand" } th.number { "Replicas" } } }
                tbody { @for chunk in chunks { tr {
                    td.id { a href=(link(&[("chunk", &chunk.chunk_id)])) { (chunk.chunk_id) } }
                    td.number { (human::percent(chunk.demand_share)) }
                    td.number { (chunk.replicas) " of " (chunk.target_replicas) }
                } } }
            }
        }
    }
}

pub fn explanation(explanation: &ExplainChunkResponse) -> Markup {
    html! {
        dl.facts {
            @for (label, value) in explanation.chunk.iter().flat_map(human::chunk_facts) {
                div { dt { (label) } dd { (value) } }
            }
        }
        section {
            h2 { "How many copies" }
            @for reason in &explanation.reasons { p { (reason) } }
        }
        section {
            h2 { "Which workers" }
            table {
                thead { tr {
                    th.number { "Rank" } th { "Worker" } th { "Zone" } th { "Copy" } th { "Why" }
                } }
                tbody { @for worker in &explanation.workers {
                    tr.faint[worker.copy() == CopyState::None] {
                        td.number { (worker.rank) }
                        td.id {
                            a href=(link(&[("worker", &worker.worker_id)])) { (worker.worker_id) }
                        }
                        td.id { (worker.zone) }
                        td { (human::copy_state(worker.copy())) }
                        td { (worker.reason) }
                    }
                } }
            }
        }
    }
}
