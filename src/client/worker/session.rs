//! The worker's `Subscribe` stream, and its reconnects.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, MissedTickBehavior, interval, interval_at, sleep, sleep_until, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};
use tracing::{debug, info, warn};

use super::{
    ChunkStore, State, StoreError, WorkerError,
    inventory::StoreContents,
    jobs::{Jobs, Outcome},
    outbox::{ChunkEvent, Outbox},
};
use crate::{
    api::{
        Delta, Hello, Inventory, Leave, Report, RouteDataset, SpareSnapshot, SubscribeRequest,
        SubscribeResponse, Welcome, subscribe_request::Kind as Request,
        subscribe_response::Kind as Response, worker_service_client::WorkerServiceClient,
    },
    client::Connection,
    net::backoff::Backoff,
    rendezvous::hash_id,
    routing::{SpareFilter, is_amount, on_demand_dataset, table::Sums},
};

const WELCOME_TIMEOUT: Duration = Duration::from_secs(10);
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(10);
const LONGEST_HEARTBEAT: Duration = Duration::from_secs(3600);
const MISSED_HEARTBEATS: u32 = 3;
/// Progress has its own timer, since heartbeats may be further apart than `fetch_timeout`.
const PROGRESS_EVERY: Duration = Duration::from_secs(1);
/// How long a leaving worker looks for a scheduler: enough for a restart or a failover.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Session<S> {
    pub connection: Connection,
    pub hello: Hello,
    pub store: Arc<S>,
    pub jobs: Jobs<S>,
    pub losses: mpsc::UnboundedReceiver<String>,
    pub leaving: watch::Receiver<Option<Leave>>,
    pub state: watch::Sender<State>,
    pub datasets: watch::Sender<Vec<RouteDataset>>,
}

/// A stream that the scheduler has welcomed.
struct Stream {
    requests: mpsc::Sender<SubscribeRequest>,
    responses: Streaming<SubscribeResponse>,
    heartbeat: Duration,
    accepts_sums: bool,
    /// The IDs of the fetches resumed from an earlier stream.
    resumed: Vec<String>,
}

impl<S: ChunkStore> Session<S> {
    pub async fn run(mut self) {
        let how = self.stay_subscribed().await;
        self.jobs.cancel_all_but(&[]).await;
        self.state.send_replace(State::Ended(how));
    }

    async fn stay_subscribed(&mut self) -> Result<(), WorkerError> {
        let mut backoff = Backoff::default();
        loop {
            let mut stream = tokio::select! {
                stream = self.reach_scheduler(&mut backoff) => stream?,
                () = self.give_up_leaving() => return Err(WorkerError::Unreachable),
            };
            let opened = Instant::now();
            let Err(status) = self.run_stream(&mut stream).await else { return Ok(()) };
            let reason = status.message().to_owned();
            match status.code() {
                Code::Aborted => return Err(WorkerError::Replaced),
                Code::FailedPrecondition if self.leaving.borrow().is_some() => {
                    return Err(WorkerError::NotReleased(reason));
                }
                _ => warn!("lost the scheduler, reconnecting: {reason}"),
            }
            drop(stream);
            self.connection.fail_over();
            self.state.send_replace(State::Reconnecting);
            self.hello.fetching =
                if self.store.resumes_fetches() { self.jobs.fetching() } else { Vec::new() };
            self.jobs.cancel_all_but(&self.hello.fetching).await;
            backoff.held_for(opened.elapsed());
            sleep(backoff.next_pause()).await;
        }
    }

    /// Resolves once this worker, which has no stream, wants to leave and has waited long enough.
    async fn give_up_leaving(&self) {
        let asked = self.leaving.clone().wait_for(Option::is_some).await.is_ok();
        if asked && *self.state.borrow() != State::Connecting {
            sleep(LEAVE_TIMEOUT).await;
        }
    }

    async fn reach_scheduler(&self, backoff: &mut Backoff) -> Result<Stream, WorkerError> {
        let mut last_reason = String::new();
        loop {
            let status = match timeout(WELCOME_TIMEOUT, self.subscribe()).await {
                Ok(Ok(stream)) => return Ok(stream),
                Ok(Err(status)) => status,
                Err(_) => {
                    self.connection.fail_over();
                    Status::deadline_exceeded("it did not answer Hello")
                }
            };
            let (code, reason) = (status.code(), status.message().to_owned());
            // After the first connection, a refusal is more likely a credential rotation than a mistake.
            let first = *self.state.borrow() == State::Connecting;
            match code {
                Code::InvalidArgument | Code::Unauthenticated | Code::PermissionDenied if first => {
                    return Err(WorkerError::Refused(reason));
                }
                _ if reason == last_reason => debug!("cannot subscribe: {reason}"),
                _ => warn!("cannot subscribe, will keep trying: {reason}"),
            }
            last_reason = reason;
            sleep(backoff.next_pause()).await;
        }
    }

