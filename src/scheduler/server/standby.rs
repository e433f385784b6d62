//! A standby's routes: it follows the leader as any router does, and publishes each table.

use std::{sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};
use tokio_util::{sync::DropGuard, task::AbortOnDropHandle};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use super::{node::Node, upstream};
use crate::{
    client::{Connection, Router},
    scheduler::{settings::SettingsError, store::etcd},
};

const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// A leader that fails this many probes in a row is out of reach.
const PROBES: u32 = 3;

/// Dropping it ends every call that was forwarded to this leader. The last table stays.
pub struct Following {
    pub leader: etcd::Leader,
    router: Router,
    task: AbortOnDropHandle<()>,
    _ended: DropGuard,
}

impl Following {
    pub fn start(node: &Arc<Node>, leader: etcd::Leader) -> Result<Self, SettingsError> {
        let connection = node.settings.peer(&leader.address).map_err(|error| {
            SettingsError::invalid("advertise", format!("cannot reach the leader: {error}"))
        })?;
        let ended = node.stopping.child_token();
        let (router, relay) = upstream::follow(node, connection.clone(), ended.clone());
        let probe = out_of_reach(connection.clone());
        let task = AbortOnDropHandle::new(tokio::spawn(async {
            tokio::select! {
                () = relay => {}
                () = probe => {}
            }
        }));
        node.became_ready.cancel();
        Ok(Self { leader, router, task, _ended: ended.drop_guard() })
    }

    pub fn is_connected(&self) -> bool {
        self.router.is_connected() && !self.is_out_of_reach()
    }

    /// If true, following has stopped. Drop this value to send its watchers to another node.
    pub fn is_out_of_reach(&self) -> bool {
        self.task.is_finished()
    }
}

/// Resolves once health checks keep failing. Silence proves nothing: a warming leader sends no routes.
async fn out_of_reach(leader: Connection) {
    let (mut health, mut failures) = (HealthClient::new(leader), 0);
    while failures < PROBES {
        sleep(PROBE_INTERVAL).await;
        let answer = timeout(PROBE_TIMEOUT, health.check(HealthCheckRequest::default())).await;
        failures = if matches!(answer, Ok(Ok(_))) { 0 } else { failures + 1 };
    }
}
