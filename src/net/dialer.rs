//! Opens gRPC connections to whichever of several equivalent addresses accepts.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use http::Uri;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{
    net::{TcpStream, lookup_host},
    time::timeout,
};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::{either::Either, io::InspectReader, sync::CancellationToken};
use tonic::transport::{Channel, Endpoint};

use super::{
    FileError,
    client_tls::{ClientTls, secure},
};

/// A resolver waits 5 s for each nameserver that is down, and may ask about several names.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(30);
/// For each address that a name has, TLS handshake included.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(5);

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

#[derive(Debug, thiserror::Error)]
pub enum DialerError {
    #[error("no address was given")]
    NoAddress,
    #[error("{0:?} is not an address: expected HOST:PORT or https://HOST:PORT")]
    Address(String),
    #[error("{0:?} asks for no TLS, but TLS options are set: write https://, or no scheme")]
    Plaintext(String),
    #[error("{0:?} is not a name that a certificate can have")]
    ServerName(String),
    #[error(transparent)]
    File(#[from] FileError),
}

/// Every address that was tried, each with what went wrong.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.join(", or "))]
pub struct Unreachable(Vec<String>);

pub struct Dialer {
    /// Never empty.
    targets: Vec<Target>,
    tls: ClientTls,
    /// Each attempt takes the next target, so one that accepts but is useless is left behind too.
    attempts: AtomicUsize,
}

/// A channel to one address. Its calls name that address as their authority.
#[derive(Clone)]
pub struct Dialed {
    pub channel: Channel,
    /// Cancelled once the connection has ended, or takes no more calls.
    pub closed: CancellationToken,
}

#[derive(Clone)]
struct Target {
    address: String,
    origin: Uri,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Dialer {
    /// An address uses TLS if it starts with `https://`, or if any TLS option is set.
    pub fn new(
        addresses: &[String],
        tls: &ClientTls,
        server_name: Option<&str>,
    ) -> Result<Self, DialerError> {
        let targets = addresses
            .iter()
            .map(|address| Target::new(address.trim(), tls, server_name))
            .collect::<Result<Vec<_>, _>>()?;
        if targets.is_empty() {
            return Err(DialerError::NoAddress);
        }
        Ok(Self { targets, tls: tls.clone(), attempts: AtomicUsize::new(0) })
    }

    /// One for other addresses, which is as secure as this one.
    pub fn to(&self, addresses: &str) -> Result<Self, DialerError> {
        let is_secure = self.targets.iter().any(|target| target.tls.is_some());
        Self::new(&with_scheme(addresses, is_secure), &self.tls, None)
    }

    pub fn addresses(&self) -> impl ExactSizeIterator<Item = &str> {
        self.targets.iter().map(|target| target.address.as_str())
    }

    /// Connects to the next address that accepts.
    pub async fn dial(self: Arc<Self>) -> Result<Dialed, Unreachable> {
        self.dial_within(CONNECT_TIMEOUT).await
    }

    /// The same, with this much `patience` for each address.
    pub async fn dial_within(&self, patience: Duration) -> Result<Dialed, Unreachable> {
        let mut failures = Vec::new();
        for _ in &self.targets {
            let attempt = self.attempts.fetch_add(1, Ordering::Relaxed);
            let target = &self.targets[attempt % self.targets.len()];
            match target.connect(patience).await {
                Ok(stream) => return Ok(target.channel(stream)),
                Err(error) => failures.push(format!("{}: {error}", target.address)),
            }
        }
        Err(Unreachable(failures))
    }
}

impl Target {
    fn new(text: &str, tls: &ClientTls, server_name: Option<&str>) -> Result<Self, DialerError> {
        let malformed = || DialerError::Address(text.to_owned());
        let has_options = tls.ca.is_some() || tls.identity.is_some() || server_name.is_some();
        let (secure, address) = match text.split_once("://") {
            Some(("https", address)) => (true, address),
            Some(("http", _)) if has_options => return Err(DialerError::Plaintext(text.into())),
            Some(("http", address)) => (false, address),
            Some(_) => return Err(malformed()),
            None => (has_options, text),
        };
        let address = address.trim_end_matches('/');
        let scheme = if secure { "https" } else { "http" };
        let origin: Uri = format!("{scheme}://{address}").parse().map_err(|_| malformed())?;
        let host = origin.host().unwrap_or_default().trim_matches(['[', ']']);
        if host.is_empty() || origin.port().is_none() || address.contains(['/', '@', '?', '#']) {
            return Err(malformed());
        }
        let tls = if secure { Some(secured(tls, server_name.unwrap_or(host))?) } else { None };
        Ok(Self { address: address.to_owned(), origin, tls })
    }

