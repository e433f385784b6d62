//! Moves a node between leading, standing by and being cut off from etcd.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use super::{
    config,
    error::ServeError,
    leading,
    node::{Node, Role},
    standby::Following,
    standby_replay::StandbyReplay,
};
use crate::scheduler::store::{
    Store, StoreError,
    etcd::{Election, Lease, Link, Options, Standing},
};

/// How often a standby asks who leads.
const POLL: Duration = Duration::from_millis(200);
/// A lease that isn't given back in this time is left to run out.
const RESIGN_TIME: Duration = Duration::from_secs(2);

/// Returns when the node stops, or on a permanent error.
pub async fn take_part(node: &Arc<Node>, listen: SocketAddr) -> Result<(), ServeError> {
    let settings = &node.settings;
    let address = settings.advertise.clone().unwrap_or_else(|| listen.to_string());
    let etcd = settings.etcd.clone();
    let link = Link::new(Options {
        dialer: Arc::new(etcd.dialer()?),
        login: etcd.user.zip(etcd.password_file),
        prefix: etcd.prefix,
        lease_ttl: etcd.lease_ttl,
        compact_history: etcd.compact_history,
    });
    let mut election = Election::new(link, address.clone());
    let mut following: Option<Following> = None;
    let mut standby_replay: Option<StandbyReplay> = None;
    let mut in_touch = true;

    while let Some(standing) = node.stopping.run_until_cancelled(election.stand()).await {
        let was_in_touch = std::mem::replace(&mut in_touch, standing.is_ok());
        if matches!(standing, Ok(Standing::Lost(_))) && standby_replay.is_none() {
            standby_replay = Some(StandbyReplay::start(config::cluster(settings), election.tail()));
        }
        match standing {
            Ok(Standing::Won(lease)) => {
                following = None;
                node.take_role(Role::Starting);
                lead(node, lease, standby_replay.take()).await?;
            }
            // Most likely this node's previous run, whose lease must expire like any other.
            Ok(Standing::Lost(leader)) if leader.address == address => {
                following = None;
                let reason = "the lease is held under this scheduler's own address: by its last \
                              run, or by another with the same advertise setting";
                if !matches!(node.role(), Role::Adrift(known) if &*known == reason) {
                    tracing::warn!("waiting, because {reason}");
                }
                node.take_role(Role::Adrift(reason.into()));
            }
            Ok(Standing::Lost(leader)) => {
                if following.take_if(|following| following.is_out_of_reach()).is_some() {
                    tracing::warn!(leader = leader.address, "cannot reach the leader");
                }
                if following.as_ref().is_none_or(|following| following.leader != leader) {
                    tracing::info!(leader = leader.address, "standing by");
                    following = Some(Following::start(node, leader)?);
                }
            }
            // At the start, a refusal is a misconfiguration. Later it is more likely a password
            // rotation.
            Err(error @ StoreError::Denied { .. }) if !node.became_ready.is_cancelled() => {
                return Err(error.into());
            }
            Err(error) => {
                if was_in_touch {
                    tracing::warn!("will keep trying: {error}");
                }
                // A standby that has lost only etcd can go on with the leader that it knows.
                if !following.as_ref().is_some_and(Following::is_connected) {
                    following = None;
                    node.take_role(Role::Adrift(error.to_string().into()));
                }
            }
        }
        sleep(POLL).await;
    }
    Ok(())
}

async fn lead(
    node: &Arc<Node>,
    lease: Lease,
    mut standby_replay: Option<StandbyReplay>,
) -> Result<(), ServeError> {
    let tenure = lease.tenure();
    let serving = async {
        // A restore reloads the store, and keeps the lease.
        let mut outcome = Ok(());
        while outcome.is_ok() && tenure.holds() && !node.stopping.is_cancelled() {
            let replay = async { standby_replay.take()?.finish().await };
            outcome = match Store::replicated(lease.clone()).await {
                Ok(store) => leading::serve(node, store, replay, tenure.part()).await,
                Err(error) => Err(error.into()),
            };
        }
        tenure.end();
        outcome
    };
    let (outcome, ()) = tokio::join!(serving, lease.keep());
    if let Ok(Err(error)) = timeout(RESIGN_TIME, lease.resign()).await {
        tracing::debug!("cannot give the lease back: {error}");
    }
    match outcome {
        Err(ServeError::Store(error @ (StoreError::Deposed | StoreError::Unavailable { .. }))) => {
            tracing::warn!("could not take charge: {error}");
            Ok(())
        }
        outcome => outcome.inspect(|()| tracing::info!("no longer leading")),
    }
}