    async fn subscribe(&self) -> Result<Stream, Status> {
        let (requests, queued) = mpsc::channel(2);
        let hello = tokio_stream::once(request(Request::Hello(self.hello.clone())));
        let sent = futures::StreamExt::chain(hello, ReceiverStream::new(queued));
        let mut client = WorkerServiceClient::new(self.connection.clone());
        let mut responses = client.subscribe(sent).await?.into_inner();
        let Some(Response::Welcome(welcome)) = responses.message().await?.and_then(|m| m.kind)
        else {
            return Err(Status::unavailable("it did not answer Hello with Welcome"));
        };
        let heartbeat = welcome.heartbeat_interval.and_then(|every| every.try_into().ok());
        let heartbeat: Duration = heartbeat.unwrap_or(Duration::from_secs(1));
        let heartbeat = heartbeat.clamp(SHORTEST_HEARTBEAT, LONGEST_HEARTBEAT);
        self.configure(welcome.datasets);
        let Welcome { accepts_sums, resumed, .. } = welcome;
        Ok(Stream { requests, responses, heartbeat, accepts_sums, resumed })
    }

    /// Returns `Ok` when the scheduler has released this worker.
    async fn run_stream(&mut self, stream: &mut Stream) -> Result<(), Status> {
        self.jobs.cancel_all_but(&stream.resumed).await;
        // The inventory will show these losses, so only resumed fetches need to know.
        while let Ok(id) = self.losses.try_recv() {
            self.jobs.note_loss(&id);
        }
        self.send_inventory(stream).await?;
        self.state.send_replace(State::Connected);
        info!(worker = self.hello.worker_id, "subscribed to the scheduler");
        self.follow_deltas(stream).await
    }

    /// Reads no response after the last page is sent, so that no delta is lost.
    async fn send_inventory(&self, stream: &mut Stream) -> Result<(), Status> {
        let Stream { requests, responses, heartbeat, accepts_sums, resumed } = stream;
        let contents = unless_ended(
            responses,
            with_heartbeats(requests, *heartbeat, self.list_store_with_retries(resumed)),
        )
        .await?;
        let Some(sums) = accepts_sums.then(|| Sums::of(&contents.held, &contents.spares)).flatten()
        else {
            return unless_ended(responses, send_pages(requests, contents.list_all())).await;
        };
        send(requests, Request::InventorySums(sums.to_message())).await;
        let answer = buckets_to_list(responses, *heartbeat * MISSED_HEARTBEATS);
        let buckets = with_heartbeats(requests, *heartbeat, answer).await?;
        unless_ended(responses, send_pages(requests, contents.list_buckets(&sums, buckets))).await
    }

    /// Retries until the store answers.
    async fn list_store_with_retries(&self, resumed: &[String]) -> StoreContents {
        let mut backoff = Backoff::default();
        let mut contents = loop {
            match self.list_store().await {
                Ok(contents) => break contents,
                Err(error) => warn!("cannot list the copies, will try again: {error}"),
            }
            sleep(backoff.next_pause()).await;
        };
        let datasets = self.datasets.borrow();
        contents.held.retain(|chunk| !resumed.contains(&chunk.id));
        contents.spares.retain(|spare| on_demand_dataset(&datasets, &spare.id).is_none());
        contents
    }

    async fn list_store(&self) -> Result<StoreContents, StoreError> {
        let held = self.store.inventory().await?;
        let spares = if self.hello.keeps_spares { self.store.spares().await? } else { Vec::new() };
        Ok(StoreContents { held, spares })
    }

