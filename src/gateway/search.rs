//! The order in which one read tries places: replicas, fallbacks, the source, and over again.
//!
//! The fallbacks of an on-demand object are its likely spares, then the workers to read it through.

use std::{collections::VecDeque, iter, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use super::{
    Gateway, Unserved,
    upstream::{Ask, Miss, Opened, Upstream, open_source},
};
use crate::{
    client::Location,
    proto::Endpoint,
    reads::Read,
    source::{enclosing_folders, is_folder},
};

const FALLBACKS: usize = 3;
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(200);
/// The least patience with a worker that waits for the source. Asking the next costs a download.
const READ_THROUGH_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than a bucket's client takes to give up by itself.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(90);

pub struct Search {
    gateway: Arc<Gateway>,
    chunk: String,
    on_demand: bool,
    queue: VecDeque<Upstream>,
    /// Whether this round has come to the fallbacks, which most reads never have to rank.
    past_replicas: bool,
    /// It doubles after a silence, so that a fleet that is merely slow still serves.
    worker_timeout: Duration,
    met_silence: bool,
    /// Since when no byte has come, and the most telling failure of that time.
    trouble: Option<(Instant, String)>,
}

impl Search {
    /// Finds the chunk that `path` names or lies in, and counts one access.
    pub fn start(gateway: Arc<Gateway>, path: &str) -> Result<Self, Unserved> {
        let in_catalog = |id: &&str| gateway.router.peek(id).is_ok_and(|at| !at.is_on_demand());
        let listed = iter::once(path).chain(enclosing_folders(path)).find(in_catalog);
        // An on-demand object is one file: a folder could be any part of the source.
        let chunk = listed.or((!is_folder(path)).then_some(path)).ok_or(Unserved::NotInCatalog)?;
        let location = gateway.router.locate(chunk).map_err(|_| Unserved::NotInCatalog)?;
        let mut search = Self {
            worker_timeout: gateway.options.worker_timeout,
            gateway,
            chunk: chunk.to_owned(),
            on_demand: location.is_on_demand(),
            queue: VecDeque::new(),
            past_replicas: false,
            met_silence: false,
            trouble: None,
        };
        search.enqueue(location.replicas().map(held));
        Ok(search)
    }

    /// Goes on until some place begins to answer `read`.
    pub async fn open(&mut self, read: &Read) -> Result<(Upstream, Opened), Unserved> {
        loop {
            let upstream = self.next().await?;
            match self.in_time(&upstream, self.attempt(&upstream, read)).await {
                Ok(opened) => return Ok((upstream, opened)),
                Err(Miss::NoSuchFile) => return Err(Unserved::NoSuchFile),
                Err(Miss::NoSuchObject) => return Err(Unserved::NoSuchObject),
                Err(Miss::NotHeld) if self.on_demand && matches!(upstream, Upstream::Source(_)) => {
                    return Err(Unserved::NoSuchObject);
                }
                Err(miss) => self.note_miss(&upstream, &miss),
            }
        }
    }

    /// Gives `upstream` as long as it deserves for one step.
    pub async fn in_time<T>(
        &self,
        upstream: &Upstream,
        step: impl Future<Output = Result<T, Miss>>,
    ) -> Result<T, Miss> {
        let limit = match upstream {
            Upstream::Worker(_, Ask::ReadThrough) => self.worker_timeout.max(READ_THROUGH_TIMEOUT),
            Upstream::Worker(..) => self.worker_timeout,
            Upstream::Source(_) => SOURCE_TIMEOUT,
        };
        timeout(limit, step).await.unwrap_or(Err(Miss::Silent(limit)))
    }

    pub fn note_progress(&mut self) {
        self.trouble = None;
    }

    pub fn note_miss(&mut self, upstream: &Upstream, miss: &Miss) {
        let failure = format!("{upstream} {miss}");
        let news = match (upstream, miss) {
            (_, Miss::NotHeld) => false,
            (Upstream::Worker(address, _), _) => self.gateway.suspects.add(address),
            (Upstream::Source(_), _) => self.gateway.suspects.add("the source"),
        };
        if news {
            warn!(chunk = self.chunk, "{failure}");
        } else {
            debug!(chunk = self.chunk, "{failure}");
        }
        self.gateway.retries.inc();
        self.met_silence |= matches!(miss, Miss::Silent(_));
        let (_, telling) = self.trouble.get_or_insert_with(|| (Instant::now(), failure.clone()));
        if !matches!(miss, Miss::NotHeld) {
            *telling = failure;
        }
    }

    async fn attempt(&self, upstream: &Upstream, read: &Read) -> Result<Opened, Miss> {
        match upstream {
            Upstream::Worker(address, ask) => {
                let read =
                    Read { only_if_cached: !matches!(ask, Ask::ReadThrough), ..read.clone() };
                let opened = self.gateway.options.workers.open(address, &self.chunk, &read).await;
                if let (Ask::Probe(spare), Ok(_) | Err(Miss::NotHeld)) = (ask, &opened) {
                    self.gateway.router.report_probe(*spare, opened.is_ok());
                }
                opened
            }
            Upstream::Source(source) => {
                self.gateway.source_reads.inc();
                open_source(source, &self.chunk, read).await
            }
        }
    }

    async fn next(&mut self) -> Result<Upstream, Unserved> {
        loop {
            if let Some(upstream) = self.queue.pop_front() {
                return Ok(upstream);
            }
            if self.past_replicas {
                self.end_round().await?;
            }
            let location = self.gateway.router.peek(&self.chunk);
            let location = location.map_err(|_| Unserved::NotInCatalog)?;
            self.past_replicas = !self.past_replicas;
            if self.past_replicas {
                self.enqueue_fallbacks(&location);
                self.queue.extend(self.gateway.options.source.clone().map(Upstream::Source));
            } else {
                self.enqueue(location.replicas().map(held));
            }
        }
    }

    async fn end_round(&mut self) -> Result<(), Unserved> {
        let nobody = || (Instant::now(), "no worker is connected".to_owned());
        let (since, failure) = self.trouble.get_or_insert_with(nobody);
        if since.elapsed() >= self.gateway.options.retry_for {
            return Err(Unserved::Unavailable(failure.clone()));
        }
        if std::mem::take(&mut self.met_silence) {
            self.worker_timeout = self.worker_timeout.saturating_mul(2);
        }
        sleep(PAUSE_BETWEEN_ROUNDS).await;
        Ok(())
    }

    fn enqueue_fallbacks(&mut self, location: &Location) {
        if !location.is_on_demand() {
            return self.enqueue(location.fallbacks(FALLBACKS).map(held));
        }
        let probes = location.spares().map(|(worker, spare)| (worker, Ask::Probe(spare)));
        let readers = location.read_through().map(|worker| (worker, Ask::ReadThrough));
        self.enqueue(probes.take(FALLBACKS).chain(readers));
    }

    fn enqueue<'a>(&mut self, workers: impl Iterator<Item = (&'a Endpoint, Ask)>) {
        let mut asks: Vec<_> = workers.map(|(worker, ask)| (worker.address.clone(), ask)).collect();
        self.gateway.suspects.put_last(&mut asks);
        self.queue.extend(asks.into_iter().map(|(address, ask)| Upstream::Worker(address, ask)));
    }
}

fn held(worker: &Endpoint) -> (&Endpoint, Ask) {
    (worker, Ask::Held)
}
