//! Answers lookups from a route table in this process's memory.

mod absence;
mod accesses;
mod attempt;
mod location;
mod watcher;

use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use arc_swap::ArcSwap;
use tokio::{
    runtime::Handle,
    sync::{Semaphore, watch},
};
use tokio_util::task::AbortOnDropHandle;

use self::location::Delegate;
pub use self::{
    attempt::Attempt,
    location::{Location, Spare},
};
use super::{
    Connection,
    referral::{MAX_DELEGATIONS, Referral},
};
use crate::{
    api::{Correction, Endpoint, RouteDataset, SourceChange, WatchRoutesRequest},
    routing::{
        Answer, Preference, Query, Routes, Target, Traffic, Usage, Zone, cover, is_amount, zone_of,
    },
};

/// Why a lookup has no answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LocateError {
    /// The chunk is not in the catalog, nor under the prefix of an on-demand dataset. A table
    /// lags by a moment: see [`Router::confirm_absent`].
    #[error("the chunk is not in the catalog")]
    NotFound,
    /// No route table has arrived yet. See [`Router::ready`].
    #[error("no route table has come from the scheduler yet")]
    NotReady,
    /// The table lacks the chunk but is not being kept current, so the chunk may be newer than it.
    #[error("the chunk is not in the route table, which is out of date")]
    Stale,
    /// Its prefix is delegated from cluster to cluster without end, or to no valid address.
    #[error("the chunk's prefix is delegated in a loop, or to no valid address")]
    BadDelegation,
}

/// Routes queries with no round trip, by the scheduler's own shuffle and fallback order.
///
/// In the background it follows the scheduler's table and reports accesses once a second. While
/// the scheduler is down it answers from the last table, and keeps the counts for later. Clones
/// share all of this, and it stops when the last one is dropped.
///
/// Where another cluster serves a prefix, it follows that cluster's table too, from the first lookup of
/// such an ID. That lookup is [`LocateError::NotReady`]: see [`ready_for`](Self::ready_for).
#[derive(Clone)]
pub struct Router {
    shared: Arc<Shared>,
    zone: Option<Zone>,
    _tasks: Arc<[AbortOnDropHandle<()>]>,
}

struct Shared {
    connection: Connection,
    /// `warming` until the first table arrives.
    routes: ArcSwap<Routes>,
    traffic: Arc<Traffic>,
    /// What it asks of every stream. Once it has a table, it takes only current ones anyway.
    watch: WatchRoutesRequest,
    /// Whether an open stream has delivered its snapshot.
    following: watch::Sender<bool>,
    confirmations: Semaphore,
    /// Tells it from the other routers of this process.
    serial: u64,
    /// How many delegations have led to its cluster.
    depth: usize,
    /// The routers of the clusters that its own delegates to, by their addresses.
    delegates: ArcSwap<HashMap<String, Router>>,
    runtime: Handle,
    /// Is shown the corrections that come, for a table that the router itself may not have.
    on_corrections: Option<OnCorrections>,
}

type OnCorrections = Box<dyn Fn(&[Correction]) + Send + Sync>;

impl Shared {
    fn new(connection: Connection, watch: WatchRoutesRequest, depth: usize) -> Self {
        static ROUTERS: AtomicU64 = AtomicU64::new(0);
        Self {
            connection,
            routes: ArcSwap::from_pointee(Routes { warming: true, ..Routes::default() }),
            traffic: Arc::default(),
            watch,
            following: watch::Sender::new(false),
            confirmations: Semaphore::new(absence::CALLS_AT_ONCE),
            serial: ROUTERS.fetch_add(1, Relaxed),
            depth,
            delegates: ArcSwap::default(),
            runtime: Handle::current(),
            on_corrections: None,
        }
    }
}

impl Router {
    /// Starts to follow the scheduler.
    ///
    /// # Panics
    /// Outside a Tokio runtime.
    pub fn start(connection: Connection) -> Self {
        Self::watching(Shared::new(connection, WatchRoutesRequest::default(), 0))
    }

    /// Like [`start`](Self::start), and its table also has [what each ID stands for](Location::content).
    pub fn start_with_content(connection: Connection) -> Self {
        let watch = WatchRoutesRequest { current_only: false, with_content: true };
        Self::watching(Shared::new(connection, watch, 0))
    }

    /// A standby's router. If the standby `has_table` already, it takes only a current one, and
    /// hands on the corrections that come before that.
    #[cfg(feature = "cli")]
    pub(crate) fn stand_by(
        connection: Connection,
        has_table: bool,
        correct: impl Fn(&[Correction]) + Send + Sync + 'static,
    ) -> Self {
        let watch = WatchRoutesRequest { current_only: has_table, with_content: true };
        let on_corrections = Some(Box::new(correct) as _);
        Self::watching(Shared { on_corrections, ..Shared::new(connection, watch, 0) })
    }

