//! What the scheduler knows of one worker, and of its stream.

use std::{collections::BTreeMap, ops::RangeInclusive, sync::Arc};

use prost::Message;

use super::health::Health;
use crate::{
    api::{
        Endpoint, Hello,
        id::{BadField, check_id},
    },
    routing::table::WorkerIx,
    scheduler::core::policy::{Rejection, Time},
};

/// Wide enough for a weight in bytes, and narrow enough for every score to be finite.
const WEIGHTS: RangeInclusive<f64> = 1e-9..=1e15;
const MAX_LABEL_BYTES: usize = 256;

/// One `Subscribe` stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Session {
    pub(super) worker: WorkerIx,
    pub(super) serial: u64,
}

impl Session {
    pub fn worker(self) -> WorkerIx {
        self.worker
    }
}

#[derive(Clone, Default)]
pub struct Worker {
    pub hello: Arc<Hello>,
    pub(super) link: Link,
    /// The worker has completed an inventory once, and so is in the stored registry.
    pub registered: bool,
    /// The worker is known only from the registry, and has not listed its copies yet.
    pub unseen: bool,
    pub drained: bool,
    /// The worker restarted while drained, so it may be a new one under an old ID.
    pub is_back_drained: bool,
    /// Until this time, routers that haven't heard of the drain may still send read-throughs.
    pub draining_until: Option<Time>,
    /// When it last stopped serving.
    pub(super) absent_since: Time,
    /// The worker announced a leave before it last stopped serving.
    pub(super) has_left: bool,
    pub utilization: f64,
    pub health: Health,
    pub marks: Marks,
    /// Each complaint, with the epochs left until it expires.
    pub complaints: BTreeMap<Complaint, u8>,
}

/// A problem with a worker that operators are warned of, and that placement ignores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Complaint {
    /// The worker reported an object missing from the source, and it was then found there.
    Contradicted,
    /// A gateway with no source has passed on an unconfirmed answer of the worker's.
    Unconfirmed,
}

/// How far a worker has caught up with removals, in generations. This is a stored format.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Marks {
    /// The worker has no copy that this generation, or an earlier one, made outdated.
    #[prost(uint64, tag = "1")]
    pub cleared: u64,
    /// The worker has acknowledged the purges up to this generation.
    #[prost(uint64, tag = "2")]
    pub purged: u64,
}

#[derive(Clone, Default)]
pub(super) enum Link {
    #[default]
    Closed,
    /// The inventory is arriving. `hello` takes effect once it is complete.
    Listing {
        session: Session,
        hello: Arc<Hello>,
        progress_at: Time,
        complete: bool,
    },
    Serving {
        session: Session,
        leave: Option<Leave>,
    },
}

/// A stop that the worker has announced.
#[derive(Clone, Copy)]
pub struct Leave {
    pub permanent: bool,
    /// The worker's chunks are safe elsewhere, and it is out of the routes.
    pub departing: bool,
}

impl Worker {
    pub fn id(&self) -> &str {
        &self.hello.worker_id
    }

    pub fn session(&self) -> Option<Session> {
        match self.link {
            Link::Closed => None,
            Link::Listing { session, .. } | Link::Serving { session, .. } => Some(session),
        }
    }

    pub fn serving_session(&self) -> Option<Session> {
        self.session().filter(|_| self.is_serving())
    }

    pub fn leave(&self) -> Option<Leave> {
        if let Link::Serving { leave, .. } = self.link { leave } else { None }
    }

    /// Whether more inventory pages are expected.
    pub fn is_listing(&self) -> bool {
        matches!(self.link, Link::Listing { complete: false, .. })
    }

    pub fn require_listing(&self) -> Result<(), Rejection> {
        let too_late = Rejection::OutOfOrder("inventory came after its last page");
        self.is_listing().then_some(()).ok_or(too_late)
    }

    /// Whether the inventory is complete, and the worker not yet admitted.
    pub fn has_listed(&self) -> bool {
        matches!(self.link, Link::Listing { complete: true, .. })
    }

    #[inline]
    pub fn is_serving(&self) -> bool {
        matches!(self.link, Link::Serving { .. })
    }

    #[inline]
    pub fn is_staying(&self) -> bool {
        matches!(self.link, Link::Serving { leave: None, .. })
    }

    pub fn endpoint(&self) -> Endpoint {
        let Hello { worker_id, address, zone, identity, .. } = &*self.hello;
        let [worker_id, address, zone, identity] =
            [worker_id, address, zone, identity].map(String::clone);
        Endpoint { worker_id, address, zone, identity }
    }

    /// Whether the worker's held copies are replicas.
    #[inline]
    pub fn is_routable(&self) -> bool {
        self.is_serving() && !self.leave().is_some_and(|leave| leave.departing)
    }

    pub fn is_away(&self) -> bool {
        self.registered && !self.is_serving()
    }
}

pub(super) fn check_hello(hello: &Hello, max_labels: usize) -> Result<(), Rejection> {
    check_id("worker_id", &hello.worker_id)?;
    for (field, text) in
        [("address", &hello.address), ("zone", &hello.zone), ("identity", &hello.identity)]
    {
        if !text.is_empty() {
            check_id(field, text)?;
        }
    }
    if let Some(weight) = hello.weight.filter(|weight| !WEIGHTS.contains(weight)) {
        let (least, most) = WEIGHTS.into_inner();
        let problem = format!("must be from {least:e} to {most:e}, and is {weight:?}");
        return Err(BadField::new("weight", problem).into());
    }
    if hello.labels.len() > max_labels {
        return Err(Rejection::Limit { what: "labels", setting: "max_labels", limit: max_labels });
    }
    if hello.labels.iter().any(|(key, value)| key.len().max(value.len()) > MAX_LABEL_BYTES) {
        let problem = format!("has a key or a value of over {MAX_LABEL_BYTES} bytes");
        return Err(BadField::new("labels", problem).into());
    }
    Ok(())
}
