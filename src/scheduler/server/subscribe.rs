//! `WorkerService`: one task per worker's stream.
//!
//! The task keeps both sides' heartbeats itself, so they stay on time while the driver is busy.

use std::{sync::Arc, time::Duration};

use futures::{StreamExt, future::ready, stream, stream::BoxStream};
use tokio::{
    sync::mpsc,
    time::{Instant, timeout, timeout_at},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{
    config,
    driver::{Connected, Order},
    error::Refusal,
    leader::Leader,
    node::Node,
    tables::Published,
};
use crate::{
    api::{
        Delta, Hello, RouteDataset, SubscribeRequest, SubscribeResponse, Welcome, id::BadField,
        subscribe_request::Kind as Incoming, subscribe_response::Kind as Outgoing,
        worker_service_server::WorkerService,
    },
    net::tokens::BoundWorker,
    scheduler::core::{
        cluster::{Rejection, Session},
        policy::Dataset,
    },
};

/// The number of heartbeats per `heartbeat_timeout`.
const HEARTBEATS: u32 = 3;
/// Heartbeats are aligned to this many ticks per interval, since a wake-up costs more than a send.
const HEARTBEAT_TICKS: u32 = 32;

#[tonic::async_trait]
impl WorkerService for Node {
    async fn subscribe(
        &self,
        request: Request<Streaming<SubscribeRequest>>,
    ) -> Result<Response<BoxStream<'static, Result<SubscribeResponse, Status>>>, Status> {
        let leader = self.leader().await?;
        let tenure = leader.tenure.clone();
        let (outgoing, messages) = mpsc::channel(1);
        let subscription = Subscription {
            leader,
            tables: self.tables.clone(),
            outgoing,
            bound: request.extensions().get().cloned(),
            hello_timeout: self.settings.limits.hello_timeout,
            heartbeat_timeout: self.settings.membership.heartbeat_timeout,
            datasets: config::cluster(&self.settings).policy.datasets,
        };
        // A task of its own, so that the cluster hears of the end however the stream is dropped.
        let ending = tokio::spawn(subscription.run(request.into_inner()));
        let ending = stream::once(ending).filter_map(|ending| {
            ready(ending.unwrap_or_else(|_| Err(Refusal::Stopping.into())).err().map(Err))
        });
        // Check the tenure again, since a delta may have waited here while the process was frozen.
        let messages = ReceiverStream::new(messages).map(move |kind| match tenure.holds() {
            true => Ok(SubscribeResponse { kind: Some(*kind) }),
            false => Err(Refusal::NotLeading.into()),
        });
        Ok(messages.chain(ending).boxed().into())
    }
}

struct Subscription {
    leader: Arc<Leader>,
    tables: Published,
    outgoing: mpsc::Sender<Box<Outgoing>>,
    /// The only worker ID that the caller's token allows.
    bound: Option<BoundWorker>,
    hello_timeout: Duration,
    heartbeat_timeout: Duration,
    datasets: Vec<Dataset>,
}

impl Subscription {
    async fn run(self, incoming: Streaming<SubscribeRequest>) -> Result<(), Status> {
        let ended = self.leader.ended.child_token();
        let ending = ended.run_until_cancelled(self.run_session(incoming)).await;
        ending.unwrap_or_else(|| Err(Refusal::NotLeading.into()))
    }

    async fn run_session(&self, mut incoming: Streaming<SubscribeRequest>) -> Result<(), Status> {
        let hello = self.hello(&mut incoming).await?;
        let worker = hello.worker_id.clone();
        let heartbeat_interval = (self.heartbeat_timeout / HEARTBEATS).try_into().ok();
        let welcome =
            Welcome { heartbeat_interval, accepts_sums: hello.offers_sums, ..Welcome::default() };
        let admitted = self.datasets.iter().filter(|_| hello.keeps_spares);
        let admitted = admitted.map(|dataset| dataset.admits(&hello.labels)).collect();
        let Connected { session, resumed, mut orders } = self.leader.driver.connect(hello).await?;
        tracing::info!(worker, "worker connected");
        let ending = tokio::select! {
            biased;
            ending = self.send_loop(Welcome { resumed, ..welcome }, admitted, &mut orders) => {
                ending.map_err(Status::from)
            }
            ending = self.receive_loop(&worker, session, incoming) => {
                ending.and_then(|()| unread_refusal(orders).map_err(Status::from))
            }
            () = self.outgoing.closed() => Err(Status::cancelled("the stream broke")),
        };
        let reason = ending.as_ref().err().map_or("its stream has closed", Status::message);
        tracing::info!(worker, reason, "worker disconnected");
        self.leader.driver.history().lock().activities.forget(&worker, session);
        self.leader.driver.disconnect(session).await?;
        ending
    }

    async fn hello(&self, incoming: &mut Streaming<SubscribeRequest>) -> Result<Hello, Status> {
        let first = timeout(self.hello_timeout, incoming.message()).await;
        let first = first.or(Err(Refusal::NoHello(self.hello_timeout)))??;
        let Some(Incoming::Hello(hello)) = first.and_then(|message| message.kind) else {
            let rejection = Rejection::OutOfOrder("the first message must be hello");
            return Err(Refusal::from(rejection).into());
        };
        match &self.bound {
            Some(BoundWorker(id)) if **id != hello.worker_id => {
                Err(Refusal::WrongWorker(id.to_string()).into())
            }
            _ => Ok(hello),
        }
    }