    fn watching(shared: Shared) -> Self {
        let shared = Arc::new(shared);
        let tasks = [
            tokio::spawn(watcher::follow_routes(Arc::clone(&shared))),
            tokio::spawn(accesses::report_regularly(Arc::clone(&shared))),
        ];
        Self { shared, zone: None, _tasks: Arc::new(tasks.map(AbortOnDropHandle::new)) }
    }

    /// A clone whose queries come from `zone`. Replicas there go first, unless they are unwell or
    /// saturated, and a chunk that is hot there gains its copies there. An empty name is no zone.
    #[must_use]
    pub fn in_zone(&self, zone: &str) -> Self {
        Self { zone: zone_of(zone), ..self.clone() }
    }

    /// Waits for the first route table, however long that takes.
    pub async fn ready(&self) {
        // The sender lives as long as `self`.
        let _ = self.shared.following.subscribe().wait_for(|_| self.is_ready()).await;
    }

    /// Like [`ready`](Self::ready), and also for the table of the cluster that serves `id`.
    pub async fn ready_for(&self, id: &str) {
        while let Ok(owner) = self.owner(id)
            && !owner.is_ready()
        {
            owner.ready().await;
        }
    }

    /// Whether it has a route table, current or not.
    pub fn is_ready(&self) -> bool {
        !self.shared.routes.load().warming
    }

    /// Whether its table is being kept current.
    pub fn is_connected(&self) -> bool {
        *self.shared.following.borrow()
    }

    /// Finds a chunk's workers, and counts one access. Never blocks.
    pub fn locate(&self, id: &str) -> Result<Location, LocateError> {
        self.look_up(id, false, None)
    }

    /// Like [`locate`](Self::locate), for a query whose cost is known beforehand. Costs are in any
    /// unit that the cluster's routers agree on. One that is negative or not finite counts as none.
    pub fn locate_with_cost(&self, id: &str, cost: f64) -> Result<Location, LocateError> {
        self.look_up(id, false, valid(cost))
    }

    /// [`locate`](Self::locate) for each of `ids`. `costs` has one for each, or none.
    ///
    /// With `fewest_workers` the IDs are one query's, and their first replicas lie on few workers. Load
    /// stays even over many such queries.
    pub fn locate_batch(
        &self,
        ids: &[impl AsRef<str>],
        costs: &[f64],
        fewest_workers: bool,
    ) -> Vec<Result<Location, LocateError>> {
        let cost = |at: usize| valid(*costs.get(at)?);
        if !fewest_workers {
            return ids
                .iter()
                .enumerate()
                .map(|(at, id)| self.look_up(id.as_ref(), false, cost(at)))
                .collect();
        }
        let mut found: Vec<_> = ids.iter().map(|id| self.peek(id.as_ref())).collect();
        let mut open: Vec<_> = found
            .iter_mut()
            .enumerate()
            .filter_map(|(at, it)| Some((at, it.as_mut().ok()?)))
            .collect();
        // Workers have other indices in each table, and a batch may span clusters.
        open.sort_by_key(|(_, location)| Arc::as_ptr(&location.routes));
        for group in open.chunk_by_mut(|a, b| Arc::ptr_eq(&a.1.routes, &b.1.routes)) {
            let (any, targets) = (&*group[0].1, group.iter().map(|(_, it)| Some(it.target)));
            let firsts = cover(
                &any.routes,
                targets,
                self.zone,
                any.traffic_or(&self.shared.traffic),
                &mut rand::rng(),
            );
            for ((at, location), first) in group.iter_mut().zip(firsts) {
                location.choose(
                    cost(*at),
                    Preference { zone: self.zone, first },
                    &self.shared.traffic,
                );
                self.count(ids[*at].as_ref(), Usage::new(1, location.cost));
            }
        }
        found
    }

    /// Like [`locate`](Self::locate), without counting an access.
    pub fn peek(&self, id: &str) -> Result<Location, LocateError> {
        self.look_up(id, true, None)
    }

    /// Like [`locate`](Self::locate), and as even, but it leaves the access for
    /// [`count_access`](Self::count_access). That way a query that fails makes nothing hot.
    pub fn choose(&self, id: &str) -> Result<Location, LocateError> {
        Ok(self.order(self.peek(id)?, None))
    }

    /// Like [`choose`](Self::choose), for a query that is expected to have this cost.
    pub fn choose_with_cost(&self, id: &str, cost: f64) -> Result<Location, LocateError> {
        Ok(self.order(self.peek(id)?, valid(cost)))
    }

