//! The way to the schedulers, and the thread that talks to them.

use std::{
    mem,
    path::PathBuf,
    process,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use chunkherd::client;
use pyo3::{exceptions::PyValueError, prelude::*};
use tokio::{
    runtime::{Builder, Handle, Runtime},
    time::timeout,
};

use crate::Error;

/// How long one wait keeps Python from handling a signal.
pub const SLICE: Duration = Duration::from_millis(100);

/// Each has a runtime of its own, so that one which is made after a `fork` works.
#[pyclass(frozen, module = "chunkherd._native")]
pub struct Connection {
    pub inner: client::Connection,
    pub handle: Handle,
    runtime: Mutex<Option<Runtime>>,
    /// The process that has its thread.
    owner: u32,
}

#[pymethods]
impl Connection {
    #[new]
    #[pyo3(signature = (addresses, *, token=None, token_file=None, ca_file=None, cert_file=None, key_file=None, server_name=None))]
    fn new(
        addresses: &str,
        token: Option<String>,
        token_file: Option<PathBuf>,
        ca_file: Option<PathBuf>,
        cert_file: Option<PathBuf>,
        key_file: Option<PathBuf>,
        server_name: Option<String>,
    ) -> PyResult<Self> {
        if cert_file.is_some() != key_file.is_some() {
            return Err(PyValueError::new_err("cert_file and key_file go together"));
        }
        let mut builder = client::Connection::builder(addresses.split(','));
        builder = token.into_iter().fold(builder, |it, token| it.token(token));
        builder = token_file.into_iter().fold(builder, |it, path| it.token_file(path));
        builder = ca_file.into_iter().fold(builder, |it, path| it.ca_file(path));
        builder = server_name.into_iter().fold(builder, |it, name| it.server_name(name));
        if let Some((cert, key)) = cert_file.zip(key_file) {
            builder = builder.identity_files(cert, key);
        }
        let inner = builder.build().map_err(|error| PyValueError::new_err(error.to_string()))?;
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("chunkherd")
            .enable_all()
            .build()?;
        let (handle, runtime) = (runtime.handle().clone(), Some(runtime).into());
        Ok(Self { inner, handle, runtime, owner: process::id() })
    }

    /// Ends all that runs on it, at once.
    fn close(&self) {
        let Some(runtime) = self.runtime().take() else { return };
        if self.is_inherited() { mem::forget(runtime) } else { runtime.shutdown_background() }
    }
}

impl Connection {
    pub fn require_open(&self) -> PyResult<()> {
        if self.is_inherited() {
            return Err(Error::new_err("it was made before a fork: make another in this process"));
        }
        self.runtime().as_ref().map(drop).ok_or_else(|| Error::new_err("it has been closed"))
    }

    /// Waits without the GIL. `None` if `patience` has run out, or the connection has been closed.
    pub fn wait<T: Send + 'static>(
        &self,
        py: Python<'_>,
        patience: Duration,
        future: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        self.require_open().ok()?;
        let task = self.handle.spawn(async move { timeout(patience, future).await.ok() });
        py.detach(|| self.handle.block_on(task).ok().flatten())
    }

    fn is_inherited(&self) -> bool {
        self.owner != process::id()
    }

    fn runtime(&self) -> MutexGuard<'_, Option<Runtime>> {
        self.runtime.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}
