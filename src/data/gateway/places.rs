//! The places that one round of a read tries, in order: replicas, fallbacks, then the source.
//!
//! The fallbacks of an on-demand object are its likely spares, then the workers to read it through.
//! A large one has all of these for each of its stripes.

use std::collections::VecDeque;

use super::{
    Gateway, cost,
    goal::Goal,
    route::Route,
    upstream::{Ask, Upstream},
};
use crate::{
    api::{
        Endpoint,
        content::Content,
        stripe::{STRIPE_BYTES, Stripe},
    },
    client::{Attempt, Location},
    data::reads::Read,
    net::range::ByteRange,
    source::is_folder,
};

const FALLBACKS: usize = 3;

pub struct Places {
    /// The chunk that the path names or lies in.
    pub chunk: String,
    pub kind: Kind,
    /// Set if they are the places of one stripe, which is then all that a worker is asked for.
    pub stripe: Option<u64>,
    /// Whether the read is of what has planned copies.
    pub has_replicas: bool,
    /// What the read is expected to cost.
    pub cost: Option<f64>,
    /// The router's choice among the replicas, until the first is asked.
    choice: Option<Location>,
    queue: VecDeque<Upstream>,
    /// Most reads of a chunk never have to rank the fallbacks.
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
    /// Begins a round.
    pub fn new(gateway: &Gateway, route: Route, goal: &Goal, read: &Read) -> Self {
        let mut places = Self {
            chunk: String::new(),
            kind: Kind::Unrouted,
            stripe: None,
            has_replicas: false,
            cost: None,
            choice: None,
            queue: VecDeque::new(),
            has_fallbacks_to_rank: false,
        };
        let mut location = match route {
            Route::Found { chunk, location } => {
                places.chunk = chunk;
                location
            }
            Route::Unknown { may_read_source } => {
                places.chunk.clone_from(&read.path);
                places.queue.extend(
                    (may_read_source && gateway.resolver.is_some()).then_some(Upstream::Source),
                );
                return places;
            }
        };
        let is_file = !is_folder(&places.chunk);
        let imported = goal.imported_content().filter(|_| is_file);
        let size_bytes = imported.map(|it| it.size).or(goal.size_hint());
        if !location.is_on_demand() {
            (places.kind, places.has_replicas) = (Kind::InCatalog, true);
            if imported.is_some_and(|content| !goal.may_be(&content)) {
                places.queue.push_back(Upstream::Source);
                return places;
            }
        } else {
            (places.kind, places.has_replicas) =
                (Kind::OnDemand, has_current_copies(&location, goal, None));
        }
        if !places.has_replicas && location.is_striped() && goal.may_be_striped() {
            let first = read.range.map_or(0, |range| match (range, size_bytes) {
                (ByteRange::Span { first, .. }, _) => first,
                (tail, size_bytes) => tail.within(size_bytes.unwrap_or(0)).part.start,
            });
            let stripe = Stripe::at(&places.chunk, first);
            let is_large = stripe.number > 0 || size_bytes.is_some_and(|size| size > STRIPE_BYTES);
            let hot = is_large.then(|| gateway.router.peek(&stripe.to_string()).ok()).flatten();
            if let Some(hot) = hot.filter(|hot| has_current_copies(hot, goal, size_bytes)) {
                (location, places.has_replicas) = (hot, true);
            }
            // Only the first stripe's worker can be found again by a reader who doesn't know the size.
            places.stripe = Some(if matches!(read.range, Some(ByteRange::Tail(_))) {
                0
            } else {
                stripe.number
            });
        }
        places.cost = cost::expected(read, size_bytes, places.stripe.is_some());
        places.has_fallbacks_to_rank = true;
        if places.has_replicas {
            let location = gateway.router.order(location, places.cost);
            places.queue.extend(location.replicas().map(held).map(upstream));
            places.choice = Some(location);
        }
        places
    }

    /// `None` at the end of the round.
    pub fn next(&mut self, gateway: &Gateway) -> Option<Upstream> {
        if self.queue.is_empty()
            && std::mem::take(&mut self.has_fallbacks_to_rank)
            && let Some(location) = self.locate(gateway)
        {
            if location.is_on_demand() {
                let mut readers =
                    location.read_through().map(|it| (it, Ask::ReadThrough)).peekable();
                let first = readers.peek().map(|(worker, _)| *worker);
                // The first worker is asked for its spare by being asked to read through.
                let spares: Vec<_> = location.spares().take(FALLBACKS).collect();
                let own = spares
                    .iter()
                    .find(|(worker, _)| Some(*worker) == first)
                    .map(|(_, spare)| *spare);
                let probes = spares.into_iter().filter(|_| own.is_none());
                let probes = probes.map(|(worker, spare)| (worker, Ask::Probe(spare)));
                let first = readers
                    .next()
                    .map(|(worker, ask)| (worker, own.map_or(ask, Ask::ProbeOrReadThrough)));
                self.enqueue(gateway, probes.chain(first).chain(readers));
            } else {
                self.enqueue(gateway, location.fallbacks(FALLBACKS).map(held));
            }
            self.queue.extend(gateway.resolver.as_ref().map(|_| Upstream::Source));
            self.choice = Some(location.with_cost(self.cost));
        }
        self.queue.pop_front()
    }

    pub fn has_replica_left(&self) -> bool {
        self.has_fallbacks_to_rank && !self.queue.is_empty()
    }

    /// Tells the router of a request that is being sent there.
    pub fn attempt(&mut self, gateway: &Gateway, upstream: &Upstream) -> Option<Attempt> {
        let choice = self.choice.take();
        let Upstream::Worker(worker, _) = upstream else { return None };
        let location = choice.or_else(|| Some(self.locate(gateway)?.with_cost(self.cost)))?;
        let attempt = gateway.router.attempt(&location, worker);
        Some(if upstream.reads_source() { attempt.untimed() } else { attempt })
    }

    /// Where its fallbacks are.
    pub fn locate(&self, gateway: &Gateway) -> Option<Location> {
        let stripe = self
            .stripe
            .filter(|&number| number > 0)
            .map(|number| Stripe { object: &self.chunk, number });
        // A stripe's ID may be too long, or in another dataset.
        let of_stripe = stripe.and_then(|stripe| gateway.router.peek(&stripe.to_string()).ok());
        of_stripe.filter(Location::is_striped).or_else(|| gateway.router.peek(&self.chunk).ok())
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

/// Whether an on-demand object or a stripe has replicas that aren't known to be out of date. A stripe's
/// route doesn't have the `object_bytes`.
fn has_current_copies(location: &Location, goal: &Goal, object_bytes: Option<u64>) -> bool {
    location.replicas().next().is_some()
        && location.borrowed_content().is_none_or(|content| {
            goal.may_be(&Content { size: object_bytes.unwrap_or(content.size), ..content })
        })
}

fn held(worker: &Endpoint) -> (&Endpoint, Ask) {
    (worker, Ask::Held)
}

fn upstream((worker, ask): (&Endpoint, Ask)) -> Upstream {
    Upstream::Worker(worker.clone(), ask)
}
