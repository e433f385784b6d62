//! What operators see of the cluster. It all comes from a [`View`], so nothing here can change it.

mod chunks;
mod explain;
mod reservations;
mod status;
mod view;
mod warnings;
mod workers;

pub use self::{
    chunks::{Position, chunk_status, chunks_in},
    explain::explain,
    reservations::list_reservations,
    status::{movements, outline, status},
    view::{View, timestamp},
    workers::{byte_imbalance, query_imbalance, worker_statuses},
};
