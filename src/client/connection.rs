//! The way to a scheduler, or to whichever of several answers.

use std::{
    error::Error,
    fmt,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
    time::Duration,
};

use futures::future::{self, BoxFuture, FutureExt};
use http::{Request, Response, header::AUTHORIZATION};
use tokio::time::Instant;
use tonic::{Status, TimeoutExpired, body::Body};
use tower::{Service, ServiceExt};

use crate::net::{
    bearer::Bearer,
    client_tls::ClientTls,
    dialer::{Dialed, Dialer, Unreachable},
    is_grpc, root_cause,
};

/// A scheduler is kept at least this long, so that a run of refusals is no storm of connections.
const MIN_STAY: Duration = Duration::from_millis(500);

/// A handle to one scheduler or several, to build the generated clients on. Clones share one
/// HTTP/2 connection.
///
/// It connects on first use, to the first address that accepts, and moves to the next when the
/// connection breaks, goes silent, or answers `UNAVAILABLE`. The call that met the failure ends
/// with `UNAVAILABLE`, and is the caller's to repeat.
///
/// ```no_run
/// use chunkherd::client::Connection;
/// use chunkherd::api::{GetStatusRequest, admin_service_client::AdminServiceClient};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let connection = Connection::builder(["scheduler-0:7070", "scheduler-1:7070"])
///     .ca_file("ca.pem")
///     .token_file("viewer.token")
///     .build()?;
/// let status = AdminServiceClient::new(connection).get_status(GetStatusRequest::default()).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Connection(Arc<Shared>);

struct Shared {
    dialer: Arc<Dialer>,
    bearer: Option<Bearer>,
    /// With the time at which it began.
    dialing: Mutex<Option<(Dialing, Instant)>>,
}

/// An attempt to connect, which all calls wait for together, and then its outcome.
type Dialing = future::Shared<BoxFuture<'static, Result<Dialed, Unreachable>>>;

/// Why a [`Connection`] can't be built: a malformed address or token, or an unusable file.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConnectionError(String);

impl ConnectionError {
    fn new(problem: impl fmt::Display) -> Self {
        Self(problem.to_string())
    }
}

impl Connection {
    /// A connection with no token to `addresses`: one, or several with commas between them.
    pub fn new(addresses: &str) -> Result<Self, ConnectionError> {
        Self::builder(addresses.split(',')).build()
    }

    /// Each address is `HOST:PORT`, or `https://HOST:PORT` for TLS.
    pub fn builder(addresses: impl IntoIterator<Item: Into<String>>) -> ConnectionBuilder {
        ConnectionBuilder {
            addresses: addresses.into_iter().map(Into::into).collect(),
            tls: ClientTls::default(),
            server_name: None,
            token: None,
        }
    }

    /// Makes the next call connect afresh, to the next address. For a caller that has found the
    /// scheduler unresponsive. Open calls go on where they are.
    pub fn fail_over(&self) {
        self.fail_over_after(MIN_STAY);
    }

    /// The same, for a call that has waited this long. A connection that is younger than the call is kept.
    pub(crate) fn fail_over_after(&self, waited: Duration) {
        self.slot()
            .take_if(|(dialing, began)| dialing.peek().is_some() && began.elapsed() >= waited);
    }

    pub(crate) fn address_count(&self) -> usize {
        self.0.dialer.addresses().len()
    }

    /// One to another cluster's schedulers, with the same token and certificates.
    pub(crate) fn to(&self, addresses: &str) -> Result<Self, ConnectionError> {
        let dialer = Arc::new(self.0.dialer.to(addresses).map_err(ConnectionError::new)?);
        Ok(Self::of(dialer, self.0.bearer.clone()))
    }

    /// One to the same schedulers that doesn't share this one's HTTP/2 connection.
    #[cfg(feature = "cli")]
    pub(crate) fn separate(&self) -> Self {
        Self::of(Arc::clone(&self.0.dialer), self.0.bearer.clone())
    }

    /// The same, and it adds no token to a call.
    #[cfg(feature = "cli")]
    pub(crate) fn without_token(&self) -> Self {
        Self::of(Arc::clone(&self.0.dialer), None)
    }

    fn of(dialer: Arc<Dialer>, bearer: Option<Bearer>) -> Self {
        Self(Arc::new(Shared { dialer, bearer, dialing: None.into() }))
    }

    fn slot(&self) -> MutexGuard<'_, Option<(Dialing, Instant)>> {
        self.0.dialing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn dialing(&self) -> Dialing {
        let is_over =
            |it: &Result<Dialed, _>| it.as_ref().map_or(true, |it| it.closed.is_cancelled());
        let mut slot = self.slot();
        slot.take_if(|(dialing, _)| dialing.peek().is_some_and(is_over));
        let dial = || (Arc::clone(&self.0.dialer).dial().boxed().shared(), Instant::now());
        slot.get_or_insert_with(dial).0.clone()
    }

