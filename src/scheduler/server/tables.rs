//! The route tables that this node answers from. Reading them takes no lock.

use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwap, Guard};
use prost::Message;
use tokio::sync::watch;

use super::snapshot_pages::SnapshotPages;
use crate::{
    routing::{Answer, Query, Routes, Target, Traffic, table::WorkerIx},
    scheduler::{
        core::feed::{self, Lookup},
        store::Tenure,
    },
};

/// A route table, with the counters that go by its indices.
pub struct View {
    pub routes: Routes,
    pub traffic: Arc<Traffic>,
    pub source: Source,
    pub snapshot_pages: SnapshotPages,
    /// By slot. Views with the same fleet share them, and the first batch of lookups makes them.
    encoded_endpoints: Arc<OnceLock<Vec<Option<Vec<u8>>>>>,
}

/// Where a table comes from.
#[derive(Clone)]
pub enum Source {
    /// This node's own cluster.
    Own(Tenure),
    /// Another node. The token is cancelled when this one stops following it.
    Followed(tokio_util::sync::CancellationToken),
}

impl Source {
    /// Whether no more tables will come from it.
    pub fn is_over(&self) -> bool {
        match self {
            Self::Own(tenure) => !tenure.holds(),
            Self::Followed(ended) => ended.is_cancelled(),
        }
    }
}

impl View {
    #[inline]
    pub fn encoded_endpoint(&self, worker: WorkerIx) -> Option<&[u8]> {
        let fleet = &self.routes.fleet;
        let encode = |slot| fleet.endpoint(WorkerIx(slot as u16)).map(Message::encode_to_vec);
        let all = self.encoded_endpoints.get_or_init(|| (0..fleet.slots()).map(encode).collect());
        all.get(worker.index())?.as_deref()
    }

    /// Whether its catalog has every acknowledged change. A copy on a standby lags.
    pub fn is_authoritative(&self) -> bool {
        matches!(&self.source, Source::Own(tenure) if tenure.holds())
    }

    pub fn descends_from(&self, earlier: &Self) -> bool {
        Arc::ptr_eq(&self.traffic, &earlier.traffic)
    }
}

#[derive(Default)]
pub struct Tables {
    /// The last table that had every inventory in it.
    pub whole: Option<Arc<View>>,
    /// A later one, of a leader that is warming up.
    partial: Option<Arc<View>>,
}

pub enum Outcome<'a> {
    /// The answer names workers of this view's fleet.
    Found(&'a View),
    NotInCatalog,
    CannotTell,
}

impl Tables {
    pub fn latest(&self) -> Option<&Arc<View>> {
        self.partial.as_ref().or(self.whole.as_ref())
    }

    pub fn epoch(&self) -> u64 {
        self.latest().map_or(0, |view| view.routes.epoch)
    }

    pub fn locate(&self, id: &str, query: Query, answer: &mut Answer) -> Outcome<'_> {
        let mut look = |view: &View| {
            feed::locate(&view.routes, id, query, &view.traffic, &mut rand::rng(), answer)
        };
        let Some(latest) = self.latest() else { return Outcome::CannotTell };
        let view = self.better_than_partial(id).unwrap_or(latest);
        match look(view) {
            Lookup::Found => Outcome::Found(view),
            Lookup::NotInCatalog if view.is_authoritative() => Outcome::NotInCatalog,
            _ => Outcome::CannotTell,
        }
    }

    /// The table that a new leader had as a standby, if the ID still stands for the same, and the
    /// inventories so far show fewer replicas of it or none.
    fn better_than_partial(&self, id: &str) -> Option<&View> {
        let (partial, whole) = (self.partial.as_deref()?, self.whole.as_deref()?);
        let look = |View { routes, .. }: &View| match routes.resolve(id)? {
            Target::Routed(chunk) => {
                let is_listed = routes.table.entry(chunk).in_catalog();
                let generation = is_listed.then(|| routes.table.note(chunk).generation);
                Some((generation, routes.replicas(chunk).count()))
            }
            Target::Unlisted { .. } => Some((None, 0)),
        };
        let ((generation, replicas), (old_generation, old_replicas)) =
            (look(partial)?, look(whole)?);
        (generation == old_generation && replicas < old_replicas.max(1)).then_some(whole)
    }
}

/// Where the driver, or a standby's follower, leaves each new table. Clones share it.
#[derive(Clone, Default)]
pub struct Published {
    tables: Arc<ArcSwap<Tables>>,
    changed: watch::Sender<()>,
}

impl Published {
    pub fn load(&self) -> Guard<Arc<Tables>> {
        self.tables.load()
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn publish(&self, routes: Routes, traffic: Arc<Traffic>, source: Source) {
        let before = self.load();
        let alike = before.latest().filter(|view| Arc::ptr_eq(&view.routes.fleet, &routes.fleet));
        let encoded_endpoints =
            alike.map(|view| view.encoded_endpoints.clone()).unwrap_or_default();
        let view = View {
            routes,
            traffic,
            source,
            snapshot_pages: SnapshotPages::default(),
            encoded_endpoints,
        };
        let tables = if view.routes.warming {
            Tables { whole: before.whole.clone(), partial: Some(Arc::new(view)) }
        } else {
            Tables { whole: Some(Arc::new(view)), partial: None }
        };
        self.tables.store(Arc::new(tables));
        self.changed.send_replace(());
    }

    /// Brings a standby's last table up to date while the leader warms up.
    pub fn correct(&self, corrections: &[crate::api::Correction]) {
        if let Some(last) = self.load().whole.clone() {
            let routes = last.routes.with_corrections(corrections);
            self.publish(routes, Arc::clone(&last.traffic), last.source.clone());
        }
    }
}
