//! One accepted connection, from its handshake to its close.

use std::{
    convert::Infallible,
    future::ready,
    mem,
    pin::pin,
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures::TryFutureExt;
use hyper::{body::Incoming, rt::Executor, service::service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::conn::auto::Builder,
};
use tokio::{
    net::TcpStream,
    sync::Notify,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::Status;
use tower::{BoxError, ServiceExt};

use super::{
    App, Bounds, Refuser,
    bodies::{RequestBody, ResponseBody},
    budget::Account,
    call::Call,
    lane::Entrance,
    wire::{Transport, Wire},
};
use crate::net::{is_grpc, server_tls::ServerTls};

const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a connection past the limit stays open to hear why.
const REFUSAL_TIME: Duration = Duration::from_secs(1);
/// HTTP/2's own stream limit makes clients queue in silence. It is set this much above ours, so
/// that a call past the limit arrives and can be told.
const STREAM_HEADROOM: u32 = 64;
/// What a peer may send ahead of our reading: it bounds the memory of a fleet's inventories.
const STREAM_WINDOW: u32 = 64 << 10;
const CONNECTION_WINDOW: u32 = 1 << 20;
/// It bounds the head of a request, which comes before any budget.
const HTTP1_BUFFER: usize = 128 << 10;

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
    pub refuse: Refuser,
    pub stop: CancellationToken,
    pub fast_lane: Option<Entrance>,
}

/// What a connection's calls have shown so far.
struct Usage {
    account: Arc<Account>,
    in_use: AtomicBool,
    urgent: Notify,
}

impl<A: App> Connection<A> {
    pub async fn serve(self, stream: TcpStream, tls: Option<ServerTls>) -> Result<(), BoxError> {
        stream.set_nodelay(true)?;
        let transport = match tls {
            None => Transport::Left(stream),
            Some(tls) => {
                // Boxed, so that a plain connection doesn't carry the room for a TLS one.
                let handshake = Box::pin(timeout(self.patience(), tls.accept(stream)));
                let Some(stream) = self.stop.run_until_cancelled(handshake).await else {
                    return Ok(());
                };
                Transport::Right(Box::new(stream??))
            }
        };
        let usage = Arc::new(Usage {
            account: self.bounds.budget.open_account(),
            in_use: AtomicBool::new(false),
            urgent: Notify::new(),
        });
        let (wire, fast_lane) = (Wire::new(transport), self.fast_lane.clone());
        let moved = Arc::clone(&wire.moved);
        let mut serving = Box::pin(self.serve_http(wire, Arc::clone(&usage)));
        let Some(fast_lane) = fast_lane else { return serving.await };
        tokio::select! {
            closed = &mut serving => return closed,
            () = usage.urgent.notified() => moved.store(true, Ordering::Relaxed),
        }
        AbortOnDropHandle::new(fast_lane.runtime.spawn(serving)).await?
    }

    async fn serve_http(self, wire: Wire, usage: Arc<Usage>) -> Result<(), BoxError> {
        let (spawner, refuse, stream_bytes) =
            (Spawner::default(), self.refuse, self.bounds.stream_bytes);
        let service = service_fn(|request: http::Request<Incoming>| {
            self.note(request.uri().path(), &usage);
            let admitted = self.admit(&usage.account).map(|call| {
                spawner.swap_latest(Arc::downgrade(&call));
                (self.app.clone(), call)
            });
            let is_grpc = is_grpc(request.headers());
            let answer = async move {
                let (app, call) = admitted?;
                let Ok(response) =
                    app.oneshot(request.map(|it| RequestBody::wrap(it, &call, is_grpc))).await;
                let (head, body) = response.into_parts();
                Ok(http::Response::from_parts(head, ResponseBody::new(body, call, stream_bytes)?))
            };
            answer.or_else(move |status| {
                ready(Ok::<_, Infallible>(refuse(is_grpc, status).map(ResponseBody::of_refusal)))
            })
        });
        let protocol = self.protocol(spawner.clone());
        let mut connection = pin!(protocol.serve_connection(TokioIo::new(wire), service));
        let unused = async {
            sleep(self.patience()).await;
            if usage.in_use.load(Ordering::Relaxed) {
                std::future::pending().await
            }
        };
        tokio::select! {
            closed = connection.as_mut() => return closed,
            () = usage.account.closing.cancelled() => return Err("its caller has stalled".into()),
            () = self.stop.cancelled() => {}
            () = unused => {}
        }
        connection.as_mut().graceful_shutdown();
        timeout(self.bounds.shutdown_timeout, connection).await?
    }

    fn note(&self, path: &str, usage: &Usage) {
        usage.in_use.store(self.admission == Admission::Served, Ordering::Relaxed);
        // A connection that is in the middle of other work would bring that work along.
        let is_idle = usage.account.open_calls.load(Ordering::Relaxed) == 0;
        if is_idle && self.fast_lane.as_ref().is_some_and(|lane| (lane.is_urgent)(path)) {
            usage.urgent.notify_one();
        }
    }

    /// How long the connection may stay without a request being served.
    fn patience(&self) -> Duration {
        match self.admission {
            Admission::Served => self.bounds.hello_timeout,
            Admission::Refused => REFUSAL_TIME,
        }
    }

    fn admit(&self, account: &Arc<Account>) -> Result<Arc<Call>, Status> {
        let Bounds { max_connections, max_streams, .. } = self.bounds;
        if self.admission == Admission::Refused {
            return Err(Status::resource_exhausted(format!(
                "the server has too many connections: limits.max_connections is {max_connections}"
            )));
        }
        if account.open_calls.load(Ordering::Relaxed) >= max_streams.into() {
            return Err(Status::resource_exhausted(format!(
                "this connection has too many open calls: limits.max_streams is {max_streams}"
            )));
        }
        Call::admit(account)
    }

    fn protocol(&self, spawner: Spawner) -> Builder<Spawner> {
        let max_streams = self.bounds.max_streams.saturating_add(STREAM_HEADROOM);
        let mut builder = Builder::new(spawner);
        // Or else `Wire`'s answer for HTTP/2 would have every body copied into one buffer.
        builder.http1().timer(TokioTimer::new()).writev(true).max_buf_size(HTTP1_BUFFER);
        builder.http1().header_read_timeout(self.bounds.idle_timeout);
        builder
            .http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(KEEPALIVE_INTERVAL)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_concurrent_streams(max_streams.min(self.bounds.queue_streams_after))
            // The default is 20, so a burst of cancelled calls would take the others down with it.
            .max_pending_accept_reset_streams(max_streams as usize);
        builder
    }
}

/// Gives each call over HTTP/2 the handle of its task. hyper spawns that right after it has called
/// the service.
#[derive(Clone, Default)]
struct Spawner {
    latest: Arc<Mutex<Weak<Call>>>,
}

impl Spawner {
    fn swap_latest(&self, call: Weak<Call>) -> Weak<Call> {
        mem::replace(&mut self.latest.lock().unwrap_or_else(PoisonError::into_inner), call)
    }
}

impl<F: Future<Output: Send> + Send + 'static> Executor<F> for Spawner {
    fn execute(&self, future: F) {
        let call = self.swap_latest(Weak::new()).upgrade();
        let task = tokio::spawn(future);
        call.inspect(|call| _ = call.task.set(task.abort_handle()));
    }
}