    async fn send(self, request: Request<Body>) -> Result<Response<Body>, Status> {
        let channel = self.dialing().await.map_err(|error| self.status_of(&error))?.channel;
        let response = channel.oneshot(request).await.map_err(|error| self.status_of(&error))?;
        let refusal = self.unless_grpc(&response);
        let is_unavailable =
            response.headers().get(Status::GRPC_STATUS).is_some_and(|it| it == "14");
        if (refusal.is_some() || is_unavailable) && self.address_count() > 1 {
            self.fail_over();
        }
        refusal.map_or(Ok(response), Err)
    }

    /// What it means if a proxy or some other server has answered, and no scheduler.
    fn unless_grpc(&self, response: &Response<Body>) -> Option<Status> {
        let (headers, http) = (response.headers(), response.status());
        if headers.contains_key(Status::GRPC_STATUS) || (is_grpc(headers) && http.is_success()) {
            return None;
        }
        let by_proxy = format!("a proxy at {self} answered {http}");
        Some(match http.as_u16() {
            401 => Status::unauthenticated(by_proxy),
            403 => Status::permission_denied(by_proxy),
            429 | 502..=504 => Status::unavailable(by_proxy),
            _ => Status::unimplemented(format!(
                "{self} answered {http}, and not in gRPC: give the scheduler's gRPC port, which is \
                 7070 by default, and not that of its status page"
            )),
        })
    }

    fn status_of(&self, error: &(dyn Error + 'static)) -> Status {
        let cause = root_cause(error);
        if cause.is::<TimeoutExpired>() {
            Status::deadline_exceeded(format!("the scheduler at {self} did not answer in time"))
        } else if cause.is::<Unreachable>() {
            Status::unavailable(format!("cannot reach the scheduler at {cause}"))
        } else {
            Status::unavailable(format!("the connection to the scheduler at {self} broke: {cause}"))
        }
    }
}

impl Service<Request<Body>> for Connection {
    type Response = Response<Body>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Response<Body>, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    /// A request that carries a token of its own keeps it.
    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        if let Some(bearer) = &self.0.bearer {
            request.headers_mut().entry(AUTHORIZATION).or_insert_with(|| bearer.header());
        }
        Box::pin(self.clone().send(request))
    }
}

/// The addresses, with commas between them.
impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: Vec<_> = self.0.dialer.addresses().collect();
        f.write_str(&addresses.join(","))
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Connection({self})")
    }
}

/// The options of a [`Connection`]. Files are read again when they change.
#[derive(Clone)]
#[must_use]
pub struct ConnectionBuilder {
    addresses: Vec<String>,
    tls: ClientTls,
    server_name: Option<String>,
    token: Option<Token>,
}

#[derive(Clone)]
enum Token {
    Fixed(String),
    File(PathBuf),
}

impl ConnectionBuilder {
    /// Sends this bearer token with every call.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(Token::Fixed(token.into()));
        self
    }

    /// Sends the bearer token that this file holds with every call.
    pub fn token_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.token = Some(Token::File(path.into()));
        self
    }

    /// Uses TLS, and trusts the authorities in this PEM file in place of the system's.
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.tls.ca = Some(path.into());
        self
    }

    /// Uses TLS, and shows this PEM client certificate.
    pub fn identity_files(mut self, cert: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        self.tls.identity = Some((cert.into(), key.into()));
        self
    }

    /// Uses TLS, and expects this name in the certificate in place of each address's host.
    pub fn server_name(mut self, name: impl Into<String>) -> Self {
        self.server_name = Some(name.into());
        self
    }

    /// Checks the addresses and reads the files. It doesn't connect.
    pub fn build(self) -> Result<Connection, ConnectionError> {
        let dialer = Dialer::new(&self.addresses, &self.tls, self.server_name.as_deref())
            .map_err(ConnectionError::new)?;
        let bearer = match &self.token {
            Some(Token::Fixed(token)) => Some(Bearer::fixed(token).map_err(ConnectionError::new)?),
            Some(Token::File(path)) => Some(Bearer::file(path).map_err(ConnectionError::new)?),
            None => None,
        };
        Ok(Connection::of(Arc::new(dialer), bearer))
    }
}

impl fmt::Debug for ConnectionBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConnectionBuilder")
            .field("addresses", &self.addresses)
            .finish_non_exhaustive()
    }
}
