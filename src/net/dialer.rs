//! Opens gRPC connections to whichever of several equivalent addresses accepts.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use http::Uri;
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;
use tonic::transport::{Channel, Endpoint};

use super::{FileError, client_tls::ClientTls};

/// For each address, TLS handshake included.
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
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join(", or "))]
pub struct Unreachable(Vec<String>);

pub struct Dialer {
    /// Never empty.
    targets: Vec<Target>,
    tls: ClientTls,
    /// Each attempt takes the next target, so one that accepts but is useless is left behind too.
    attempts: AtomicUsize,
}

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

    /// A channel that connects on first use and after every break. Must be called inside a runtime.
    pub fn channel(self: &Arc<Self>) -> Channel {
        let dialer = Arc::clone(self);
        let connector = tower::service_fn(move |_| {
            let dialer = Arc::clone(&dialer);
            async move { dialer.dial().await.map(TokioIo::new) }
        });
        // The connector ignores this URI. Its scheme keeps tonic from adding TLS of its own.
        Endpoint::from_static("http://dialer")
            .origin(self.targets[0].origin.clone())
            .http2_keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .keep_alive_while_idle(true)
            .connect_with_connector_lazy(connector)
    }

    async fn dial(&self) -> Result<Stream, Unreachable> {
        let mut failures = Vec::new();
        for _ in &self.targets {
            let attempt = self.attempts.fetch_add(1, Ordering::Relaxed);
            let target = &self.targets[attempt % self.targets.len()];
            match timeout(CONNECT_TIMEOUT, target.connect()).await {
                Ok(Ok(stream)) => return Ok(stream),
                Ok(Err(error)) => failures.push(format!("{}: {error}", target.address)),
                Err(_) => failures.push(format!("{}: timed out", target.address)),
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

    async fn connect(&self) -> io::Result<Stream> {
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        Ok(match &self.tls {
            Some((tls, name)) => Either::Right(Box::new(tls.connect(name.clone(), stream).await?)),
            None => Either::Left(stream),
        })
    }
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
