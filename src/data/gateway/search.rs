//! One read's search for a place that serves the start of it, round after round.

use std::{sync::Arc, time::Duration};

use futures::{
    FutureExt,
    future::{BoxFuture, select},
};
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use super::{
    Gateway, Port, Unserved, cost,
    goal::Goal,
    leg::Leg,
    patience::Patience,
    places::{Kind, Places},
    request::{Outcome, Request},
    route::Route,
    trouble::Trouble,
    upstream::{Ask, Miss, Upstream},
};
use crate::{
    api::{
        Endpoint,
        stripe::{STRIPE_BYTES, Stripe},
    },
    data::reads::{About, Declined, Read},
    source,
};

const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(200);
/// A read that waits for a confirmation is hedged no sooner, since that costs the source a request.
const CONFIRMED_HEDGE_DELAY: Duration = Duration::from_millis(250);

type Sent = BoxFuture<'static, Outcome>;

pub struct Search {
    gateway: Arc<Gateway>,
    pub goal: Goal,
    places: Places,
    patience: Patience,
    trouble: Trouble,
    /// Whether a byte has come in this round, so that every place deserves another try.
    progressed: bool,
}

impl Search {
    pub fn new(gateway: Arc<Gateway>, route: Route, goal: Goal, read: &Read) -> Self {
        let (places, patience) =
            (Places::new(&gateway, route, &goal, read), Patience::new(gateway.worker_timeout));
        Self { gateway, goal, places, patience, trouble: Trouble::default(), progressed: false }
    }

