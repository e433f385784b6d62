//! One read's search for a place that serves it, round after round.

use std::{sync::Arc, time::Duration};

use futures::{
    FutureExt,
    future::{BoxFuture, select},
};
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use super::{
    Gateway, Unserved, cost,
    leg::Leg,
    patience::Patience,
    pin::{Expected, Pin},
    places::{Kind, Places},
    request::{Answer, Request},
    trouble::Trouble,
    upstream::{Ask, Miss, Upstream},
};
use crate::{
    reads::{About, PAGE_BYTES, Read},
    source::Meta,
};

const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(200);

type Sent = BoxFuture<'static, Answer>;

pub struct Search {
    gateway: Arc<Gateway>,
    path: String,
    places: Places,
    pin: Pin,
    patience: Patience,
    trouble: Trouble,
    /// Whether a byte has come in this round, so that every place deserves another try.
    progressed: bool,
}

impl Search {
    pub async fn start(gateway: Arc<Gateway>, read: &Read) -> Result<Self, Unserved> {
        let (places, expected) = Places::of(&gateway, read).await?;
        Ok(Self::new(gateway, read, places, expected))
    }

    /// Until its first byte it asks the workers alone, and each only once. `seen` is what the source
    /// last said of the object. `None` if the object has no route.
    pub fn among_workers(gateway: Arc<Gateway>, read: &Read, seen: Option<&Meta>) -> Option<Self> {
        let (places, routed) = Places::by_route(&gateway, read)?;
        // A worker that is asked for a version replaces its spare of another.
        let newer = seen.filter(|seen| {
            let is_routed = routed.as_ref().is_some_and(|routed| routed.version == seen.version);
            places.kind == Kind::OnDemand && !seen.version.is_empty() && !is_routed
        });
        let expected = newer.map(Expected::on_demand).or(routed);
        let trouble = Trouble::before_the_source();
        Some(Self { trouble, ..Self::new(gateway, read, places, expected) })
    }

