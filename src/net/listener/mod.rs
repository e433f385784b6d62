//! A bounded listener that serves HTTP/1.1, HTTP/2 and gRPC, with or without TLS.

mod bodies;
mod budget;
mod call;
mod connection;
mod lane;
#[cfg(test)]
mod tests;
mod weak_list;
mod wire;

use std::{
    convert::Infallible,
    io,
    net::{SocketAddr, ToSocketAddrs},
    sync::Arc,
    time::Duration,
};

use axum::{extract::Request, response::Response};
use tokio::{
    net::{TcpListener, TcpSocket},
    sync::Semaphore,
    task::JoinSet,
};
use tokio_util::sync::CancellationToken;
use tower::Service;

use self::connection::{Admission, Connection};
pub use self::{budget::Budget, lane::FastLane};
use super::{refusal::refuse, server_tls::ServerTls};

/// Room for a whole fleet that reconnects at once.
const BACKLOG: u32 = 4096;
/// Connections past the limit that are being told so. Any more are closed unanswered.
const MAX_REFUSALS: usize = 256;
/// An error like "too many open files" would otherwise come straight back.
const ACCEPT_PAUSE: Duration = Duration::from_millis(250);

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Words a refusal. It is told whether the request was gRPC.
pub type Refuser = fn(bool, tonic::Status) -> Response;

/// What a listener serves: an `axum::Router`, or one behind tower layers.
pub trait App:
    Service<Request, Response = Response, Error = Infallible, Future: Send>
    + Clone
    + Send
    + Sync
    + 'static
{
}

impl<S> App for S where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send>
        + Clone
        + Send
        + Sync
        + 'static
{
}

/// The bounds of one listener.
#[derive(Debug, Clone)]
pub struct Bounds {
    /// The listeners of a process share it.
    pub budget: Arc<Budget>,
    /// What a response that is streamed counts as, besides the pieces that it has given.
    pub stream_bytes: u64,
    pub max_connections: usize,
    /// Open requests on one connection.
    pub max_streams: u32,
    /// Beyond this many, an HTTP/2 client waits, or opens another connection.
    pub queue_streams_after: u32,
    /// From the accept to the first request.
    pub hello_timeout: Duration,
    /// How long an HTTP/1.1 connection may wait for its next request.
    pub idle_timeout: Duration,
    /// How long open requests have to finish, once the listener is told to stop.
    pub shutdown_timeout: Duration,
}

impl Default for Bounds {
    fn default() -> Self {
        Self {
            budget: Budget::new(Budget::DEFAULT_BYTES, Budget::DEFAULT_STALL_TIMEOUT),
            stream_bytes: 0,
            queue_streams_after: u32::MAX,
            max_connections: 20_000,
            max_streams: 10_000,
            hello_timeout: Duration::from_secs(10),
            // Longer than the 600 s for which some load balancers count on a connection.
            idle_timeout: Duration::from_secs(620),
            shutdown_timeout: Duration::from_secs(3),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

#[derive(Debug, thiserror::Error)]
#[error("expected HOST:PORT, such as 127.0.0.1:7070 ({0})")]
pub struct BadAddress(io::Error);

/// Reads an address to listen on. A host name stands for its first address, IPv4 before IPv6.
pub fn resolve(text: &str) -> Result<SocketAddr, BadAddress> {
    let found = text.trim().to_socket_addrs().map_err(BadAddress)?.min_by_key(SocketAddr::is_ipv6);
    found.ok_or_else(|| BadAddress(io::ErrorKind::NotFound.into()))
}

/// Whether other machines could reach a listener on `address`.
pub fn is_exposed(address: SocketAddr) -> bool {
    !address.ip().to_canonical().is_loopback()
}

/// A bound port.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<ServerTls>,
    bounds: Bounds,
    fast_lane: Option<FastLane>,
    refuse: Refuser,
}

impl Listener {
    /// Takes the port, or any free one for port 0. Must be called inside the runtime.
    pub fn bind(
        address: SocketAddr,
        tls: Option<ServerTls>,
        bounds: Bounds,
    ) -> Result<Self, BindError> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            // On Windows this option would let two servers share the port.
            socket.set_reuseaddr(cfg!(unix))?;
            socket.set_keepalive(true)?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            Ok(Self { address: socket.local_addr()?, socket, tls, bounds, fast_lane: None, refuse })
        };
        bind().map_err(|cause| BindError { address, cause })
    }

    pub fn with_fast_lane(self, lane: FastLane) -> Self {
        Self { fast_lane: Some(lane), ..self }
    }

    /// For a port whose calls hold no file and no other connection.
    pub fn for_lookups(self) -> Self {
        let Bounds { stream_bytes, queue_streams_after, shutdown_timeout, .. } = Bounds::default();
        Self {
            bounds: Bounds { stream_bytes, queue_streams_after, shutdown_timeout, ..self.bounds },
            ..self
        }
    }

    pub fn refusing_with(self, refuse: Refuser) -> Self {
        Self { refuse, ..self }
    }

    pub fn budget(&self) -> &Budget {
        &self.bounds.budget
    }

    /// The address that was bound, with its real port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// `http://ADDRESS` or `https://ADDRESS`.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }

    /// Serves `app` until `stop`, then gives open requests [`Bounds::shutdown_timeout`] to finish.
    /// Dropping the future closes every connection at once.
    pub async fn serve(self, app: impl App, stop: CancellationToken) {
        let Self { socket, address, tls, bounds, fast_lane, refuse } = self;
        let mut sweeps = tokio::time::interval(SWEEP_INTERVAL);
        let places = Arc::new(Semaphore::new(bounds.max_connections));
        let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
        let mut connections = JoinSet::new();
        loop {
            let accepted = tokio::select! {
                () = stop.cancelled() => break,
                Some(_) = connections.join_next() => continue,
                _ = sweeps.tick() => { bounds.budget.sweep(); continue; }
                accepted = socket.accept() => accepted,
            };
            let (stream, peer) = match accepted {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                Err(error) => {
                    tracing::warn!(%address, "cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let (admission, permit) = match Arc::clone(&places).try_acquire_owned() {
                Ok(place) => (Admission::Served, place),
                Err(_) => match Arc::clone(&refusals).try_acquire_owned() {
                    Ok(refusal) => (Admission::Refused, refusal),
                    Err(_) => continue,
                },
            };
            // A child token each, so that busy connections don't all poll one lock.
            let stop = stop.child_token();
            let fast_lane = fast_lane.as_ref().map(FastLane::entrance);
            let connection = Connection {
                app: app.clone(),
                admission,
                bounds: bounds.clone(),
                refuse,
                stop,
                fast_lane,
            };
            let tls = tls.clone();
            connections.spawn(async move {
                if let Err(error) = connection.serve(stream, tls).await {
                    tracing::debug!(%peer, "connection failed: {error}");
                }
                drop(permit);
            });
        }
        drop(socket);
        while connections.join_next().await.is_some() {}
    }
}