    pub fn is_striped(&self) -> bool {
        self.places.stripe.is_some()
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
                if let Some(witness) = self.trouble.witness().filter(|_| leg.is_miss()) {
                    Box::pin(report_if_contradicted(&self.gateway, witness, &self.places.chunk))
                        .await;
                }
                self.note_progress();
                return Ok(leg);
            }
        }
    }

    /// The worker that a read would have to download it, if no other is likely to have it.
    pub fn first_to_read_through(mut self) -> Option<Endpoint> {
        match self.places.next(&self.gateway)? {
            Upstream::Worker(worker, Ask::ReadThrough | Ask::ProbeOrReadThrough(_)) => Some(worker),
            _ => None,
        }
    }

    /// Waits for the next piece of `leg`, unless that crawls and another replica can take over.
    pub async fn receive(&self, leg: &mut Leg) -> Result<(), Miss> {
        let (pace, may_move) =
            (&self.gateway.pace, self.places.has_replica_left() && leg.about().has_validator());
        let was_open = leg.is_open();
        if may_move && was_open && pace.is_crawling(leg.pace()) {
            return Err(Miss::Crawled);
        }
        leg.receive(self.patience, &self.gateway.workers).await?;
        if was_open && !leg.is_open() && !leg.is_miss() {
            pace.observe(leg.pace());
        }
        Ok(())
    }

    /// Counts a read of so many bytes from `start` on. A planned copy is whole, so an on-demand object
    /// or a stripe must earn its first by being read whole, or by as many bytes in parts. A part counts
    /// as such a read with the chance that its cost gives it.
    pub fn count_access(&self, about: &About, start: u64, bytes_sent: u64) {
        let Places { chunk, kind, stripe, has_replicas, .. } = &self.places;
        let stripe =
            stripe.filter(|_| about.size_bytes() > STRIPE_BYTES).map(|_| Stripe::at(chunk, start));
        let span = stripe.map_or(0..about.size_bytes(), |stripe| stripe.span(about.size_bytes()));
        let (mut cost, whole) = (cost::of_bytes(bytes_sent), cost::of_bytes(span.end - span.start));
        if *kind == Kind::OnDemand && (!has_replicas || span.end - span.start > STRIPE_BYTES) {
            if cost < whole && !rand::random_bool(cost / whole) {
                return;
            }
            cost = whole;
        }
        match stripe {
            Some(stripe) => self.gateway.router.count_access_with_cost(&stripe.to_string(), cost),
            None => self.gateway.router.count_access_with_cost(chunk, cost),
        }
    }

    /// Gives the read a new budget.
    pub fn note_progress(&mut self) {
        (self.trouble, self.progressed) = (Trouble::default(), true);
    }

    /// Fails if the miss is the read's answer.
    pub fn note_miss(&mut self, upstream: &Upstream, miss: Miss) -> Result<(), Unserved> {
        let miss = self.unless_final(upstream, miss)?;
        let news = match (upstream, &miss) {
            (_, Miss::SourceTrouble(_)) => self.gateway.suspects.add("the source"),
            (_, Miss::Source(error)) if error.may_pass() => self.gateway.suspects.add("the source"),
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
        self.trouble.note(self.goal.port, upstream, &miss);
        Ok(())
    }

    fn unless_final(&self, upstream: &Upstream, miss: Miss) -> Result<Miss, Unserved> {
        let Self { gateway, goal, trouble, .. } = self;
        // One place's word will do if that is the very bucket that the gateway reads.
        let is_own_bucket =
            |tag| gateway.source_tag.is_some_and(|own| own.is_bucket() && Some(own) == tag);
        match miss {
            Miss::NoSuchFile(folder) if !goal.allows_folder(&folder) => Ok(Miss::OtherContent),
            Miss::NoSuchFile(_) => Err(Unserved::NoSuchFile),
            // A chunk of the catalog exists whatever the source says.
            miss if !goal.is_by_key => Ok(miss),
            Miss::Outdated(now) => Err(Unserved::Changed(Some(now))),
            Miss::Doubted => Err(Unserved::Changed(None)),
            miss if goal.pinned.is_some() && miss.is_absence() => Err(Unserved::Changed(None)),
            Miss::Source(source::Error::Changed(_)) => Err(Unserved::Changed(None)),
            miss if miss.is_change() && upstream.reads_source() && goal.pinned.is_some() => {
                Err(Unserved::Changed(None))
            }
            Miss::Declined(Declined::Absent(tag)) if is_own_bucket(tag) => {
                Err(Unserved::NoSuchObject)
            }
            miss if trouble.settles_absence(&miss) => Err(Unserved::NoSuchObject),
            Miss::Source(error) if goal.port == Port::S3 => Err(Unserved::Source(error)),
            miss => Ok(miss),
        }
    }

    /// Asks `upstream`, and if that is a replica and is late, the next one too.
    async fn try_at(&mut self, upstream: Upstream, read: &Read) -> Result<Option<Leg>, Unserved> {
        let (began, cost, is_confirmed) =
            (Instant::now(), self.places.cost, self.goal.may_wait_for_source());
        let is_for_a_copy = matches!(upstream, Upstream::Worker(_, Ask::Held));
        let delay =
            self.places.has_replica_left().then(|| self.gateway.hedges(is_confirmed).delay(cost));
        let mut first = self.send(upstream, read);
        let leg = match delay.flatten() {
            None => self.accept(first.await)?,
            Some(delay) => {
                let delay = if is_confirmed { delay.max(CONFIRMED_HEDGE_DELAY) } else { delay };
                match timeout(delay, &mut first).await {
                    Ok(outcome) => self.accept(outcome)?,
                    Err(_) => Box::pin(self.hedge(first, read)).await?,
                }
            }
        };
        if is_for_a_copy && leg.is_some() {
            self.gateway.hedges(is_confirmed).observe(cost, began.elapsed());
        }
        Ok(leg)
    }

    async fn hedge(&mut self, late: Sent, read: &Read) -> Result<Option<Leg>, Unserved> {
        let may_hedge = self.gateway.hedges(self.goal.may_wait_for_source()).spend();
        let next = may_hedge.then(|| self.places.next(&self.gateway));
        let Some(next) = next.flatten().filter(|next| self.trouble.allows(next)) else {
            return self.accept(late.await);
        };
        self.gateway.hedged.inc();
        let (outcome, other) = select(late, self.send(next, read)).await.factor_first();
        let Some(leg) = self.accept(outcome)? else { return self.accept(other.await) };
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
            goal: self.goal.clone(),
            patience: self.patience,
            is_one_stripe: self.is_striped(),
        };
        request.send(upstream, attempt).boxed()
    }

    fn accept(&mut self, outcome: Outcome) -> Result<Option<Leg>, Unserved> {
        match outcome {
            Ok(leg) => Ok(Some(leg)),
            Err((upstream, miss)) => self.note_miss(&upstream, miss).map(|()| None),
        }
    }

    async fn next_round(&mut self, read: &Read) -> Result<(), Unserved> {
        if !std::mem::take(&mut self.progressed) {
            if self.places.kind == Kind::OnDemand && self.is_sole_witness() {
                return Err(Unserved::NoSuchObject);
            } else if self.goal.port == Port::S3 || self.trouble.is_hopeless(self.gateway.retry_for)
            {
                return Err(self.unserved());
            }
            sleep(PAUSE_BETWEEN_ROUNDS).await;
        }
        self.patience.next_round();
        let route = Route::of(&self.gateway, self.goal.port, &read.path).await?;
        if self.goal.pinned.is_none() {
            let is_unversioned = self.goal.is_unversioned;
            self.goal =
                Goal { is_unversioned, ..Goal::new(&self.gateway, self.goal.port, read, &route) };
        }
        self.places = Places::new(&self.gateway, route, &self.goal, read);
        Ok(())
    }

    /// Whether the worker that found no object is the only place that there is.
    fn is_sole_witness(&self) -> bool {
        let location = self.places.locate(&self.gateway);
        self.trouble.has_only_possible_witness()
            && location.is_some_and(|it| !it.has_absent_workers())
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

/// Another place has found `object` in the source, where `worker` found none. It is asked once more,
/// since the object may have been written in between.
async fn report_if_contradicted(gateway: &Gateway, worker: &Endpoint, object: &str) {
    let again = Read { path: object.to_owned(), head: true, ..Read::default() };
    let answer =
        timeout(gateway.worker_timeout, gateway.workers.open(worker, object, &again)).await;
    if !matches!(answer, Ok(Err(miss)) if miss.is_absence()) {
        return;
    }
    if gateway.suspects.add(&worker.address) {
        warn!(
            object,
            "the worker at {} finds no such object in the source, and others do", worker.address
        );
    }
    gateway.router.report_contradicted(object, worker);
}