    fn new(gateway: Arc<Gateway>, read: &Read, places: Places, expected: Option<Expected>) -> Self {
        let (mut pin, path) = (Pin::default(), read.path.clone());
        pin.expect(expected);
        let (patience, trouble) = (Patience::new(gateway.worker_timeout), Trouble::default());
        Self { gateway, path, places, pin, patience, trouble, progressed: false }
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    /// Goes on until some place has sent the first byte of `read`, of the right content.
    pub async fn open(&mut self, read: &Read) -> Result<Leg, Unserved> {
        loop {
            let Some(upstream) = self.places.next(&self.gateway) else {
                Box::pin(self.next_round(read)).await?;
                continue;
            };
            if self.trouble.allows(&upstream)
                && let Some(leg) = self.try_at(upstream, read).await?
            {
                return Ok(leg);
            }
        }
    }

    /// Waits for the next piece of `leg`.
    pub async fn receive(&self, leg: &mut Leg) -> Result<(), Miss> {
        leg.receive(self.patience, &self.gateway.workers).await
    }

    /// The response begins with what `leg` has, so every later leg must have the same.
    pub async fn settle_on(&mut self, upstream: &Upstream, about: About) {
        self.pin.begin(about);
        if let Some(witness) = self.trouble.witness().filter(|_| upstream.reads_source()) {
            Box::pin(report_if_contradicted(&self.gateway, witness, &self.places.chunk)).await;
        }
        self.note_progress();
    }

    /// A planned copy is whole, so a large on-demand object must earn it by being read whole, or by as
    /// many bytes in parts. A part counts as such a read with the chance that its size gives it.
    pub fn count_access(&self, mut bytes_sent: u64, size_bytes: u64) {
        if self.places.kind == Kind::OnDemand && size_bytes > PAGE_BYTES {
            if rand::random_range(0..size_bytes) >= bytes_sent {
                return;
            }
            bytes_sent = size_bytes;
        }
        self.gateway.router.count_access_with_cost(&self.places.chunk, cost::of_bytes(bytes_sent));
    }

    /// Gives the read a new budget.
    pub fn note_progress(&mut self) {
        (self.trouble, self.progressed) = (Trouble::default(), true);
    }

    /// Fails if the miss is the read's answer.
    pub fn note_miss(&mut self, upstream: &Upstream, miss: Miss) -> Result<(), Unserved> {
        let miss = match miss {
            Miss::NoSuchFile(etag) if !self.pin.allows_etag(etag.as_ref()) => Miss::OtherContent,
            Miss::NoSuchFile(_) => return Err(Unserved::NoSuchFile),
            miss => miss,
        };
        // A chunk of the catalog exists whatever the source says.
        if self.places.kind == Kind::OnDemand && self.trouble.settles_absence(upstream, &miss) {
            return Err(Unserved::NoSuchObject);
        }
        let news = match (upstream, &miss) {
            (_, Miss::SourceTrouble(_)) => self.gateway.suspects.add("the source"),
            (Upstream::Worker(worker, _), miss) if miss.is_workers_fault() => {
                self.gateway.suspects.add(&worker.address)
            }
            _ => false,
        };
        if news {
            warn!(chunk = self.places.chunk, "{upstream} {miss}");
        } else {
            debug!(chunk = self.places.chunk, "{upstream} {miss}");
        }
        self.gateway.retries.inc();
        self.patience.note(&miss);
        self.trouble.note(upstream, &miss);
        Ok(())
    }

    /// Asks `upstream`, and if that is a replica and is late, the next one too.
    async fn try_at(&mut self, upstream: Upstream, read: &Read) -> Result<Option<Leg>, Unserved> {
        let (began, cost) = (Instant::now(), self.places.cost);
        let is_for_a_copy = matches!(upstream, Upstream::Worker(_, Ask::Held));
        let mut first = self.send(upstream, read);
        let leg = match self.gateway.hedges.delay(cost).filter(|_| self.places.has_replica_left()) {
            None => self.accept(first.await)?,
            Some(delay) => match timeout(delay, &mut first).await {
                Ok(answer) => self.accept(answer)?,
                Err(_) => Box::pin(self.hedge(first, read)).await?,
            },
        };
        if is_for_a_copy && leg.is_some() {
            self.gateway.hedges.observe(cost, began.elapsed());
        }
        Ok(leg)
    }

    async fn hedge(&mut self, late: Sent, read: &Read) -> Result<Option<Leg>, Unserved> {
        let next = self.gateway.hedges.spend().then(|| self.places.next(&self.gateway));
        let Some(next) = next.flatten().filter(|next| self.trouble.allows(next)) else {
            return self.accept(late.await);
        };
        self.gateway.hedged.inc();
        let (answer, other) = select(late, self.send(next, read)).await.factor_first();
        let Some(leg) = self.accept(answer)? else { return self.accept(other.await) };
        // Were it dropped, the scheduler would never hear how slow its worker is, or that it hangs.
        tokio::spawn(other);
        Ok(Some(leg))
    }

    fn send(&mut self, upstream: Upstream, read: &Read) -> Sent {
        let attempt = self.places.attempt(&self.gateway, &upstream);
        let request = Request {
            gateway: Arc::clone(&self.gateway),
            chunk: self.places.chunk.clone(),
            read: read.clone(),
            pin: self.pin.clone(),
            patience: self.patience,
            has_witness: self.trouble.witness().is_some(),
        };
        request.send(upstream, attempt).boxed()
    }

    fn accept(&mut self, answer: Answer) -> Result<Option<Leg>, Unserved> {
        match answer {
            Ok(leg) => Ok(Some(leg)),
            Err((upstream, miss)) => self.note_miss(&upstream, miss).map(|()| None),
        }
    }

    async fn next_round(&mut self, read: &Read) -> Result<(), Unserved> {
        if !std::mem::take(&mut self.progressed) {
            if self.places.kind == Kind::OnDemand && self.has_the_only_word() {
                return Err(Unserved::NoSuchObject);
            } else if self.trouble.is_hopeless(self.gateway.retry_for) {
                return Err(self.unserved());
            }
            sleep(PAUSE_BETWEEN_ROUNDS).await;
        }
        self.patience.next_round();
        let (places, expected) = Places::of(&self.gateway, read).await?;
        self.places = places;
        self.pin.expect(expected);
        Ok(())
    }

    /// Whether the worker that found no object is the only place that there is.
    fn has_the_only_word(&self) -> bool {
        let location = self.gateway.router.peek(&self.places.chunk);
        self.trouble.has_only_possible_witness()
            && location.is_ok_and(|location| !location.has_absent_workers())
    }

    fn unserved(&self) -> Unserved {
        match (self.places.kind, self.trouble.reason()) {
            (Kind::Unrouted, None) => Unserved::NoRoute,
            (Kind::Unrouted, Some(reason)) => {
                Unserved::Unavailable(format!("there is no current route table, and {reason}"))
            }
            (_, reason) => Unserved::Unavailable(reason.unwrap_or("no worker is connected").into()),
        }
    }
}

/// Another place has found `object` in the source, where the worker at `address` found none. It is
/// asked once more, since the object may have been written in between.
async fn report_if_contradicted(gateway: &Gateway, address: &str, object: &str) {
    let again = Read { path: object.to_owned(), head: true, ..Read::default() };
    let answer = timeout(gateway.worker_timeout, gateway.workers.open(address, object, &again));
    if !matches!(answer.await, Ok(Err(Miss::NoSuchObject))) {
        return;
    }
    if gateway.suspects.add(address) {
        warn!(object, "the worker at {address} finds no such object in the source, and others do");
    }
    let Ok(location) = gateway.router.peek(object) else { return };
    let mut workers = location.replicas().chain(location.read_through());
    if let Some(worker) = workers.find(|worker| worker.address == address) {
        gateway.router.report_contradicted(object, worker);
    }
}
