//! Every owner of the cluster's state, read-only.

use prost_types::Timestamp;

use crate::{
    routing::table::{ChunkIx, Listing},
    scheduler::core::{
        catalog::Catalog,
        delivery::{Delivery, count_replicas},
        demand::{Demand, Reservations},
        fleet::{Fleet, Phase},
        holdings::Holdings,
        placement::{Placement, PlanView},
        policy::{Bytes, Config, Time},
    },
};

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub config: &'a Config,
    pub epoch: u64,
    pub catalog: &'a Catalog,
    pub fleet: &'a Fleet,
    pub holdings: &'a Holdings,
    pub demand: &'a Demand,
    pub reservations: &'a Reservations,
    pub placement: &'a Placement,
    pub delivery: &'a Delivery,
}

impl<'a> View<'a> {
    pub fn plan(&self) -> PlanView<'a> {
        let Self { catalog, demand, .. } = *self;
        let (roster, copies) = (self.fleet.roster(), self.holdings.copies());
        PlanView { catalog, roster, demand, copies, constraints: self.placement.constraints() }
    }

    /// Whether the plan reflects every event so far.
    pub fn plan_is_current(&self) -> bool {
        self.fleet.phase() != Phase::WarmingUp
            && !self.placement.has_work()
            && !self.demand.has_surge()
    }

    /// Whether any owner still needs the catalog to know the chunk's ID.
    pub fn is_in_use(&self, chunk: ChunkIx) -> bool {
        let is_wanted = match self.catalog.entry(chunk).listing {
            Listing::Vacant | Listing::Catalog => true,
            Listing::Removed => self.fleet.phase() < Phase::Whole,
            Listing::Orphan => false,
            Listing::OnDemand | Listing::Unsized => {
                self.demand.targets().of(chunk) > 0
                    || !self.reservations.claims().on(chunk).is_empty()
            }
        };
        is_wanted || !self.holdings.has_nothing_of(chunk) || self.delivery.measurer(chunk).is_some()
    }

    /// How many workers Locate names for the chunk.
    pub fn replicas(&self, chunk: ChunkIx) -> usize {
        count_replicas(self.holdings.copies().of(chunk), self.fleet.workers())
    }
}

pub fn saturate(bytes: Bytes) -> u64 {
    bytes.clamp(0, u64::MAX.into()) as u64
}

pub fn timestamp(time: Time) -> Timestamp {
    Timestamp { seconds: time.as_secs() as i64, nanos: time.subsec_nanos() as i32 }
}