    /// A call that finds `stream` closed connects to the same address again.
    fn channel(&self, stream: Stream) -> Dialed {
        let (target, closed) = (self.clone(), CancellationToken::new());
        let (mut first, signal) = (Some(stream), closed.clone());
        let connector = tower::service_fn(move |_| {
            let (first, target, signal) = (first.take(), target.clone(), signal.clone());
            async move {
                let on_close = signal.clone().drop_guard();
                let stream = match first {
                    Some(stream) => stream,
                    None => {
                        signal.cancel();
                        target.connect(CONNECT_TIMEOUT).await?
                    }
                };
                // The closure is there to be dropped with the stream.
                io::Result::Ok(TokioIo::new(InspectReader::new(stream, move |_| {
                    _ = on_close.token()
                })))
            }
        });
        // The connector ignores this URI. Its scheme keeps tonic from adding TLS of its own.
        let channel = Endpoint::from_static("http://dialer")
            .origin(self.origin.clone())
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .keep_alive_while_idle(true)
            .connect_with_connector_lazy(connector);
        Dialed { channel, closed }
    }

    async fn connect(&self, patience: Duration) -> io::Result<Stream> {
        first_to_accept(lookup_host(&self.address), patience, |it| self.connect_to(it)).await
    }

    async fn connect_to(&self, address: SocketAddr) -> io::Result<Stream> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(match &self.tls {
            Some((tls, name)) => Either::Right(secure(tls, name.clone(), stream).await?),
            None => Either::Left(stream),
        })
    }
}

/// The lookup and each address have their own time, so that none can use up another's.
async fn first_to_accept<T, F: Future<Output = io::Result<T>>>(
    lookup: impl Future<Output = io::Result<impl Iterator<Item = SocketAddr>>>,
    patience: Duration,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let found = timeout(LOOKUP_TIMEOUT, lookup).await;
    let found = found.map_err(|_| io::Error::other("the lookup of its name timed out"))??;
    let mut failure = io::Error::other("its name has no address");
    for address in found.collect::<Vec<_>>() {
        match timeout(patience, connect(address)).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => failure = error,
            Err(_) => failure = io::ErrorKind::TimedOut.into(),
        }
    }
    Err(failure)
}

/// Splits addresses at their commas. If they are to be `secure`, those without a scheme get `https://`.
pub fn with_scheme(addresses: &str, secure: bool) -> Vec<String> {
    let scheme = |address: &str| if secure && !address.contains("://") { "https://" } else { "" };
    addresses.split(',').map(|address| format!("{}{}", scheme(address), address.trim())).collect()
}

fn secured(
    tls: &ClientTls,
    name: &str,
) -> Result<(TlsConnector, ServerName<'static>), DialerError> {
    let mut config = tls.config()?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    let name = name.to_owned().try_into().map_err(|_| DialerError::ServerName(name.to_owned()))?;
    Ok((Arc::new(config).into(), name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_dead_first_nameserver_and_a_dead_first_address_are_outlasted() {
        let lookup = async {
            tokio::time::sleep(Duration::from_secs(10)).await;
            Ok([1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port))).into_iter())
        };
        let connect = async |address: SocketAddr| match address.port() {
            1 => std::future::pending().await,
            port => Ok(port),
        };
        assert_eq!(first_to_accept(lookup, CONNECT_TIMEOUT, connect).await.unwrap(), 2);
    }

    #[test]
    fn an_address_needs_a_host_and_a_port_and_nothing_else() {
        let target = |text| Target::new(text, &ClientTls::default(), None);
        for good in ["a:1", "http://a:1/", "[::1]:7070", "https://10.0.0.1:443"] {
            assert_eq!(target(good).unwrap().tls.is_some(), good.starts_with("https"), "{good}");
        }
        for bad in ["", "a", ":1", "a:99999", "a:1/b", "me@a:1", "ftp://a:1", "a b:1"] {
            assert!(matches!(target(bad), Err(DialerError::Address(_))), "{bad}");
        }
    }
}
