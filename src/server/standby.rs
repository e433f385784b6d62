//! A standby's routes: it follows the leader as any router does, and publishes each table.

use std::sync::Arc;

use tokio_util::{sync::DropGuard, task::AbortOnDropHandle};

use super::{
    Node,
    forward::Upstream,
    node::Role,
    tables::{Source, View},
};
use crate::{client::Router, settings::SettingsError, store::etcd};

/// Dropping it ends every call that was forwarded to this leader. The last table stays.
pub struct Following {
    pub leader: etcd::Leader,
    router: Router,
    _publisher: AbortOnDropHandle<()>,
    _ended: DropGuard,
}

impl Following {
    pub fn start(node: &Arc<Node>, leader: etcd::Leader) -> Result<Self, SettingsError> {
        let connection = node.settings.peer(&leader.address).map_err(|error| {
            SettingsError::invalid("advertise", format!("cannot reach the leader: {error}"))
        })?;
        // Its own connection, so that a long snapshot holds up no forwarded call.
        let router = Router::follow(connection.separate(), node.tables.load().whole.is_some());
        let ended = node.stopping.child_token();
        let (tables, source) = (node.tables.clone(), ended.clone());
        let publisher = tokio::spawn(router.clone().relay(move |routes, traffic| {
            tables.publish(View { routes, traffic, source: Source::Followed(source.clone()) });
        }));
        node.take_role(Role::Standby(Arc::new(Upstream { connection, ended: ended.clone() })));
        node.became_ready.cancel();
        let (_publisher, _ended) = (AbortOnDropHandle::new(publisher), ended.drop_guard());
        Ok(Self { leader, router, _publisher, _ended })
    }

    pub fn is_connected(&self) -> bool {
        self.router.is_connected()
    }
}
