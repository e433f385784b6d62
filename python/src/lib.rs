//! The native half of the Python package: `chunkherd::client` and `chunkherd::rendezvous`.
//!
//! Its background threads never call Python. Each wait is short and releases the GIL, and the Python
//! half repeats it, so that signals are handled.

mod connection;
mod rendezvous;
mod router;
mod store;
mod worker;

use pyo3::{create_exception, exceptions::PyException, prelude::*};
use tracing_subscriber::filter::LevelFilter;

create_exception!(chunkherd, Error, PyException, "What every error of this package derives from.");
create_exception!(chunkherd, NotFound, Error, "The chunk is not in the catalog.");
create_exception!(chunkherd, Unavailable, Error, "There is no answer now. Try again.");

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    let warnings = tracing_subscriber::fmt().with_max_level(LevelFilter::WARN);
    drop(warnings.with_writer(std::io::stderr).try_init());
    let py = module.py();
    module.add("Error", py.get_type::<Error>())?;
    module.add("NotFound", py.get_type::<NotFound>())?;
    module.add("Unavailable", py.get_type::<Unavailable>())?;
    module.add_class::<connection::Connection>()?;
    module.add_class::<router::Attempt>()?;
    module.add_class::<router::Endpoint>()?;
    module.add_class::<router::Location>()?;
    module.add_class::<router::Router>()?;
    module.add_class::<store::Call>()?;
    module.add_class::<worker::Worker>()?;
    module.add_function(wrap_pyfunction!(rendezvous::choose, module)?)
}
