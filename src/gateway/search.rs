//! One read's search for a place that serves it, round after round.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::{
    Gateway, Unserved, direct,
    patience::Patience,
    pin::Pin,
    places::{Kind, Places},
    trouble::Trouble,
    upstream::{Ask, Miss, Opened, Upstream},
};
use crate::reads::{About, Read};

const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(200);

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

/// A place that has begun to answer.
pub struct Leg {
    pub upstream: Upstream,
    pub opened: Opened,
}

impl Search {
    pub async fn start(gateway: Arc<Gateway>, path: &str) -> Result<Self, Unserved> {
        let (places, expected) = Places::of(&gateway, path).await?;
        let mut pin = Pin::default();
        pin.expect(expected);
        let (patience, trouble) = (Patience::new(gateway.worker_timeout), Trouble::default());
        Ok(Self { gateway, path: path.into(), places, pin, patience, trouble, progressed: false })
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    /// Goes on until some place begins to answer `read` with the right content.
    pub async fn open(&mut self, read: &Read) -> Result<Leg, Unserved> {
        loop {
            let Some(upstream) = self.places.next(&self.gateway) else {
                Box::pin(self.next_round()).await?;
                continue;
            };
            if self.trouble.allows(&upstream) {
                match self.attempt(upstream, read).await {
                    (upstream, Ok(opened)) => return Ok(Leg { upstream, opened }),
                    (upstream, Err(miss)) => self.note_miss(&upstream, miss)?,
                }
            }
        }
    }

    /// The next bytes of `wanted`: at least one, if there is one.
    pub async fn next_piece(&mut self, leg: &mut Leg, wanted: &Range<u64>) -> Result<Bytes, Miss> {
        let is_alive = |address| self.gateway.workers.is_alive(address);
        let mut piece = Bytes::new();
        while piece.is_empty() && !wanted.is_empty() {
            piece = self.patience.wait(&leg.upstream, leg.opened.next_of(wanted), is_alive).await?;
        }
        Ok(piece)
    }

    /// The response begins with what `leg` has, so every later leg must have the same.
    pub async fn settle_on(&mut self, upstream: &Upstream, about: About, is_access: bool) {
        self.pin.begin(about);
        if is_access {
            self.gateway.router.count_access(&self.places.chunk);
        }
        if let Some(witness) = self.trouble.witness().filter(|_| upstream.reads_source()) {
            Box::pin(report_if_contradicted(&self.gateway, witness, &self.places.chunk)).await;
        }
        self.note_progress();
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
            (Upstream::Worker(address, _), miss) if miss.is_workers_fault() => {
                self.gateway.suspects.add(address)
            }
            _ => false,
        };
        if news {
            warn!(chunk = self.places.chunk, "{upstream} {miss}");
        } else {
            debug!(chunk = self.places.chunk, "{upstream} {miss}");
        }
        self.gateway.retries.inc();
        self.trouble.note(upstream, &miss);
        Ok(())
    }

    async fn attempt(
        &mut self,
        upstream: Upstream,
        read: &Read,
    ) -> (Upstream, Result<Opened, Miss>) {
        if let Upstream::Worker(address, Ask::ReadThrough) = &upstream {
            // Only the source contradicts a witness. A spare may be of an object that was deleted.
            if self.trouble.witness().is_some() {
                let held = Upstream::Worker(address.clone(), Ask::Held);
                match self.ask(&held, read).await {
                    Err(Miss::NotHeld) => {}
                    outcome => return (held, outcome),
                }
            }
            // A condition that fails starts no download.
            if !read.head && read.conditions.may_refuse() {
                let head = Read { head: true, range: None, ..read.clone() };
                match self.ask(&upstream, &head).await {
                    Ok(opened) if read.refusal(&opened.about).is_none() => {}
                    outcome => return (upstream, outcome),
                }
            }
        }
        let outcome = self.ask(&upstream, read).await;
        (upstream, outcome)
    }

    async fn ask(&mut self, upstream: &Upstream, read: &Read) -> Result<Opened, Miss> {
        let Self { gateway, places, pin, patience, .. } = self;
        let step = send(gateway, upstream, &places.chunk, read, pin);
        let opened = patience.wait(upstream, step, |at| gateway.workers.is_alive(at)).await?;
        let opened = Opened { about: pin.admit(opened.about)?, ..opened };
        Ok(if upstream.reads_source() { pin.check_bytes(opened) } else { opened })
    }

    async fn next_round(&mut self) -> Result<(), Unserved> {
        if !std::mem::take(&mut self.progressed) {
            if self.places.kind == Kind::OnDemand && self.has_the_only_word() {
                return Err(Unserved::NoSuchObject);
            } else if self.trouble.is_hopeless(self.gateway.retry_for) {
                return Err(self.unserved());
            }
            sleep(PAUSE_BETWEEN_ROUNDS).await;
        }
        self.patience.next_round();
        let (places, expected) = Places::of(&self.gateway, &self.path).await?;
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

async fn send(
    gateway: &Gateway,
    upstream: &Upstream,
    chunk: &str,
    read: &Read,
    pin: &Pin,
) -> Result<Opened, Miss> {
    match upstream {
        Upstream::Worker(address, ask) => {
            // A copy of another version may still have the right digest.
            let reads_through = upstream.reads_source();
            let version = if reads_through { pin.version() } else { "" }.to_owned();
            let read = Read { only_if_cached: !reads_through, version, ..read.clone() };
            let opened = gateway.workers.open(address, chunk, &read).await;
            if let (Ask::Probe(spare), Ok(_) | Err(Miss::NotHeld)) = (ask, &opened) {
                gateway.router.report_probe(*spare, opened.is_ok());
            }
            opened
        }
        Upstream::Source(source) => {
            gateway.source_reads.inc();
            Box::pin(direct::open(source, chunk, read, pin)).await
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
        gateway.router.report_contradicted(&worker.worker_id);
    }
}
