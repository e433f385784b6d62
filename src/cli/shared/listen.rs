//! The flags that secure the worker's and the gateway's port.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::ensure;

use crate::net::{
    auth::{self, AuthLayer},
    listener::{Bounds, Budget, Listener, is_exposed},
    server_tls::ServerTls,
    tokens::Tokens,
};

/// How long open reads may go on after a stop: under the 30 s that Kubernetes allows by default.
const LAST_READS: Duration = Duration::from_secs(20);
/// The buffers behind a read that is streamed: a piece, and the connection or file that it comes from.
const STREAM_BYTES: u64 = 512 << 10;
/// Each takes a file descriptor, of which one connection must not get all.
const READS_PER_CONNECTION: u32 = 256;

#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Securing the port")]
pub struct ListenArgs {
    /// Serve TLS with this PEM certificate chain
    #[arg(long, env = "CHUNKHERD_TLS__CERT", value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, env = "CHUNKHERD_TLS__KEY", value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Require a client certificate from one of these authorities
    #[arg(long, env = "CHUNKHERD_TLS__CLIENT_CA", value_name = "FILE", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Require a token from this file of `ROLE TOKEN` lines: router to read, viewer for /metrics
    #[arg(long, env = "CHUNKHERD_AUTH__TOKENS_FILE", value_name = "FILE")]
    tokens_file: Option<PathBuf>,
    /// Listen beyond loopback with no authentication
    #[arg(long, env = "CHUNKHERD_AUTH__ALLOW_UNAUTHENTICATED")]
    allow_unauthenticated: bool,
    /// Close an HTTP connection that has been idle for this long [default: 620s]
    #[arg(long, env = "CHUNKHERD_LIMITS__IDLE_TIMEOUT", value_name = "DURATION")]
    #[arg(value_parser = super::values::positive_duration)]
    idle_timeout: Option<Duration>,
    /// What open requests may hold. Stalled ones make room, and otherwise a new one gets 503 [default: 1GiB]
    #[arg(long, env = "CHUNKHERD_LIMITS__CALLER_MEMORY", value_name = "SIZE")]
    #[arg(value_parser = super::values::size)]
    caller_memory: Option<u64>,
    /// For all the ports that these flags open.
    #[arg(skip)]
    budget: OnceLock<Arc<Budget>>,
}

impl ListenArgs {
    /// Takes the port. Serve on it only what is behind the layer.
    pub fn bind(&self, address: SocketAddr) -> anyhow::Result<(Listener, AuthLayer)> {
        ensure!(
            self.tokens_file.is_some() || self.may_be_open(address),
            "--listen {address} is open beyond loopback, with no authentication. Either require \
             tokens with --tokens-file FILE (lines of `ROLE TOKEN`), or, on a network that you \
             trust, pass --allow-unauthenticated"
        );
        let tokens = self.tokens_file.as_deref().map(Tokens::open).transpose()?;
        Ok((self.listen(address)?, AuthLayer::new(tokens, auth::data_port)))
    }

    /// Whether a port there may take requests that carry no credentials.
    pub fn may_be_open(&self, address: SocketAddr) -> bool {
        self.knows_its_callers(address) || self.allow_unauthenticated
    }

    /// Whether only this machine, or the holders of certificates, can reach a port there.
    pub fn knows_its_callers(&self, address: SocketAddr) -> bool {
        !is_exposed(address) || self.tls_client_ca.is_some()
    }

    /// Takes the port, with TLS but without tokens.
    pub fn listen(&self, address: SocketAddr) -> anyhow::Result<Listener> {
        let identity = self.tls_cert.as_deref().zip(self.tls_key.as_deref());
        let tls = identity
            .map(|(cert, key)| ServerTls::open(cert, key, self.tls_client_ca.as_deref()))
            .transpose()?;
        let idle_timeout = self.idle_timeout.unwrap_or(Bounds::default().idle_timeout);
        let bytes = self.caller_memory.unwrap_or(Budget::DEFAULT_BYTES);
        ensure!(bytes >= Budget::FEWEST_BYTES, "--caller-memory must be at least 16MiB");
        let budget = self.budget.get_or_init(|| Budget::new(bytes, Budget::DEFAULT_STALL_TIMEOUT));
        let bounds = Bounds {
            budget: Arc::clone(budget),
            stream_bytes: STREAM_BYTES,
            queue_streams_after: READS_PER_CONNECTION,
            idle_timeout,
            shutdown_timeout: LAST_READS,
            ..Bounds::default()
        };
        Ok(Listener::bind(address, tls, bounds)?)
    }
}

/// The address at which routers reach a worker's port.
pub fn advertised(given: Option<&str>, listener: &Listener) -> anyhow::Result<String> {
    let bound = listener.address();
    ensure!(
        given.is_some() || !bound.ip().is_unspecified(),
        "routers cannot connect to {bound}: say where they reach this worker with --advertise HOST:PORT"
    );
    let address = given.map_or_else(|| bound.to_string(), String::from);
    let lacks_scheme = listener.url().starts_with("https://") && !address.contains("://");
    Ok(if lacks_scheme { format!("https://{address}") } else { address })
}