    /// Reads one message at a time, so a worker can be no further ahead of the driver than its
    /// transport window.
    async fn receive_loop(
        &self,
        worker: &str,
        session: Session,
        mut incoming: Streaming<SubscribeRequest>,
    ) -> Result<(), Status> {
        let mut leaving = false;
        loop {
            let next = timeout(self.heartbeat_timeout, incoming.message()).await;
            let Some(message) = next.or(Err(Refusal::Silent(self.heartbeat_timeout)))?? else {
                self.leader.driver.catch_up(session).await?;
                // To a worker that has said Leave, OK would mean that its chunks are safe.
                return if leaving { Err(Refusal::LeftEarly.into()) } else { Ok(()) };
            };
            let unset = || {
                BadField::new(
                    "kind",
                    "must be inventory, inventory_sums, report, leave or spare_snapshot",
                )
            };
            let mut kind = message.kind.ok_or_else(|| Refusal::from(unset()))?;
            if let Incoming::Report(report) = &mut kind
                && let Some(activity) = report.activity.take()
            {
                self.leader.driver.history().lock().activities.note(worker, session, activity);
            }
            leaving |= matches!(kind, Incoming::Leave(_));
            self.leader.driver.receive(session, kind).await?;
        }
    }

    fn published_datasets(&self) -> Arc<[RouteDataset]> {
        let tables = self.tables.load();
        tables.latest().map(|view| Arc::clone(view.routes.fleet.datasets())).unwrap_or_default()
    }

    /// `admitted` says for each dataset whether the worker may hold it. It is empty for a worker that
    /// keeps no spares, which is sent no datasets.
    async fn send_loop(
        &self,
        welcome: Welcome,
        admitted: Vec<bool>,
        orders: &mut mpsc::UnboundedReceiver<Order>,
    ) -> Result<(), Refusal> {
        // A worker ignores dataset updates until its inventory is sent. The first request for its spares
        // comes after that.
        let mut is_serving = false;
        let mut sent_datasets = self.published_datasets();
        let datasets = for_worker(&sent_datasets, &admitted);
        self.send(Outgoing::Welcome(Welcome { datasets, ..welcome }), Instant::now()).await?;
        loop {
            let latest = self.published_datasets();
            if is_serving && !admitted.is_empty() && !Arc::ptr_eq(&sent_datasets, &latest) {
                let (epoch, datasets) =
                    (self.tables.load().epoch(), for_worker(&latest, &admitted));
                let update = Delta { epoch, datasets, ..Delta::default() };
                self.send(Outgoing::Delta(update), Instant::now()).await?;
                sent_datasets = latest;
            }
            let (delta, queued) = match timeout_at(self.next_heartbeat(), orders.recv()).await {
                Ok(Some(Order::Send(delta, queued))) => (*delta, queued.into()),
                Ok(Some(Order::Close(outcome))) => return Ok(outcome?),
                Ok(None) => return Err(Refusal::NotLeading),
                Err(_) => {
                    let epoch = self.tables.load().epoch();
                    (Delta { epoch, ..Delta::default() }, Instant::now())
                }
            };
            is_serving |= delta.snapshot_spares;
            self.send(Outgoing::Delta(delta), queued).await?;
        }
    }

    fn next_heartbeat(&self) -> Instant {
        let interval = self.heartbeat_timeout / HEARTBEATS;
        let (latest, step) = (Instant::now() + interval, interval / HEARTBEAT_TICKS);
        let past_a_tick = (latest - self.leader.started).as_nanos().checked_rem(step.as_nanos());
        latest - Duration::from_nanos_u128(past_a_tick.unwrap_or(0))
    }

    /// Fails once a message has been queued for `heartbeat_timeout`, which bounds the queue.
    async fn send(&self, message: Outgoing, queued: Instant) -> Result<(), Refusal> {
        // If the stream has closed, `run_session` sees that.
        let sent =
            timeout_at(queued + self.heartbeat_timeout, self.outgoing.send(message.into())).await;
        sent.map(drop).or(Err(Refusal::NotReading(self.heartbeat_timeout)))
    }
}

fn for_worker(datasets: &[RouteDataset], admitted: &[bool]) -> Vec<RouteDataset> {
    let shown = datasets.iter().zip(admitted).map(|(dataset, &is_admitted)| RouteDataset {
        on_demand: dataset.on_demand && is_admitted,
        served_by: String::new(),
        ..dataset.clone()
    });
    shown.collect()
}

/// Returns a queued rejection, since a worker may close its side before it reads that.
fn unread_refusal(mut orders: mpsc::UnboundedReceiver<Order>) -> Result<(), Refusal> {
    while let Ok(order) = orders.try_recv() {
        if let Order::Close(outcome) = order {
            outcome?;
        }
    }
    Ok(())
}
