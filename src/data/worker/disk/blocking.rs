//! Keeps the disk from stalling the network.

use std::io;

/// Runs disk work off the threads that serve the network.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}
