//! One accepted connection, from its handshake to its close.

use std::{
    convert::Infallible,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll},
    time::Duration,
};

use axum::body::Body;
use bytes::Bytes;
use http_body::{Frame, SizeHint};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tower::{BoxError, ServiceExt};

use super::{App, Bounds};
use crate::net::{refusal::refuse, server_tls::ServerTls};

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a connection past the limit stays open to hear why.
const REFUSAL_TIME: Duration = Duration::from_secs(1);
/// HTTP/2's own stream limit makes clients queue in silence. It is set this much above ours, so
/// that a call past the limit arrives and can be told.
const STREAM_HEADROOM: u32 = 64;
/// What a peer may send ahead of our reading: it bounds the memory of a fleet's inventories.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Admission {
    Served,
    /// The listener is full.
    Refused,
}

pub struct Connection<A> {
    pub app: A,
    pub admission: Admission,
    pub bounds: Bounds,
    pub stop: CancellationToken,
}

impl<A: App> Connection<A> {
    pub async fn serve(self, stream: TcpStream, tls: Option<ServerTls>) -> Result<(), BoxError> {
        stream.set_nodelay(true)?;
        // Boxed, so that a plain connection doesn't carry the room for a TLS one.
        match tls {
            Some(tls) => Box::pin(self.serve_tls(stream, tls)).await,
            None => self.serve_http(stream).await,
        }
    }

    async fn serve_tls(self, stream: TcpStream, tls: ServerTls) -> Result<(), BoxError> {
        let handshake = timeout(self.patience(), tls.accept(stream));
        let Some(stream) = self.stop.run_until_cancelled(handshake).await else { return Ok(()) };
        self.serve_http(Box::new(stream??)).await
    }

    async fn serve_http<S>(self, stream: S) -> Result<(), BoxError>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let streams = Arc::new(Semaphore::new(self.bounds.max_streams as usize));
        let in_use = AtomicBool::new(false);
        let service = service_fn(|request: http::Request<Incoming>| {
            in_use.store(self.admission == Admission::Served, Ordering::Relaxed);
            let admitted = self.admit(&streams).map(|permit| (self.app.clone(), permit));
            async move {
                Ok::<_, Infallible>(match admitted {
                    Ok((app, permit)) => {
                        let response = app.oneshot(request.map(Body::new)).await?;
                        response.map(|body| Counted { body, _permit: Some(permit) })
                    }
                    Err(status) => refuse(request.headers(), status)
                        .map(|body| Counted { body, _permit: None }),
                })
            }
        });
        let protocol = self.protocol();
        let mut connection = pin!(protocol.serve_connection(TokioIo::new(stream), service));
        let unused = async {
            sleep(self.patience()).await;
            if in_use.load(Ordering::Relaxed) {
                std::future::pending().await
            }
        };
        tokio::select! {
            closed = connection.as_mut() => return closed,
            () = self.stop.cancelled() => {}
            () = unused => {}
        }
        connection.as_mut().graceful_shutdown();
        timeout(self.bounds.shutdown_timeout, connection).await?
    }

    /// How long the connection may stay without a request being served.
    fn patience(&self) -> Duration {
        match self.admission {
            Admission::Served => self.bounds.hello_timeout,
            Admission::Refused => REFUSAL_TIME,
        }
    }

    fn admit(&self, streams: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Status> {
        let Bounds { max_connections, max_streams, .. } = self.bounds;
        if self.admission == Admission::Refused {
            return Err(Status::resource_exhausted(format!(
                "the server has too many connections: limits.max_connections is {max_connections}"
            )));
        }
        Arc::clone(streams).try_acquire_owned().map_err(|_| {
            Status::resource_exhausted(format!(
                "this connection has too many open calls: limits.max_streams is {max_streams}"
            ))
        })
    }

    fn protocol(&self) -> Builder<TokioExecutor> {
        let max_streams = self.bounds.max_streams.saturating_add(STREAM_HEADROOM);
        let mut builder = Builder::new(TokioExecutor::new());
        builder.http1().timer(TokioTimer::new());
        builder
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_concurrent_streams(max_streams)
            // The default is 20, so a burst of cancelled calls would take the others down with it.
            .max_pending_accept_reset_streams(max_streams as usize);
        builder
    }
}

/// A response body that counts as an open stream until it is dropped.
struct Counted {
    body: Body,
    _permit: Option<OwnedSemaphorePermit>,
}

impl http_body::Body for Counted {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