    async fn follow_deltas(&mut self, stream: &mut Stream) -> Result<(), Status> {
        let silence = stream.heartbeat * MISSED_HEARTBEATS;
        let mut heard = Instant::now();
        let mut heartbeats = interval(stream.heartbeat);
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut progress = interval_at(Instant::now() + PROGRESS_EVERY, PROGRESS_EVERY);
        progress.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut outbox = Outbox::default();
        let (mut snapshots, mut snapshot) = (JoinSet::new(), None);
        let (mut heartbeat_due, mut said_leave, mut cannot_write) = (false, false, false);
        loop {
            let leave = self.leaving.borrow_and_update().filter(|_| !said_leave);
            let has_message =
                heartbeat_due || leave.is_some() || snapshot.is_some() || !outbox.is_empty();
            // The branch order collects every pending event before a report is sent.
            tokio::select! {
                            biased;
                            response = stream.responses.message() => {
                                heard = Instant::now();
                                match response?.map(|response| response.kind) {
                                    Some(Some(Response::Delta(mut delta))) => {
                                        if !delta.datasets.is_empty() {
                                            self.configure(std::mem::take(&mut delta.datasets));
                                        }
                                        if delta.snapshot_spares {
                                            snapshots.spawn(take_snapshot(Arc::clone(&self.store)));
                                        }
                                        self.jobs.accept(delta);
                                    }
                                    Some(_) => {}
                                    None if said_leave => return Ok(()),
                                    None => return Err(Status::unavailable("it ended the stream")),
                                }
                            }
                            Some(id) = self.losses.recv() => {
                                if self.jobs.note_loss(&id) {
                                    outbox.add(id, ChunkEvent::Lost);
                                }
                            }
                            outcome = self.jobs.next_outcome() => match outcome {
                                Outcome::Chunk(id, event) => outbox.add(id, event),
                                Outcome::Purged(mark) => outbox.acknowledge_purge(mark),
                            },
                            Some(taken) = snapshots.join_next() => snapshot = Some(taken.unwrap_or_default()),
                            _ = progress.tick() => {
                                self.jobs.report_progress(&mut outbox);
            heartbeat_due |= cannot_write != self.store.cannot_write();
                                outbox.add_source_changes(|| self.store.take_source_changes());
                            }
                            _ = heartbeats.tick() => heartbeat_due = true,
                            Ok(slot) = stream.requests.reserve(), if has_message => {
                                slot.send(request(match leave {
                                    Some(leave) => Request::Leave(leave),
                                    None => match snapshot.take() {
                                        Some(snapshot) => Request::SpareSnapshot(snapshot),
                                        None => Request::Report(self.report(&mut outbox, &mut cannot_write)),
                                    },
                                }));
                                said_leave |= leave.is_some();
                                heartbeat_due = false;
                            }
                            Ok(()) = self.leaving.changed() => {}
                            () = sleep_until(heard + silence) => return Err(silent(silence)),
                        }
        }
    }

    fn configure(&self, datasets: Vec<RouteDataset>) {
        self.store.configure(&datasets);
        self.datasets.send_replace(datasets);
    }

    /// `reported` is what the scheduler was last told of [`ChunkStore::cannot_write`].
    fn report(&self, outbox: &mut Outbox, reported: &mut bool) -> Report {
        let utilization = self.store.utilization().filter(|&busy| is_amount(busy));
        let (activity, now) = (self.store.take_activity(), self.store.cannot_write());
        let cannot_write = (std::mem::replace(reported, now) != now).then_some(now);
        Report { utilization, activity, cannot_write, ..outbox.take_report() }
    }
}

/// A store that can't list its spares is taken to have none, until it is asked again.
async fn take_snapshot(store: Arc<impl ChunkStore>) -> SpareSnapshot {
    let spares = store.spares().await.inspect_err(|error| warn!("cannot list the spares: {error}"));
    let spares = spares.unwrap_or_default();
    SpareFilter::of(spares.iter().map(|spare| hash_id(spare.id.as_bytes()))).to_message()
}

/// Runs `work`, and fails if the stream ends. Responses are discarded, so only heartbeats may be due.
/// `work` is polled first, so none is read after it completes.
async fn unless_ended<T>(
    responses: &mut Streaming<SubscribeResponse>,
    work: impl Future<Output = T>,
) -> Result<T, Status> {
    let ending = async {
        loop {
            if let Err(status) = next_response(responses).await {
                return status;
            }
        }
    };
    tokio::select! {
        biased;
        done = work => Ok(done),
        status = ending => Err(status),
    }
}

async fn with_heartbeats<T>(
    requests: &mpsc::Sender<SubscribeRequest>,
    heartbeat: Duration,
    work: impl Future<Output = T>,
) -> T {
    let mut work = pin!(work);
    loop {
        match timeout(heartbeat, &mut work).await {
            Ok(done) => return done,
            Err(_) => send(requests, Request::Report(Report::default())).await,
        }
    }
}

async fn buckets_to_list(
    responses: &mut Streaming<SubscribeResponse>,
    silence: Duration,
) -> Result<Vec<u32>, Status> {
    loop {
        let response = timeout(silence, next_response(responses)).await;
        if let Some(Response::Delta(Delta { list_buckets: Some(list), .. })) =
            response.map_err(|_| silent(silence))??
        {
            return Ok(list.buckets);
        }
    }
}

async fn next_response(
    responses: &mut Streaming<SubscribeResponse>,
) -> Result<Option<Response>, Status> {
    Ok(responses.message().await?.ok_or_else(|| Status::unavailable("it ended the stream"))?.kind)
}

async fn send_pages(
    requests: &mpsc::Sender<SubscribeRequest>,
    pages: impl Iterator<Item = Inventory>,
) {
    for page in pages {
        send(requests, Request::Inventory(page)).await;
    }
}

/// Ignores a closed stream, whose responses carry the error.
async fn send(requests: &mpsc::Sender<SubscribeRequest>, kind: Request) {
    drop(requests.send(request(kind)).await);
}

fn silent(silence: Duration) -> Status {
    Status::unavailable(format!("it was silent for {silence:?}"))
}

fn request(kind: Request) -> SubscribeRequest {
    SubscribeRequest { kind: Some(kind) }
}
