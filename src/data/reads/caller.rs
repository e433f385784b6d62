//! An HTTP/1.1 client for workers' ports, which keeps its connections open.
//!
//! A general client parses a URL for each request, and that alone is a tenth of a small read.
//! A connection has no task of its own: its reader drives it, so that a body stays on one core.

use std::{
    collections::HashMap,
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak},
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt, future::BoxFuture, ready};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, header};
use http_body::Body as _;
use http_body_util::Empty;
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::{
    net::TcpStream,
    time::{Instant, sleep},
};
use tokio_rustls::TlsConnector;
use tokio_util::{either::Either, task::AbortOnDropHandle};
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
    sweeper: OnceLock<AbortOnDropHandle<()>>,
}

/// One connection.
struct Link {
    sender: http1::SendRequest<Empty<Bytes>>,
    /// `None` once it has ended.
    connection: Option<BoxFuture<'static, hyper::Result<()>>>,
    address: Arc<str>,
    host: HeaderValue,
    /// The path that its address has, if any.
    root: String,
    used: Instant,
}

/// The body of a response. Its connection serves the next request if it is read to its end.
pub struct Body {
    body: Incoming,
    link: Option<Link>,
    caller: Caller,
}

impl Caller {
    /// `tls` applies to the workers whose address starts with `https://`.
    pub fn new(tls: &ClientTls, bearer: Option<Bearer>) -> Result<Self, FileError> {
        let tls = Arc::new(tls.config()?).into();
        Ok(Self(Arc::new(Shared { tls, bearer, idle: Mutex::default(), sweeper: OnceLock::new() })))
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
            if poll_fn(|cx| link.poll_ready(cx)).await.is_err() && !is_new {
                continue;
            }
            let uri = [&link.root, target].concat().try_into();
            *request.uri_mut() = uri.map_err(io::Error::other)?;
            request.headers_mut().insert(header::HOST, link.host.clone());
            let mut sent = pin!(link.sender.try_send_request(request));
            match poll_fn(|cx| link.drive(cx, |cx| sent.poll_unpin(cx))).await {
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
        let sweep = || tokio::spawn(Self::close_unused(Arc::downgrade(&self.0)));
        self.0.sweeper.get_or_init(|| AbortOnDropHandle::new(sweep()));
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
        let host = url[Position::BeforeHost..Position::AfterPort].try_into();
        Ok(Link {
            sender,
            connection: Some(connection.boxed()),
            address: address.into(),
            host: host.map_err(io::Error::other)?,
            root: url.path().trim_end_matches('/').to_owned(),
            used: Instant::now(),
        })
    }

    async fn close_unused(shared: Weak<Shared>) {
        loop {
            sleep(IDLE_TIMEOUT).await;
            let Some(shared) = shared.upgrade() else { return };
            Self(shared).idle().retain(|_, links| {
                links.retain(Link::is_fresh);
                !links.is_empty()
            });
        }
    }

    fn idle(&self) -> MutexGuard<'_, HashMap<Arc<str>, Vec<Link>>> {
        self.0.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Link {
    /// Polls something that waits for the connection, and the connection until that is ready.
    fn drive<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        // This takes the task's waker back, or the connection would wake the task that is polling it.
        if let ready @ Poll::Ready(_) = poll(&mut Context::from_waker(Waker::noop())) {
            return ready;
        }
        self.advance(cx);
        poll(cx)
    }

    fn advance(&mut self, cx: &mut Context<'_>) {
        self.connection.take_if(|connection| connection.poll_unpin(cx).is_ready());
    }

    /// It looks at the socket first, which the worker may have closed meanwhile.
    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.advance(&mut Context::from_waker(Waker::noop()));
        if self.sender.is_ready() {
            return Poll::Ready(Ok(()));
        }
        self.advance(cx);
        self.sender.poll_ready(cx)
    }

    fn is_fresh(&self) -> bool {
        self.used.elapsed() < IDLE_TIMEOUT
    }
}

impl Stream for Body {
    type Item = hyper::Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { body, link, .. } = &mut *self;
        let Some(link) = link else { return Poll::Ready(None) };
        let frame = ready!(link.drive(cx, |cx| Pin::new(&mut *body).poll_frame(cx)));
        Poll::Ready(frame.map(|frame| Ok(frame?.into_data().unwrap_or_default())))
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        // The text of an error is seldom read, and has come with the head.
        self.next().now_or_never();
        if let Some(link) = self.link.take().filter(|_| self.body.is_end_stream()) {
            let link = Link { used: Instant::now(), ..link };
            self.caller.idle().entry(Arc::clone(&link.address)).or_default().push(link);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };

    use super::*;

    #[tokio::test]
    async fn a_connection_is_used_again_after_an_unread_error_and_closed_after_half_a_body() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let worker = Endpoint { address, ..Endpoint::default() };
        let caller = Caller::new(&ClientTls::default(), None).unwrap();
        let calls = async {
            for status in [404, 200] {
                let response = caller.send(&worker, Method::GET, "/", HeaderMap::new()).await;
                assert_eq!(response.unwrap().status(), status);
            }
        };
        let answers = async {
            let (mut socket, mut request) = (listener.accept().await.unwrap().0, [0; 999]);
            for (status, length) in [(404, 2), (200, 9)] {
                assert!(socket.read(&mut request).await.unwrap() > 0);
                let answer = format!("HTTP/1.1 {status} \r\ncontent-length: {length}\r\n\r\nab");
                socket.write_all(answer.as_bytes()).await.unwrap();
            }
            assert_eq!(socket.read(&mut request).await.unwrap(), 0);
        };
        let both = futures::future::join(calls, answers);
        tokio::time::timeout(Duration::from_secs(30), both).await.unwrap();
    }
}
