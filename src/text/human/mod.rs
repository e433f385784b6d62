//! Numbers and messages as people read them, the same in the terminal, on the status page and in
//! logs.

mod activity;
mod messages;
mod numbers;

pub use activity::{activity_facts, disk, lost_spares, read_cells};
pub use messages::{
    Health, chunk_facts, copy_state, is_cache, status_facts, worker_disk, worker_load, worker_state,
};
pub use numbers::{bytes, count, counted, duration, percent, time, times, usage};
