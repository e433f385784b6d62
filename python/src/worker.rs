//! A worker's session.

use std::{
    collections::BTreeMap,
    num::NonZeroUsize,
    sync::{Arc, PoisonError},
};

use chunkherd::client;
use pyo3::prelude::*;
use tokio::sync::{Mutex, mpsc};

use crate::{
    Error,
    connection::{Connection, SLICE},
    store::{Call, QueuedStore},
};

#[pyclass(frozen, module = "chunkherd._native")]
pub struct Worker {
    inner: Arc<client::Worker>,
    store: Arc<QueuedStore>,
    calls: Mutex<mpsc::UnboundedReceiver<Call>>,
    connection: Py<Connection>,
}

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Description {
    id: String,
    address: String,
    zone: String,
    weight: f64,
    capacity_bytes: Option<u64>,
    labels: BTreeMap<String, String>,
    concurrent_fetches: NonZeroUsize,
}

#[pymethods]
impl Worker {
    #[new]
    fn new(connection: Py<Connection>, about: Description) -> Self {
        let mut builder =
            client::Worker::builder(about.id, about.address).zone(about.zone).weight(about.weight);
        builder =
            about.capacity_bytes.into_iter().fold(builder, client::WorkerBuilder::capacity_bytes);
        builder = about.labels.into_iter().fold(builder, |it, (name, value)| it.label(name, value));
        let (sender, calls) = mpsc::unbounded_channel();
        let store = Arc::new(QueuedStore::new(sender));
        let inner = {
            let _context = connection.get().handle.enter();
            builder
                .concurrent_fetches(about.concurrent_fetches)
                .start(connection.get().inner.clone(), Arc::clone(&store))
        };
        Self { inner: Arc::new(inner), store, calls: calls.into(), connection }
    }

    #[getter]
    fn is_ready(&self) -> bool {
        self.inner.is_ready()
    }

    #[getter]
    fn is_connected(&self) -> bool {
        self.inner.is_connected()
    }

    /// Waits for the store's next call. `None` after [`stop_calls`](Self::stop_calls).
    fn next_call(&self, py: Python<'_>) -> Option<Call> {
        py.detach(|| self.calls.blocking_lock().blocking_recv()).filter(|call| !call.is_last())
    }

    fn stop_calls(&self) {
        self.store.stop();
    }

    fn set_utilization(&self, utilization: Option<f64>) {
        *self.store.utilization.lock().unwrap_or_else(PoisonError::into_inner) = utilization;
    }

    fn report_lost(&self, chunk_id: String) {
        self.inner.report_lost(chunk_id);
    }

    fn announce_leave(&self, permanent: bool) {
        let worker = Arc::clone(&self.inner);
        self.connection.get().handle.spawn(async move {
            drop(if permanent { worker.retire().await } else { worker.restart().await });
        });
    }

    /// Waits a moment for the session to end, and returns whether it has. Raises why, unless that was a release.
    fn has_ended(&self, py: Python<'_>) -> PyResult<bool> {
        let worker = Arc::clone(&self.inner);
        let ended = self.connection.get().wait(py, SLICE, async move { worker.ended().await });
        Ok(ended.transpose().map_err(|error| Error::new_err(error.to_string()))?.is_some())
    }
}
