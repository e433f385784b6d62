//! The route tables that this node answers from. Reading them takes no lock.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use tokio::sync::watch;

use crate::{
    routing::{Answer, Fleet, Lookup, Query, Routes, Traffic},
    store::Tenure,
};

/// A route table, with the counters that go by its indices.
pub struct View {
    pub routes: Routes,
    pub traffic: Arc<Traffic>,
    pub source: Source,
}

/// Where a table comes from.
pub enum Source {
    /// This node's own cluster.
    Own(Tenure),
    /// Another node. The token is cancelled when this one stops following it.
    #[cfg(feature = "etcd")]
    Followed(tokio_util::sync::CancellationToken),
}

impl Source {
    /// Whether no more tables will come from it.
    pub fn is_over(&self) -> bool {
        match self {
            Self::Own(tenure) => !tenure.holds(),
            #[cfg(feature = "etcd")]
            Self::Followed(ended) => ended.is_cancelled(),
        }
    }
}

impl View {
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
    /// The answer names workers of this fleet.
    Found(&'a Fleet),
    NotInCatalog,
    CannotTell,
}

impl Tables {
    pub fn latest(&self) -> Option<&View> {
        self.partial.as_deref().or(self.whole.as_deref())
    }

    pub fn epoch(&self) -> u64 {
        self.latest().map_or(0, |view| view.routes.epoch)
    }

    pub fn locate(&self, id: &str, query: Query, answer: &mut Answer) -> Outcome<'_> {
        let mut look =
            |view: &View| view.routes.locate(id, query, &view.traffic, &mut rand::rng(), answer);
        let Some(latest) = self.latest() else { return Outcome::CannotTell };
        match (look(latest), &self.whole) {
            (Lookup::Found, _) => Outcome::Found(&latest.routes.fleet),
            (Lookup::NotInCatalog, _) if latest.is_authoritative() => Outcome::NotInCatalog,
            // A new leader fills its gaps from the table that it had as a standby.
            (Lookup::TooEarly, Some(whole)) if look(whole) == Lookup::Found => {
                Outcome::Found(&whole.routes.fleet)
            }
            _ => Outcome::CannotTell,
        }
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

    pub fn publish(&self, view: View) {
        let tables = if view.routes.warming {
            Tables { whole: self.load().whole.clone(), partial: Some(Arc::new(view)) }
        } else {
            Tables { whole: Some(Arc::new(view)), partial: None }
        };
        self.tables.store(Arc::new(tables));
        self.changed.send_replace(());
    }
}
