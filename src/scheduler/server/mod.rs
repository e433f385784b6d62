//! The scheduler as a process: its ports, and the tasks that drive the cluster.
//!
//! A [`Node`] lives as long as the process and answers routers from the tables that it was last
//! given. Everything else needs a [`Leader`](leader::Leader), which lives for one tenure and is
//! made of a driver thread that owns the cluster and a writer task that owns the store.

mod access;
mod activity;
mod admin;
mod backup;
mod batch;
mod clock;
mod config;
mod delegates;
mod discovery;
mod driver;
#[cfg(feature = "etcd")]
mod election;
mod encoded;
mod error;
mod forward;
mod grpc;
mod history;
mod inspect;
mod leader;
mod leading;
mod listing;
mod metrics;
mod node;
mod oversize;
mod page;
mod ports;
mod recall;
mod recovery;
mod reports;
mod reservations;
mod router;
pub mod sidecar;
mod snapshot_pages;
#[cfg(feature = "etcd")]
mod standby;
#[cfg(feature = "etcd")]
mod standby_replay;
mod subscribe;
mod tables;
#[cfg(test)]
mod tests;
mod unblock;
mod upstream;
mod watch;
mod writer;

use std::{net::SocketAddr, sync::Arc};

use tokio_util::sync::CancellationToken;

pub use self::error::ServeError;
use self::node::Node;
use crate::{
    net::listener::{FastLane, Listener},
    scheduler::{
        settings::Settings,
        store::{Store, Tenure},
    },
};

/// A scheduler that has its ports, and has yet to open its store.
pub struct Server {
    node: Arc<Node>,
    grpc: Listener,
    http: Listener,
}

impl Server {
    /// Takes both ports. Must be called inside the runtime.
    pub fn bind(settings: Settings) -> Result<Self, ServeError> {
        let (tls, bounds) = (settings.server_tls()?, settings.limits.bounds());
        let lookups = FastLane::start("lookups", grpc::is_urgent).map_err(ServeError::Thread)?;
        let grpc =
            Listener::bind(settings.listen, tls.clone(), bounds.clone())?.with_fast_lane(lookups);
        let http = Listener::bind(settings.http_listen, tls, bounds)?;
        Ok(Self { node: Arc::new(Node::new(settings)?), grpc, http })
    }

    /// The gRPC address, with its real port.
    pub fn address(&self) -> SocketAddr {
        self.grpc.address()
    }

    /// The address of the status page, with its real port.
    pub fn http_address(&self) -> SocketAddr {
        self.http.address()
    }

    pub fn http_url(&self) -> String {
        self.http.url()
    }

    /// Serves until `stop` or a fatal error, then ends every stream within a few seconds.
    pub async fn run(self, stop: CancellationToken) -> Result<(), ServeError> {
        let (address, http_url) = (self.address(), self.http.url());
        let Self { node, grpc, http } = self;
        let (health, health_service) = tonic_health::server::health_reporter();
        let announcing = node.stopping.run_until_cancelled(async {
            node.became_ready.cancelled().await;
            tracing::info!(grpc = %address, http = %http_url, "ready");
        });
        let (grpc_app, http_app) =
            ports::apps(&node, grpc.budget(), grpc::services(&node, health_service)?)?;

        let scheduling = async {
            let _stop_the_rest = node.stopping.clone().drop_guard();
            schedule(&node, address).await
        };
        let relay_stop = async {
            node.stopping.run_until_cancelled(stop.cancelled()).await;
            node.stopping.cancel();
        };
        let (outcome, ..) = tokio::join!(
            scheduling,
            relay_stop,
            announcing,
            node.stopping.run_until_cancelled(node.delegates.probe()),
            grpc::report_health(&node, health),
            grpc.serve(grpc_app, node.stopping.clone()),
            http.serve(http_app, node.stopping.clone()),
        );
        outcome
    }
}

/// Leads, or stands by, until the node stops.
async fn schedule(node: &Arc<Node>, address: SocketAddr) -> Result<(), ServeError> {
    #[cfg(feature = "etcd")]
    if node.settings.etcd.is_used() {
        return election::take_part(node, address).await;
    }
    // On the embedded store only a restore ends a tenure.
    while !node.stopping.is_cancelled() {
        tracing::debug!(%address, "opening {}", node.settings.data_dir.display());
        let store = Store::open(&node.settings.data_dir).await?;
        leading::serve(node, store, async { None }, Tenure::unlimited()).await?;
    }
    Ok(())
}
