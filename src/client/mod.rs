//! What a worker or a router embeds.
//!
//! Both start from a [`Connection`] to one scheduler or several.
//!
//! - A [`Worker`] keeps your [`ChunkStore`] in step with the scheduler's plan.
//! - A [`Router`] says which workers have a chunk, from a table in its own memory.
//!
//! ```no_run
//! use chunkherd::client::{Connection, Router};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let router = Router::start(Connection::new("127.0.0.1:7070")?);
//! router.ready().await;
//! let location = router.locate("logs/part-0001.parquet")?;
//! for worker in location.replicas().chain(location.fallbacks(3)) {
//!     let attempt = router.attempt(&location, worker);
//!     match tokio::net::TcpStream::connect(&worker.address).await {
//!         Ok(_) => return Ok(attempt.succeeded(None)),
//!         Err(_) => attempt.failed(),
//!     }
//! }
//! # Ok(()) }
//! ```
//!
//! The crate's `examples/` folder has a whole worker and a whole router.

mod connection;
#[cfg(feature = "cli")]
mod listing;
pub(crate) mod paging;
pub(crate) mod referral;
mod router;
mod worker;

pub use connection::{Connection, ConnectionBuilder, ConnectionError};
#[cfg(feature = "cli")]
pub(crate) use listing::list_workers;
pub use router::{Attempt, LocateError, Location, Router, Spare};
pub use worker::{ChunkStore, Fetch, StoreError, StoreFailure, Worker, WorkerBuilder, WorkerError};
