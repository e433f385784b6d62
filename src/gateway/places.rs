//! The places that one round of a read tries, in order: replicas, fallbacks, then the source.
//!
//! The fallbacks of an on-demand object are its likely spares, then the workers to read it through.

use std::{collections::VecDeque, iter, time::Duration};

use tokio::time::timeout;
use tracing::debug;

use super::{
    Gateway, Unserved, cost,
    pin::Expected,
    upstream::{Ask, Upstream},
};
use crate::{
    api::Endpoint,
    client::{Attempt, Location, Router},
    reads::Read,
    source::{enclosing_folders, is_folder},
};

const FALLBACKS: usize = 3;
/// How long the first read of another cluster's prefix waits for that cluster's table.
const FIRST_TABLE: Duration = Duration::from_secs(1);

pub struct Places {
    /// The chunk that the path names or lies in.
    pub chunk: String,
    pub kind: Kind,
    /// What the read is expected to cost.
    pub cost: Option<f64>,
    /// The router's choice among the replicas, until the first is asked.
    choice: Option<Location>,
    queue: VecDeque<Upstream>,
    /// Most reads never have to rank the fallbacks.
    has_fallbacks_to_rank: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    InCatalog,
    OnDemand,
    /// The table lacks it, and the scheduler hasn't said that the catalog does.
    Unrouted,
}

impl Places {
    /// Begins a round, and also returns what the route says of the chunk. It counts no access.
    pub async fn of(gateway: &Gateway, read: &Read) -> Result<(Self, Option<Expected>), Unserved> {
        if let Some(routed) = Self::by_route(gateway, read) {
            return Ok(routed);
        }
        let unrouted = Box::pin(Self::without_route(gateway, &read.path)).await;
        // A table may have come while the scheduler was being asked.
        match Self::by_route(gateway, read) {
            Some(routed) => Ok(routed),
            None => Ok((unrouted?, None)),
        }
    }

    pub fn by_route(gateway: &Gateway, read: &Read) -> Option<(Self, Option<Expected>)> {
        let (chunk, location) = find(&gateway.router, &read.path)?;
        let expected = expected(chunk, &location);
        let cost = cost::expected(read, expected.as_ref());
        let location = gateway.router.order(location, cost);
        let places = Self {
            chunk: chunk.to_owned(),
            kind: if location.is_on_demand() { Kind::OnDemand } else { Kind::InCatalog },
            cost,
            queue: location.replicas().map(held).map(upstream).collect(),
            choice: Some(location),
            has_fallbacks_to_rank: true,
        };
        Some((places, expected))
    }

    async fn without_route(gateway: &Gateway, path: &str) -> Result<Self, Unserved> {
        if gateway.router.is_ready() {
            let _ = timeout(FIRST_TABLE, gateway.router.ready_for(path)).await;
        }
        let owner = gateway.router.owner(path);
        let owner = owner.map_err(|status| Unserved::Unavailable(status.message().to_owned()))?;
        let ids: Vec<_> = candidates(path).collect();
        let lacks_current_table = match gateway.router.confirm_absent(&ids).await {
            Ok(true) => return Err(Unserved::NotInCatalog),
            Ok(false) => true,
            // A scheduler that is merely busy doesn't open all of the source to readers.
            Err(status) => {
                debug!(path, "cannot ask the scheduler: {}", status.message());
                !owner.is_connected()
            }
        };
        // A folder could be any part of the source, and its listing is held in memory.
        let source = gateway.source.iter().filter(|_| lacks_current_table && !is_folder(path));
        Ok(Self {
            chunk: path.to_owned(),
            kind: Kind::Unrouted,
            cost: None,
            choice: None,
            queue: source.cloned().map(Upstream::Source).collect(),
            has_fallbacks_to_rank: false,
        })
    }

    /// `None` at the end of the round.
    pub fn next(&mut self, gateway: &Gateway) -> Option<Upstream> {
        if self.queue.is_empty()
            && std::mem::take(&mut self.has_fallbacks_to_rank)
            && let Ok(location) = gateway.router.peek(&self.chunk)
        {
            if location.is_on_demand() {
                let probes = location.spares().map(|(worker, spare)| (worker, Ask::Probe(spare)));
                let readers = location.read_through().map(|worker| (worker, Ask::ReadThrough));
                self.enqueue(gateway, probes.take(FALLBACKS).chain(readers));
            } else {
                self.enqueue(gateway, location.fallbacks(FALLBACKS).map(held));
            }
            self.queue.extend(gateway.source.clone().map(Upstream::Source));
        }
        self.queue.pop_front()
    }

    pub fn has_replica_left(&self) -> bool {
        self.has_fallbacks_to_rank && !self.queue.is_empty()
    }

    /// Tells the router of a request that is being sent there.
    pub fn attempt(&mut self, gateway: &Gateway, upstream: &Upstream) -> Option<Attempt> {
        let (choice, router) = (self.choice.take(), &gateway.router);
        let Upstream::Worker(worker, _) = upstream else { return None };
        let location =
            choice.or_else(|| Some(router.peek(&self.chunk).ok()?.with_cost(self.cost)))?;
        let attempt = router.attempt(&location, worker);
        Some(if upstream.reads_source() { attempt.untimed() } else { attempt })
    }

    fn enqueue<'a>(
        &mut self,
        gateway: &Gateway,
        workers: impl Iterator<Item = (&'a Endpoint, Ask)>,
    ) {
        let mut asks: Vec<_> = workers.collect();
        gateway.suspects.put_last(&mut asks);
        self.queue.extend(asks.into_iter().map(upstream));
    }
}

/// The IDs of the chunks that `path` could name or lie in.
fn candidates(path: &str) -> impl Iterator<Item = &str> {
    iter::once(path).chain(enclosing_folders(path))
}

fn find<'a>(router: &Router, path: &'a str) -> Option<(&'a str, Location)> {
    let peek = |id| Some((id, router.peek(id).ok()?));
    let listed = candidates(path).filter_map(peek).find(|(_, at)| !at.is_on_demand());
    // An on-demand object is one file: a folder could be any part of the source.
    listed.or_else(|| peek(path).filter(|_| !is_folder(path)))
}

fn expected(chunk: &str, location: &Location) -> Option<Expected> {
    let content = location.content()?;
    Some(Expected {
        is_folder: is_folder(chunk),
        is_on_demand: location.is_on_demand(),
        size_bytes: content.size,
        digest: content.digest,
        version: content.version.to_owned(),
    })
}

fn held(worker: &Endpoint) -> (&Endpoint, Ask) {
    (worker, Ask::Held)
}

fn upstream((worker, ask): (&Endpoint, Ask)) -> Upstream {
    Upstream::Worker(worker.clone(), ask)
}