    /// Counts one access to a chunk or an on-demand object. Any other ID is ignored.
    pub fn count_access(&self, id: &str) {
        self.count(id, 1.into());
    }

    /// Like [`count_access`](Self::count_access), for a query that has turned out to have this cost.
    pub fn count_access_with_cost(&self, id: &str, cost: f64) {
        self.count(id, Usage::new(1, valid(cost)));
    }

    /// Call this as the query for `location` is sent to one of its workers, and tell the attempt how
    /// that went. The router then turns away from workers that are busy, slow or failing, and the
    /// scheduler tells the other routers.
    pub fn attempt(&self, location: &Location, worker: &Endpoint) -> Attempt {
        let fleet = &location.routes.fleet;
        let worker = fleet.find(&worker.worker_id);
        let is_first = worker == location.replicas.first().copied();
        let charged = if is_first { location.load } else { 0.0 };
        let traffic = Arc::clone(location.traffic_or(&self.shared.traffic));
        // With no replica, the lookup has made no choice.
        if let Some(worker) = worker.filter(|_| location.replicas.is_empty()) {
            traffic.count_choices(worker, Usage::new(1, location.cost));
        }
        Attempt::new(traffic, Arc::clone(fleet), worker, location.cost, charged)
    }

    /// Whether the scheduler confirms that this router's table misses none of up to 1,000 IDs. It is
    /// false if one is in the catalog, or is an on-demand object that this router doesn't know to be
    /// one, or if the scheduler can't tell yet.
    ///
    /// Ask before passing [`LocateError::NotFound`] on to someone who may just have added the
    /// chunk. It takes two seconds at most for each cluster, and counts no access.
    pub async fn confirm_absent(&self, ids: &[&str]) -> Result<bool, tonic::Status> {
        let by_owner = ids.iter().map(|&id| Ok((self.owner(id)?, id)));
        let by_owner: Vec<_> = by_owner.collect::<Result<_, tonic::Status>>()?;
        for group in by_owner.chunk_by(|a, b| a.0.shared.serial == b.0.shared.serial) {
            let ids: Vec<_> = group.iter().map(|(_, id)| *id).collect();
            if !absence::confirm(&group[0].0.shared, &ids).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Notes that a worker said that the source lacks the object `id`, which another place then
    /// found. The scheduler's status names the worker.
    pub fn report_contradicted(&self, id: &str, worker: &Endpoint) {
        if let Ok(owner) = self.owner(id) {
            owner.shared.traffic.contradicted.add(&worker.worker_id, ());
        }
    }

    /// Notes that a worker's answer for `id` was passed on, although its dataset asks for a
    /// confirmation that nobody could make. The scheduler's status names the worker.
    pub fn report_unconfirmed(&self, id: &str, worker: &Endpoint) {
        if let Ok(owner) = self.owner(id) {
            owner.shared.traffic.unconfirmed.add(&worker.worker_id, ());
        }
    }

    /// Tells the scheduler that the source no longer has what was cached under a key.
    pub fn report_source_change(&self, change: SourceChange) {
        if let Ok(owner) = self.owner(&change.key) {
            owner.shared.traffic.source_changes.add(&change.key.clone(), change);
        }
    }

    /// Counts whether a worker had the spare that it was asked for. Leave out the probes that got
    /// no answer. The scheduler learns its probabilities from these.
    pub fn report_probe(&self, spare: Spare, hit: bool) {
        match spare.delegate.filter(|&serial| serial != self.shared.serial) {
            None => self.shared.traffic.probes.count(spare.age_interval, hit),
            Some(_) => {
                self.shared.delegates.load().values().for_each(|it| it.report_probe(spare, hit))
            }
        }
    }

    /// Reports the accesses counted so far, now. For a process that is about to exit.
    pub async fn flush(&self) -> Result<(), tonic::Status> {
        let mut outcome = accesses::report(&self.shared).await;
        for delegate in self.shared.delegates.load_full().values() {
            outcome = outcome.and(Box::pin(delegate.flush()).await);
        }
        outcome
    }

    /// The router of the cluster that serves `id`, as far as the tables so far show.
    pub(crate) fn owner(&self, id: &str) -> Result<Self, tonic::Status> {
        match self.shared.routes.load().fleet.delegated_dataset(id) {
            Some(dataset) => self.delegate(dataset)?.owner(id),
            None => Ok(self.clone()),
        }
    }

    /// Starts to follow the cluster that serves `dataset`, unless it has.
    fn delegate(
        &self,
        RouteDataset { prefix, served_by, .. }: &RouteDataset,
    ) -> Result<Self, tonic::Status> {
        let Shared { connection, watch, depth, delegates, runtime, .. } = &*self.shared;
        if let Some(delegate) = delegates.load().get(served_by) {
            return Ok(Self { zone: self.zone, ..delegate.clone() });
        } else if *depth >= MAX_DELEGATIONS {
            return Err(
                Referral { prefix: prefix.clone(), served_by: served_by.clone() }.loop_error()
            );
        }
        let connection = connection
            .to(served_by)
            .map_err(|it| tonic::Status::failed_precondition(it.to_string()))?;
        let _context = runtime.enter();
        let started = Self::watching(Shared::new(connection, *watch, depth + 1));
        let earlier = delegates.rcu(|known| {
            let mut known = HashMap::clone(known);
            known.entry(served_by.clone()).or_insert_with(|| started.clone());
            known
        });
        Ok(Self { zone: self.zone, ..earlier.get(served_by).cloned().unwrap_or(started) })
    }

    fn count(&self, id: &str, usage: Usage) {
        let routes = self.shared.routes.load();
        match routes.fleet.delegated_dataset(id) {
            Some(dataset) => _ = self.delegate(dataset).map(|it| it.count(id, usage)),
            None => {
                routes.count(id, usage, &self.shared.traffic);
                self.zone.inspect(|&zone| routes.count_in_zone(id, zone, 1, &self.shared.traffic));
            }
        }
    }

    /// Hands each new table to `publish`, with the counters that this router reports from.
    #[cfg(feature = "cli")]
    pub(crate) async fn relay(self, publish: impl Fn(Routes, Arc<Traffic>)) {
        let mut following = self.shared.following.subscribe();
        following.mark_changed();
        while following.changed().await.is_ok() {
            if self.is_connected() {
                publish(
                    Routes::clone(&self.shared.routes.load()),
                    Arc::clone(&self.shared.traffic),
                );
            }
        }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn count_source_reads(&self, totals: crate::api::ReadTotals) {
        self.shared.traffic.source_reads.add(totals);
    }

    /// Makes the choice that a peek has left open.
    pub(crate) fn order(&self, mut location: Location, cost: Option<f64>) -> Location {
        location.choose(cost, Preference { zone: self.zone, first: None }, &self.shared.traffic);
        location
    }

    fn look_up(
        &self,
        id: &str,
        peek: bool,
        mut cost: Option<f64>,
    ) -> Result<Location, LocateError> {
        let routes = self.shared.routes.load();
        if routes.warming {
            return Err(LocateError::NotReady);
        }
        if let Some(dataset) = routes.fleet.delegated_dataset(id) {
            match self.look_up_at(dataset, id, peek, cost) {
                // A prefix that has just moved is served by its old copies until the new table comes.
                Err(LocateError::NotReady) if routes.resolve(id).is_some() => {}
                outcome => return outcome,
            }
        }
        let traffic = &self.shared.traffic;
        routes.preload(id, traffic);
        let target = routes.resolve(id).ok_or_else(|| self.why_missing(id))?;
        let mut answer = Answer::default();
        match target {
            Target::Routed(chunk) => {
                cost = cost.or_else(|| routes.default_cost(chunk));
                let preference = Preference { zone: self.zone, first: None };
                let query =
                    Query { max_replicas: usize::MAX, max_fallbacks: 0, peek, cost, preference };
                routes.locate_chunk(chunk, query, traffic, &mut rand::rng(), &mut answer);
            }
            Target::Unlisted { .. } if peek => {}
            Target::Unlisted { .. } => traffic.unlisted.count(id, Usage::new(1, cost)),
        }
        Ok(Location {
            routes,
            target,
            replicas: answer.replicas,
            cost,
            load: answer.load,
            delegate: None,
        })
    }

    #[inline(never)]
    fn look_up_at(
        &self,
        dataset: &RouteDataset,
        id: &str,
        peek: bool,
        cost: Option<f64>,
    ) -> Result<Location, LocateError> {
        let delegate = self.delegate(dataset).or(Err(LocateError::BadDelegation))?;
        let mut location = delegate.look_up(id, peek, cost)?;
        let Shared { serial, traffic, .. } = &*delegate.shared;
        location
            .delegate
            .get_or_insert_with(|| Delegate { serial: *serial, traffic: Arc::clone(traffic) });
        Ok(location)
    }

    /// It looks again, since a stream may have brought a current table after the lookup took its own.
    #[cold]
    fn why_missing(&self, id: &str) -> LocateError {
        if self.is_connected() && self.shared.routes.load().resolve(id).is_none() {
            LocateError::NotFound
        } else {
            LocateError::Stale
        }
    }
}

fn valid(cost: f64) -> Option<f64> {
    is_amount(cost).then_some(cost)
}

impl fmt::Debug for Router {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Router").field("connected", &self.is_connected()).finish()
    }
}
