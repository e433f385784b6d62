//! Rendezvous hashing, with no scheduler.

use chunkherd::rendezvous::{self, Choice, Weighted};
use pyo3::{exceptions::PyValueError, prelude::*};

/// Returns the chosen workers' IDs, and the rest.
#[pyfunction]
pub fn choose(
    key: &[u8],
    workers: Vec<(String, f64)>,
    k: Option<usize>,
) -> PyResult<(Vec<String>, Vec<String>)> {
    let workers = workers.into_iter().map(|(id, weight)| Weighted { id, weight });
    let Choice { chosen, rest } = rendezvous::choose(key, workers, k)
        .map_err(|error| PyValueError::new_err(error.to_string()))?;
    let ids = |workers: Vec<Weighted<String>>| workers.into_iter().map(|it| it.id).collect();
    Ok((ids(chosen), ids(rest)))
}
