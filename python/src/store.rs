//! A store whose every method is a [`Call`] for the Python half to take from a queue, and answer.

use std::sync::{
    Mutex, PoisonError,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use chunkherd::{
    api::{Chunk, FailureCause},
    client::{ChunkStore, Fetch, StoreError, StoreFailure},
};
use pyo3::prelude::*;
use tokio::sync::{mpsc, oneshot};

/// An ID, a size, a digest and a version.
type Fields = (String, u64, String, String);
type Answer = Result<Vec<Chunk>, StoreError>;

pub struct QueuedStore {
    calls: mpsc::UnboundedSender<Call>,
    serials: AtomicU64,
    pub utilization: Mutex<Option<f64>>,
}

#[pyclass(frozen, module = "chunkherd._native")]
pub struct Call {
    /// `inventory`, `fetch` or `remove`. Or else `cancel`, for the call with the same serial.
    #[pyo3(get)]
    method: &'static str,
    #[pyo3(get)]
    serial: u64,
    fetch: Fetch,
    answer: Mutex<Option<oneshot::Sender<Answer>>>,
}

/// Cancels a call if it is dropped before the answer has come.
struct Open<'a>(&'a QueuedStore, Option<u64>);

impl QueuedStore {
    pub fn new(calls: mpsc::UnboundedSender<Call>) -> Self {
        Self { calls, serials: AtomicU64::new(0), utilization: Mutex::default() }
    }

    /// Ends the queue.
    pub fn stop(&self) {
        self.notify("stop", 0);
    }

    fn notify(&self, method: &'static str, serial: u64) {
        drop(self.calls.send(Call { method, serial, fetch: about(""), answer: Mutex::default() }));
    }

    async fn call(&self, method: &'static str, fetch: Fetch) -> Answer {
        let ((answer, answered), serial) = (oneshot::channel(), self.serials.fetch_add(1, Relaxed));
        let mut open = Open(self, Some(serial));
        drop(self.calls.send(Call { method, serial, fetch, answer: Some(answer).into() }));
        let answer = answered.await;
        open.1 = None;
        answer?
    }
}

impl ChunkStore for QueuedStore {
    async fn inventory(&self) -> Answer {
        self.call("inventory", about("")).await
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        Ok(self.call("fetch", fetch.clone()).await?.pop().unwrap_or_default())
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        self.call("remove", about(id)).await.map(drop)
    }

    fn utilization(&self) -> Option<f64> {
        *self.utilization.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A thread can't be stopped, so to cancel a download at each reconnect would only do it twice.
    fn resumes_fetches(&self) -> bool {
        true
    }
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        self.1.inspect(|&serial| self.0.notify("cancel", serial));
    }
}

#[pymethods]
impl Call {
    #[getter]
    fn chunk(&self) -> Fields {
        let chunk = self.fetch.chunk();
        (chunk.id.clone(), chunk.size_bytes(), chunk.sha256.clone(), chunk.version.clone())
    }

    fn note_progress(&self) {
        self.fetch.note_progress();
    }

    fn succeed(&self, chunks: Vec<Fields>) {
        let chunk = |(id, size, sha256, version)| {
            let mut chunk = Chunk::default();
            (chunk.id, chunk.size_bytes, chunk.sha256, chunk.version) =
                (id, Some(size), sha256, version);
            chunk
        };
        self.finish(Ok(chunks.into_iter().map(chunk).collect()));
    }

    /// `cause` is the end of a `FailureCause`'s name.
    fn fail(&self, reason: String, cause: &str) {
        let cause =
            FailureCause::from_str_name(&format!("FAILURE_CAUSE_{cause}")).unwrap_or_default();
        self.finish(Err(StoreFailure::new(cause, reason).into()));
    }
}

impl Call {
    pub fn is_last(&self) -> bool {
        self.method == "stop"
    }

    fn finish(&self, answer: Answer) {
        let sender = self.answer.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(sender.map(|sender| sender.send(answer)));
    }
}

fn about(id: &str) -> Fetch {
    let mut chunk = Chunk::default();
    chunk.id = id.into();
    Fetch::new(chunk)
}
