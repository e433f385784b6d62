//! Keeps a router's table current, over one `WatchRoutes` stream after another.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use tracing::{debug, info, warn};

use super::Shared;
use crate::{
    api::{WatchRoutesRequest, router_service_client::RouterServiceClient},
    net::backoff::Backoff,
    routing::Mirror,
};

/// Three of the scheduler's heartbeats.
const SILENCE: Duration = Duration::from_secs(9);

pub(super) async fn follow_routes(shared: Arc<Shared>) {
    let mut mirror = Mirror::default();
    let mut backoff = Backoff::default();
    let mut last_reason = String::new();
    loop {
        let opened = Instant::now();
        let Err(status) = follow_stream(&shared, &mut mirror).await;
        shared.connection.fail_over();
        let was_following = shared.following.send_replace(false);
        if was_following || status.message() != last_reason {
            warn!("no routes from the scheduler, will keep trying: {}", status.message());
        } else {
            debug!("no routes from the scheduler: {}", status.message());
        }
        status.message().clone_into(&mut last_reason);
        backoff.held_for(opened.elapsed());
        sleep(backoff.next_pause()).await;
    }
}

async fn follow_stream(shared: &Shared, mirror: &mut Mirror) -> Result<Infallible, Status> {
    let silent = |_| Status::unavailable(format!("it was silent for {SILENCE:?}"));
    let mut client = RouterServiceClient::new(shared.connection.clone());
    let current_only = shared.watch.current_only || !shared.routes.load().warming;
    let opening = client.watch_routes(WatchRoutesRequest { current_only, ..shared.watch });
    let mut updates = timeout(SILENCE, opening).await.map_err(silent)??.into_inner();
    loop {
        let update = timeout(SILENCE, updates.message()).await.map_err(silent)??;
        let update = update.ok_or_else(|| Status::unavailable("it ended the stream"))?;
        if !update.corrections.is_empty() {
            shared.routes.rcu(|routes| routes.with_corrections(&update.corrections));
            shared.on_corrections.iter().for_each(|show| show(&update.corrections));
        }
        let applied = mirror.apply(update).map_err(|bad| Status::internal(bad.to_string()))?;
        if let Some(routes) = applied {
            let is_named =
                |at: &String| routes.fleet.datasets().iter().any(|it| it.served_by == *at);
            if !shared.delegates.load().keys().all(is_named) {
                shared.delegates.rcu(|known| {
                    HashMap::from_iter(
                        HashMap::clone(known).into_iter().filter(|(at, _)| is_named(at)),
                    )
                });
            }
            shared.routes.store(Arc::new(routes));
            if !shared.following.send_replace(true) {
                info!("following the scheduler's routes");
            }
        }
    }
}
