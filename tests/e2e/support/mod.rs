//! Real `chunkherd` processes on loopback, each stopped when its owner is dropped.

mod browser;
mod bucket;
mod catalog;
mod certificates;
mod cluster;
mod manual;
mod port;
mod process;

use std::time::Duration;

use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio::time::{Instant, sleep};

pub use self::{
    browser::Browser,
    bucket::Bucket,
    catalog::{catalog, chunks},
    certificates::Authority,
    cluster::Cluster,
    manual::{examples, source_file},
    port::Port,
    process::{Finished, Node, chunkherd, run},
};

/// Generous, because the machine may be busy. A test that passes never waits it out.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `holds`, and fails the test with `what` if it never does.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds().await {
        assert!(Instant::now() < deadline, "not within {PATIENCE:?}: {what}");
        sleep(Duration::from_millis(25)).await;
    }
}

/// An HTTP client that ignores the environment's proxies.
pub fn http() -> reqwest::Client {
    http_builder().build().unwrap()
}

/// It trusts no authority until it is given one.
pub fn http_builder() -> reqwest::ClientBuilder {
    #[allow(deprecated, reason = "it is the provider that the product uses")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE)
}

/// The same bytes for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}
