//! A router that writes chunks to standard output, each from the first worker that serves it.
//!
//! ```sh
//! cargo run --example router -- SCHEDULER CHUNK_ID...
//! ```

use std::{error::Error, io::Write, time::Duration};

use bytes::Bytes;
use chunkherd::client::{Connection, Router};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::StatusCode;
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(10);

async fn read(router: &Router, http: &reqwest::Client, id: &str) -> Result<Bytes, Box<dyn Error>> {
    // No round trip: the answer comes from the router's own table.
    let location = router.choose(id)?;
    let path = utf8_percent_encode(id, NON_ALPHANUMERIC);
    for worker in location.replicas().chain(location.fallbacks(3)) {
        let mut attempt = router.attempt(&location, worker);
        let request = http.get(format!("http://{}/chunks/{path}", worker.address));
        let body = async {
            let response = request.send().await?.error_for_status()?;
            attempt.answered();
            response.bytes().await
        };
        match body.await {
            Ok(bytes) => {
                // The gateway's unit, so that both can route for one cluster.
                let cost = bytes.len() as f64 + 65_536.0;
                attempt.succeeded(Some(cost));
                router.count_access_with_cost(id, cost);
                return Ok(bytes);
            }
            // A worker that lacks the chunk is not unwell for that.
            Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => {}
            Err(error) => {
                eprintln!("{}: {error}", worker.worker_id);
                attempt.failed();
            }
        }
    }
    Err(format!("no worker could serve {id}").into())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let scheduler = args.next().ok_or("usage: router SCHEDULER CHUNK_ID...")?;
    let router = Router::start(Connection::new(&scheduler)?);
    timeout(TIMEOUT, router.ready()).await.map_err(|_| "the scheduler sent no routes")?;

    #[allow(deprecated, reason = "this build of reqwest needs a TLS provider, and has no other")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(TIMEOUT).build()?;
    for id in args {
        std::io::stdout().write_all(&read(&router, &http, &id).await?)?;
    }
    // A long-lived router reports accesses and outcomes by itself, once a second.
    Ok(router.flush().await?)
}
