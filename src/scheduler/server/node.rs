//! What one scheduler process knows, whichever part it plays.

use std::{sync::Arc, time::Duration};

use tokio::{sync::watch, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{delegates::Delegates, error::Refusal, leader::Leader, tables::Published};
use crate::scheduler::{
    settings::{Settings, SettingsError},
    source_watch::Watch,
};

/// A call that arrives while the store is being read waits this long before it is turned away.
const START_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub enum Role {
    /// It is about to lead, or about to find out who does.
    Starting,
    Leader(Arc<Leader>),
    Standby(Arc<super::upstream::Upstream>),
    /// It cannot find out who leads, for this reason.
    #[cfg(feature = "etcd")]
    Adrift(Arc<str>),
}

/// It implements every gRPC service.
pub struct Node {
    pub settings: Settings,
    /// The source to discover chunks in. Each tenure starts from a copy.
    pub watch: Option<Watch>,
    pub delegates: Arc<Delegates>,
    pub tables: Published,
    /// The zone of the lookups that name none. Only a sidecar has one.
    pub zone: String,
    pub stopping: CancellationToken,
    /// Cancelled when it first leads or follows. It can answer routers from then on.
    pub became_ready: CancellationToken,
    role: watch::Sender<Role>,
}

impl Node {
    pub fn new(settings: Settings) -> Result<Self, SettingsError> {
        Ok(Self {
            watch: settings.discovery.watch()?,
            delegates: Arc::new(Delegates::new(&settings)?),
            settings,
            tables: Published::default(),
            zone: String::new(),
            stopping: CancellationToken::new(),
            became_ready: CancellationToken::new(),
            role: watch::Sender::new(Role::Starting),
        })
    }

    #[inline]
    pub fn default_zone(&self, zone: &mut String) {
        if zone.is_empty() {
            zone.clone_from(&self.zone);
        }
    }

    pub fn role(&self) -> Role {
        self.role.borrow().clone()
    }

    pub fn take_role(&self, role: Role) {
        self.role.send_replace(role);
    }

    /// The role, after a short wait if it is changing.
    pub async fn steady_role(&self) -> Role {
        drop(timeout(START_PATIENCE, self.steady()).await);
        self.role()
    }

    /// Resolves once the role isn't changing, or the node is stopping.
    pub async fn steady(&self) {
        let mut roles = self.role.subscribe();
        let steady = roles.wait_for(|role| match role {
            Role::Leader(leader) => leader.tenure.holds(),
            role => !matches!(role, Role::Starting),
        });
        drop(self.stopping.run_until_cancelled(steady).await);
    }

    /// The way to the cluster, if this node leads.
    pub async fn leader(&self) -> Result<Arc<Leader>, Refusal> {
        match self.steady_role().await {
            _ if self.stopping.is_cancelled() => Err(Refusal::Stopping),
            Role::Leader(leader) => Ok(leader),
            Role::Starting => Err(Refusal::Starting),
            Role::Standby(_) => Err(Refusal::NotLeading),
            #[cfg(feature = "etcd")]
            Role::Adrift(reason) => Err(Refusal::NoLeader(reason)),
        }
    }

    /// Why it should get no traffic, if so. Losing etcd is no reason: Locate goes on without.
    pub fn readiness(&self) -> Result<(), &'static str> {
        if self.stopping.is_cancelled() {
            Err("stopping")
        } else if self.became_ready.is_cancelled() {
            Ok(())
        } else {
            Err("starting")
        }
    }
}
