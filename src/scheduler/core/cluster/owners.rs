//! The owners of the scheduler's state, and the one place where they hear of each other's changes.

use std::sync::{Arc, atomic::AtomicBool};

use super::Action;
use crate::{
    rendezvous::{Ranking, Simd},
    scheduler::core::{
        catalog::Catalog,
        delivery::{Context, Delivery},
        demand::{Demand, Reservations},
        fleet::{Fleet, Phase},
        holdings::{Discoveries, Holdings, Inventories},
        inspect::View,
        placement::{self, Placement, Planner},
        policy::{Config, Time},
        spares::{Filters, Released},
    },
};

pub struct Owners {
    pub config: Arc<Config>,
    pub catalog: Catalog,
    pub fleet: Fleet,
    pub inventories: Inventories,
    pub holdings: Holdings,
    pub spare_filters: Filters,
    pub released_spares: Released,
    pub demand: Demand,
    pub reservations: Reservations,
    pub placement: Placement,
    pub delivery: Delivery,
    pub epoch: u64,
    /// What the next `advance` returns.
    pub actions: Vec<Action>,
}

impl Owners {
    pub fn new(config: Config, simd: Simd) -> Self {
        let config = Arc::new(config);
        let (catalog, fleet) = (Catalog::new(config.clone()), Fleet::new(config.clone(), simd));
        Self::of(config.clone(), catalog, fleet, Demand::new(config.policy.clone()))
    }

    /// A read-only clone that shares the table pages. Its plans abort once `abandon` is set.
    pub fn snapshot(&self, abandon: Arc<AtomicBool>) -> Self {
        Self {
            holdings: self.holdings.snapshot(),
            reservations: self.reservations.snapshot(),
            placement: self.placement.snapshot(abandon),
            delivery: self.delivery.snapshot(),
            epoch: self.epoch,
            ..Self::of(
                self.config.clone(),
                self.catalog.clone(),
                self.fleet.clone(),
                self.demand.clone(),
            )
        }
    }

    fn of(config: Arc<Config>, catalog: Catalog, fleet: Fleet, demand: Demand) -> Self {
        Self {
            config,
            catalog,
            fleet,
            demand,
            inventories: Inventories::default(),
            holdings: Holdings::default(),
            spare_filters: Filters::default(),
            released_spares: Released::default(),
            reservations: Reservations::default(),
            placement: Placement::default(),
            delivery: Delivery::default(),
            epoch: 0,
            actions: Vec::new(),
        }
    }

    pub fn view(&self) -> View<'_> {
        let Self {
            config,
            catalog,
            fleet,
            holdings,
            demand,
            reservations,
            placement,
            delivery,
            ..
        } = self;
        View {
            config,
            epoch: self.epoch,
            catalog,
            fleet,
            holdings,
            demand,
            reservations,
            placement,
            delivery,
        }
    }

    pub fn planner(&mut self) -> Planner<'_> {
        let Self { catalog, fleet, holdings, demand, reservations, placement: state, .. } = self;
        let (claims, intents) = (reservations.claims(), holdings.intents(catalog));
        Planner {
            catalog,
            roster: fleet.roster(),
            phase: fleet.phase(),
            demand,
            claims,
            intents,
            state,
        }
    }

    pub fn delivering(&mut self) -> (&mut Delivery, Context<'_>, &Placement, &mut Released) {
        let plan_is_current = self.view().plan_is_current();
        let Self { config, catalog, fleet, holdings, demand, reservations, .. } = self;
        let (claims, states) = (reservations.claims(), holdings.states(catalog));
        let context = Context { config, catalog, fleet, demand, claims, states, plan_is_current };
        (&mut self.delivery, context, &self.placement, &mut self.released_spares)
    }

    /// Tells every owner what the others have changed. Changes flow only down this list, so one pass
    /// leaves none. Call it after editing the catalog or the fleet, before any copy is edited.
    pub fn propagate(&mut self, now: Time) {
        self.propagate_catalog();
        self.propagate_fleet(now);
        self.propagate_discoveries(now);
        self.propagate_claims();
        self.propagate_demand();
        debug_assert!(self.is_propagated());
    }

    /// Also passes on which chunks' copies have changed. That costs O(chunks / 64), so it is left to
    /// the steps that read it: planning and reconciling.
    pub fn propagate_with_copies(&mut self, now: Time) {
        self.propagate(now);
        self.holdings.drain_changes(|changed| {
            self.placement.follow_holdings(changed, &self.catalog, self.reservations.claims(), now);
            self.delivery.follow_holdings(changed);
        });
    }

    pub fn is_propagated(&self) -> bool {
        self.catalog.changes().is_empty()
            && !self.fleet.has_changes()
            && !self.holdings.has_discoveries()
            && !self.reservations.has_changes()
            && !self.demand.has_recounted()
    }

    fn propagate_catalog(&mut self) {
        for change in &self.catalog.take_changes() {
            self.inventories.follow_catalog(change);
            self.holdings.follow_catalog(&self.catalog, &self.fleet, change);
            self.released_spares.follow_catalog(&self.catalog, change);
            self.demand.follow_catalog(change);
            self.reservations.follow_catalog(change);
            placement::follow_catalog(&mut self.planner(), change);
            self.delivery.follow_catalog(change);
        }
    }

    fn propagate_fleet(&mut self, now: Time) {
        let Self { catalog, fleet, holdings, inventories, placement, delivery, .. } = self;
        holdings.open_accounts(catalog, fleet);
        if !fleet.has_changes() {
            return;
        }
        let changes = fleet.take_changes();
        holdings.forget_workers(catalog, fleet, &changes.gone);
        let resumed = inventories.follow_fleet(holdings, catalog, fleet, &changes);
        placement.follow_fleet(&changes, catalog, holdings.copies(), now);
        delivery.follow_fleet(catalog, fleet.workers(), &changes);
        resumed.into_iter().for_each(|(chunk, at)| delivery.resume_fetch(chunk, at, now));
        self.actions
            .extend(changes.closed.into_iter().map(|(to, outcome)| Action::Close(to, outcome)));
    }

    fn propagate_discoveries(&mut self, now: Time) {
        let Discoveries { unknown, regained, wrong, review } = self.holdings.take_discoveries();
        self.fleet.prolong_warm_up(unknown.len(), now);
        for (chunk, worker) in unknown {
            // The checkpoint may be older than a copy that was planned before the restart.
            let is_recovered =
                self.fleet.phase() == Phase::WarmingUp && self.fleet.workers()[worker].unseen;
            if placement::adopt(&mut self.planner(), chunk, worker) && is_recovered {
                self.demand.keep_extra_copy(&self.catalog, chunk);
            }
        }
        for (chunk, worker) in regained {
            placement::keep(&mut self.planner(), chunk, worker);
        }
        for (chunk, worker) in wrong {
            self.delivery.drop_now(&self.catalog, chunk, worker);
        }
        self.placement.reconsider(review);
    }

    fn propagate_claims(&mut self) {
        let mut ranking = Ranking::default();
        for (chunk, bidder) in self.reservations.take_changes() {
            placement::follow_claims(&mut self.planner(), chunk, bidder, &mut ranking);
            let (delivery, mut context, ..) = self.delivering();
            delivery.follow_claims(&mut context, chunk);
        }
    }

    fn propagate_demand(&mut self) {
        let recounted = self.demand.take_recounted();
        self.placement.follow_demand(&recounted);
        self.delivery.follow_demand(&recounted);
    }
}
