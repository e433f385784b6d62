//! Lookups, and the attempts that follow them.

use std::time::Duration;

use chunkherd::{
    api,
    client::{self, LocateError},
};
use pyo3::{
    exceptions::{PyException, PyValueError},
    prelude::*,
};
use tonic::Code;

use crate::{
    Error, NotFound, Unavailable,
    connection::{Connection, SLICE},
};

const FALLBACKS: usize = 3;
/// For a call to the scheduler.
const PATIENCE: Duration = Duration::from_secs(2);

#[pyclass(frozen, subclass, module = "chunkherd._native")]
pub struct Router {
    inner: client::Router,
    #[pyo3(get, name = "_connection")]
    connection: Py<Connection>,
}

/// Where one chunk is. It keeps its route table alive, so hold it for a query and no longer.
#[pyclass(frozen, module = "chunkherd")]
pub struct Location(client::Location);

/// A worker.
#[pyclass(frozen, eq, hash, module = "chunkherd")]
#[derive(PartialEq, Hash)]
pub struct Endpoint(api::Endpoint);

/// One query to one worker. Its `with` block is a success, unless an exception ends it.
#[pyclass(module = "chunkherd")]
pub struct Attempt {
    inner: Option<client::Attempt>,
    /// What the query has turned out to cost.
    #[pyo3(get, set)]
    cost: Option<f64>,
}

#[pymethods]
impl Router {
    #[new]
    fn new(connection: Py<Connection>, zone: &str) -> Self {
        let Connection { inner, handle, .. } = connection.get();
        let inner = {
            let _context = handle.enter();
            client::Router::start(inner.clone()).in_zone(zone)
        };
        Self { inner, connection }
    }

    /// Whether its table is being kept current.
    #[getter]
    fn is_connected(&self) -> bool {
        self.open().is_ok_and(client::Router::is_connected)
    }

    /// Finds a chunk's workers, and counts one access. It never waits for the network.
    #[pyo3(signature = (chunk_id, cost=None))]
    fn locate(&self, chunk_id: &str, cost: Option<f64>) -> PyResult<Location> {
        found(
            chunk_id,
            match cost {
                Some(cost) => self.open()?.locate_with_cost(chunk_id, cost),
                None => self.open()?.locate(chunk_id),
            },
        )
    }

    /// Like `locate`, and counts nothing.
    fn peek(&self, chunk_id: &str) -> PyResult<Location> {
        found(chunk_id, self.open()?.peek(chunk_id))
    }

    /// `locate` for each ID. With `fewest_workers`, their first replicas lie on few workers.
    #[pyo3(signature = (chunk_ids, costs=None, *, fewest_workers=false))]
    fn locate_batch(
        &self,
        chunk_ids: Vec<String>,
        costs: Option<Vec<f64>>,
        fewest_workers: bool,
    ) -> PyResult<Vec<Location>> {
        if costs.as_ref().is_some_and(|costs| costs.len() != chunk_ids.len()) {
            return Err(PyValueError::new_err("costs must have one for each ID"));
        }
        let all = self.open()?.locate_batch(&chunk_ids, &costs.unwrap_or_default(), fewest_workers);
        chunk_ids.iter().zip(all).map(|(id, location)| found(id, location)).collect()
    }

    /// For a `with` block around the query to `worker`, which is the first replica by default.
    #[pyo3(signature = (location, worker=None))]
    fn attempt(&self, location: &Location, worker: Option<&Endpoint>) -> PyResult<Attempt> {
        let worker = worker.map(|it| &it.0).or_else(|| location.0.replicas().next());
        let worker = worker.ok_or_else(|| Unavailable::new_err("the chunk has no replica"))?;
        Ok(Attempt { inner: Some(self.inner.attempt(&location.0, worker)), cost: None })
    }

