//! The workers: all of them in two charts, and a page of them in a table.

use maud::{Markup, html};

use super::{View, chart::Chart, link};
use crate::{
    api::{WorkerState, WorkerStatus},
    text::human,
};

const ROWS: usize = 50;

/// Whatever the order, workers that aren't serving come first.
#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    Id,
    Load,
    Disk,
}

impl Order {
    fn name(self) -> &'static str {
        match self {
            Self::Id => "id",
            Self::Load => "load",
            Self::Disk => "disk",
        }
    }

    /// Highest first.
    fn key(self, worker: &WorkerStatus) -> f64 {
        match self {
            Self::Id => 0.0,
            Self::Load => human::worker_load(worker),
            Self::Disk => {
                worker.used_bytes as f64 + worker.activity.unwrap_or_default().spare_bytes as f64
            }
        }
    }
}

pub fn charts(workers: &[WorkerStatus]) -> Markup {
    let axis = format!("{}, highest first", human::counted(workers.len() as u64, "worker"));
    let bars = |order: Order| {
        let mut bars: Vec<_> =
            workers.iter().map(|it| (it.worker_id.clone(), order.key(it))).collect();
        bars.sort_by(|a, b| b.1.total_cmp(&a.1));
        bars
    };
    let load = Chart {
        title: "Load per worker",
        axis: &axis,
        bars: bars(Order::Load),
        mark: Some(1.0),
        label: human::times,
    };
    let disk = Chart {
        title: "Disk per worker",
        axis: &axis,
        bars: bars(Order::Disk),
        mark: None,
        label: |bytes| human::bytes(bytes as u64),
    };
    html! { (load) (disk) }
}

/// `workers` come in order of ID.
pub fn table(workers: &[WorkerStatus], view: &View) -> Markup {
    let wanted =
        |w: &&WorkerStatus| [&w.worker_id, &w.zone].iter().any(|t| t.contains(&view.worker));
    let mut found: Vec<_> = workers.iter().filter(wanted).collect();
    found.sort_by(|a, b| {
        let by_key = view.sort.key(b).total_cmp(&view.sort.key(a));
        is_serving(a).cmp(&is_serving(b)).then(by_key)
    });
    let last_page = found.len().saturating_sub(1) / ROWS;
    let page = view.page.min(last_page);
    let to = |order: Order, page: usize| {
        link(&[("worker", &view.worker), ("sort", order.name()), ("page", &page.to_string())])
    };
    let sortable = |order, heading| {
        html! { th { a.current[order == view.sort] href=(to(order, 0)) { (heading) } } }
    };
    html! {
        section #workers {
            h2 {
                "Workers"
                small {
                    (human::count(found.len() as u64))
                    @if last_page > 0 { ", page " (page + 1) " of " (last_page + 1) }
                    @if page > 0 { " " a href=(to(view.sort, page - 1)) { "previous" } }
                    @if page < last_page { " " a href=(to(view.sort, page + 1)) { "next" } }
                }
            }
            table {
                thead { tr {
                    (sortable(Order::Id, "Worker")) th { "State" } th { "Zone" }
                    (sortable(Order::Load, "Load")) (sortable(Order::Disk, "Disk"))
                    @for heading in ["Reads/s", "Latency", "Errors", "Hits", "Copies", "Pending"] {
                        th.number { (heading) }
                    }
                } }
                tbody { @for worker in found.iter().skip(page * ROWS).take(ROWS) { (row(worker)) } }
            }
        }
    }
}

fn row(worker: &WorkerStatus) -> Markup {
    let load = human::worker_load(worker);
    html! {
            tr {
                td.id title=(worker.address) { (worker.worker_id) }
                td.bad[!is_serving(worker)] title=(worker.unwell_reason) { (human::worker_state(worker)) }
                td.id { (worker.zone) }
                td { meter max="2" high="1.5" optimum="1" value=(load) {} (human::times(load)) }
                td title=(human::worker_disk(worker)) {
                @if let Some(capacity) = worker.capacity_bytes {
                        // Spares fill a disk by design.
    @let is_tight = worker.used_bytes > capacity / 10 * 9;
                        meter high=[is_tight.then_some(0.9)] optimum="0" value=(Order::Disk.key(worker) / capacity.max(1) as f64) {}
                    }
                    (human::usage(Order::Disk.key(worker) as u64, worker.capacity_bytes))
                }
                @for cell in human::read_cells(worker.activity) { td.number { (cell) } }
                td.number { (human::count(worker.copies)) }
                td.number { (human::count(worker.pending_fetches + worker.pending_drops)) }
            }
        }
}

fn is_serving(worker: &WorkerStatus) -> bool {
    worker.state() == WorkerState::Serving && worker.unwell_reason.is_empty()
}
