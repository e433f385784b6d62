//! An HTTP/1.1 client for workers' ports, which keeps its connections open.
//!
//! A general client parses a URL for each request, and that alone is a tenth of a small read.

use std::{
    collections::HashMap,
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures::{Stream, ready};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, header};
use http_body::Body as _;
use http_body_util::Empty;
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpStream, time::Instant};
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;
use url::{Position, Url};

use crate::{
    api::Endpoint,
    net::{
        FileError,
        bearer::Bearer,
        client_tls::{ClientTls, secure},
    },
};

/// Names the worker that a request is meant for. Any other answers 421.
pub const IDENTITY: HeaderName = HeaderName::from_static("chunkherd-worker-identity");

/// Shorter than a worker keeps an idle connection, so that none is closed under a request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

/// It has no timeouts of its own.
#[derive(Clone)]
pub struct Caller(Arc<Shared>);

struct Shared {
    tls: TlsConnector,
    bearer: Option<Bearer>,
    /// By address, the latest to be used last.
    idle: Mutex<HashMap<Arc<str>, Vec<Link>>>,
}

/// One connection.
struct Link {
    sender: http1::SendRequest<Empty<Bytes>>,
    address: Arc<str>,
    host: HeaderValue,
    /// The path that its address has, if any.
    root: String,
    used: Instant,
}

/// The body of a response. Its connection serves the next request once it is dropped.
pub struct Body {
    body: Incoming,
    link: Option<Link>,
    caller: Caller,
}

impl Caller {
    /// `tls` applies to the workers whose address starts with `https://`.
    pub fn new(tls: &ClientTls, bearer: Option<Bearer>) -> Result<Self, FileError> {
        let tls = Arc::new(tls.config()?).into();
        Ok(Self(Arc::new(Shared { tls, bearer, idle: Mutex::default() })))
    }

    /// `target` is a path, and perhaps a query.
    pub async fn send(
        &self,
        Endpoint { address, identity, .. }: &Endpoint,
        method: Method,
        target: &str,
        mut headers: HeaderMap,
    ) -> io::Result<Response<Body>> {
        headers.extend(self.0.bearer.iter().map(|it| (header::AUTHORIZATION, it.header())));
        let identity = HeaderValue::from_str(identity).ok().filter(|it| !it.is_empty());
        headers.extend(identity.map(|identity| (IDENTITY, identity)));
        let mut request = Request::new(Empty::new());
        (*request.method_mut(), *request.headers_mut()) = (method, headers);
        loop {
            let (mut link, is_new) = match self.take_idle(address) {
                Some(link) => (link, false),
                None => (Box::pin(self.connect(address)).await?, true),
            };
            if link.sender.ready().await.is_err() && !is_new {
                continue;
            }
            let uri = [&link.root, target].concat().try_into();
            *request.uri_mut() = uri.map_err(io::Error::other)?;
            request.headers_mut().insert(header::HOST, link.host.clone());
            match link.sender.try_send_request(request).await {
                Ok(response) => {
                    let (link, caller) = (Some(link), self.clone());
                    return Ok(response.map(|body| Body { body, link, caller }));
                }
                Err(mut error) => match error.take_message().filter(|_| !is_new) {
                    Some(unsent) => request = unsent,
                    None => return Err(io::Error::other(error.into_error())),
                },
            }
        }
    }

    fn take_idle(&self, address: &str) -> Option<Link> {
        self.idle().get_mut(address)?.pop().filter(Link::is_fresh)
    }

    async fn connect(&self, address: &str) -> io::Result<Link> {
        self.idle().retain(|_, links| {
            links.retain(Link::is_fresh);
            !links.is_empty()
        });
        let url = Url::parse(&super::origin(address)).map_err(io::Error::other)?;
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let stream = TcpStream::connect((host, url.port_or_known_default().unwrap_or(0))).await?;
        stream.set_nodelay(true)?;
        let stream = match url.scheme() {
            "http" => Either::Left(stream),
            "https" => {
                let name = host.to_owned().try_into().map_err(io::Error::other)?;
                Either::Right(secure(&self.0.tls, name, stream).await?)
            }
            other => return Err(io::Error::other(format!("{other}:// is not HTTP"))),
        };
        let handshake = http1::handshake(TokioIo::new(stream)).await;
        let (sender, connection) = handshake.map_err(io::Error::other)?;
        tokio::spawn(connection);
        let host = url[Position::BeforeHost..Position::AfterPort].try_into();
        Ok(Link {
            sender,
            address: address.into(),
            host: host.map_err(io::Error::other)?,
            root: url.path().trim_end_matches('/').to_owned(),
            used: Instant::now(),
        })
    }

    fn idle(&self) -> MutexGuard<'_, HashMap<Arc<str>, Vec<Link>>> {
        self.0.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Link {
    fn is_fresh(&self) -> bool {
        self.used.elapsed() < IDLE_TIMEOUT
    }
}

impl Stream for Body {
    type Item = hyper::Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        Poll::Ready(frame.map(|frame| Ok(frame?.into_data().unwrap_or_default())))
    }
}

impl Drop for Body {
    /// A connection whose body is unfinished closes by itself, which its next user finds out.
    fn drop(&mut self) {
        if let Some(link) = self.link.take() {
            let link = Link { used: Instant::now(), ..link };
            self.caller.idle().entry(Arc::clone(&link.address)).or_default().push(link);
        }
    }
}