    /// Asks the scheduler whether the catalog really lacks all of these IDs, since a table lags.
    fn confirm_absent(&self, py: Python<'_>, chunk_ids: Vec<String>) -> PyResult<bool> {
        let router = self.open()?.clone();
        self.ask(py, async move {
            router.confirm_absent(&Vec::from_iter(chunk_ids.iter().map(|id| &**id))).await
        })
    }

    /// Reports the accesses so far, now.
    fn flush(&self, py: Python<'_>) -> PyResult<()> {
        let router = self.open()?.clone();
        self.ask(py, async move { router.flush().await })
    }

    fn _wait_for_table(&self, py: Python<'_>) -> bool {
        let router = self.inner.clone();
        self.connection.get().wait(py, SLICE, async move { router.ready().await }).is_some()
    }
}

impl Router {
    /// Once nothing keeps its table current, it must not answer.
    fn open(&self) -> PyResult<&client::Router> {
        self.connection.get().require_open().map(|()| &self.inner)
    }

    fn ask<T: Send + 'static>(
        &self,
        py: Python<'_>,
        call: impl Future<Output = Result<T, tonic::Status>> + Send + 'static,
    ) -> PyResult<T> {
        let answer = self.connection.get().wait(py, PATIENCE, call);
        answer.ok_or_else(|| Unavailable::new_err("the scheduler did not answer"))?.map_err(
            |status| match status.code() {
                Code::Unavailable
                | Code::DeadlineExceeded
                | Code::ResourceExhausted
                | Code::Cancelled => Unavailable::new_err(status.message().to_owned()),
                _ => Error::new_err(status.message().to_owned()),
            },
        )
    }
}

fn found(id: &str, outcome: Result<client::Location, LocateError>) -> PyResult<Location> {
    outcome.map(Location).map_err(|error| match error {
        LocateError::NotFound => NotFound::new_err(format!("{id:?}: {error}")),
        LocateError::BadDelegation => Error::new_err(format!("{id:?}: {error}")),
        _ => Unavailable::new_err(format!("{id:?}: {error}")),
    })
}

#[pymethods]
impl Location {
    /// The workers that have confirmed the chunk. Taking the first spreads load evenly.
    #[getter]
    fn replicas(&self) -> Vec<Endpoint> {
        self.0.replicas().cloned().map(Endpoint).collect()
    }

    /// Up to three other workers, those most likely to have the chunk first.
    #[getter]
    fn fallbacks(&self) -> Vec<Endpoint> {
        self.0.fallbacks(FALLBACKS).cloned().map(Endpoint).collect()
    }

    fn __repr__(&self) -> String {
        format!("Location({:?})", Vec::from_iter(self.0.replicas().map(|it| &it.worker_id)))
    }
}

#[pymethods]
impl Endpoint {
    #[getter]
    fn worker_id(&self) -> &str {
        &self.0.worker_id
    }

    #[getter]
    fn address(&self) -> &str {
        &self.0.address
    }

    #[getter]
    fn zone(&self) -> &str {
        &self.0.zone
    }

    fn __repr__(&self) -> String {
        format!("Endpoint({:?}, {:?})", self.0.worker_id, self.0.address)
    }
}

#[pymethods]
impl Attempt {
    /// Notes that the first byte has come. Without this, the latency runs to the end of the block.
    fn answered(&mut self) {
        self.inner.iter_mut().for_each(client::Attempt::answered);
    }

    /// Counts the query neither for nor against the worker, as when the fault is the query's own.
    fn abandon(&mut self) {
        self.inner = None;
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    fn __exit__(
        &mut self,
        _kind: &Bound<'_, PyAny>,
        error: &Bound<'_, PyAny>,
        _traceback: &Bound<'_, PyAny>,
    ) {
        match self.inner.take() {
            Some(attempt) if error.is_none() => attempt.succeeded(self.cost),
            // An interrupt, or a task's cancellation, is no fault of the worker's.
            Some(attempt) if error.is_instance_of::<PyException>() => attempt.failed(),
            _ => {}
        }
    }
}
