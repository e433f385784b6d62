//! `chunkherd health`: a readiness probe, for an image that has no other tool.

use std::{path::PathBuf, time::Duration};

use anyhow::{bail, ensure};

use super::shared::output;
use crate::net::{client_tls::ClientTls, root_cause};

const EXAMPLES: &str = "\
It asks /readyz of the first address that answers, so one command suits every kind of process.
It exits with 0 if that is ready and otherwise with 1, the only two codes that Docker takes.

Examples:
  chunkherd health
  chunkherd health worker-1:7090 --ca-cert ca.pem";

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// HOST:PORT or https://HOST:PORT. The defaults are a scheduler's, a worker's and a gateway's
    #[arg(value_name = "ADDR", env = "CHUNKHERD_HEALTH_ADDRESS", value_delimiter = ',')]
    #[arg(default_value = "localhost:7071,localhost:7090,localhost:7080")]
    addresses: Vec<String>,
    /// Use TLS, and trust the authorities in this PEM file
    #[arg(long, env = "CHUNKHERD_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Show this PEM client certificate
    #[arg(long, env = "CHUNKHERD_CLIENT_CERT", value_name = "FILE", requires = "client_key")]
    client_cert: Option<PathBuf>,
    /// The key of the client certificate
    #[arg(long, env = "CHUNKHERD_CLIENT_KEY", value_name = "FILE", requires = "client_cert")]
    client_key: Option<PathBuf>,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let tls = ClientTls { ca: args.ca_cert, identity: args.client_cert.zip(args.client_key) };
    let scheme = if tls.ca.is_some() || tls.identity.is_some() { "https://" } else { "http://" };
    let client = reqwest::Client::builder()
        .tls_backend_preconfigured(tls.config()?)
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .timeout(TIMEOUT)
        .build()?;
    let mut failures = Vec::new();
    for address in &args.addresses {
        let scheme = if address.contains("://") { "" } else { scheme };
        let url = format!("{scheme}{}/readyz", address.trim_end_matches('/'));
        match client.get(url).send().await {
            Ok(response) => {
                let (status, reason) = (response.status(), response.text().await?);
                ensure!(status.is_success(), "{address} answers {status}: {}", reason.trim());
                return output::line(format_args!("{address} is ready."));
            }
            Err(error) => failures.push(format!("{address}: {}", root_cause(&error))),
        }
    }
    bail!("cannot reach {}", failures.join(", or "))
}
