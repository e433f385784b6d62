//! Who leads: whoever created the `leader` key, for as long as its lease lasts.
//!
//! A standby holds no lease while it waits, so none can lapse unnoticed. It polls, because a watch
//! can go silent on a member that is cut off, and a linearizable read cannot.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use etcd_client::{Compare, CompareOp, PutOptions, Txn, TxnOp};
use tokio::time::sleep;

use super::{Link, Tail};
use crate::scheduler::store::{StoreError, Tenure};

const PATIENCE: Duration = Duration::from_millis(1500);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A lease is renewed this often in its life, and given up one such interval before etcd would
/// end it. That margin covers clocks that run at different rates, and deltas on their way.
const RENEWALS: u32 = 6;

#[derive(Clone, Debug, PartialEq)]
pub struct Leader {
    pub address: String,
    /// Tells one leadership from the next at the same address.
    lease: i64,
}

pub enum Standing {
    Won(Lease),
    Lost(Leader),
}

/// One scheduler's part in the election.
pub struct Election {
    link: Arc<Link>,
    address: String,
    last_lease: Option<i64>,
}

impl Election {
    pub fn new(link: Link, address: String) -> Self {
        Self { link: Arc::new(link), address, last_lease: None }
    }

    /// For reading the log, from its start, while another leads.
    pub fn tail(&self) -> Tail {
        Tail::new(Arc::clone(&self.link))
    }

    /// Finds the leader, or becomes it. The caller must have stopped acting on any earlier lease.
    pub async fn stand(&mut self) -> Result<Standing, StoreError> {
        loop {
            match leader(&self.link).await? {
                // etcd renews every lease after an outage, even one that its holder has given up.
                Some(leader) if Some(leader.lease) == self.last_lease => {
                    revoke(&self.link, leader.lease).await?;
                }
                Some(leader) => return Ok(Standing::Lost(leader)),
                None => {
                    if let Some(lease) = self.campaign().await? {
                        return Ok(Standing::Won(lease));
                    }
                }
            }
        }
    }

    async fn campaign(&mut self) -> Result<Option<Lease>, StoreError> {
        let (link, asked) = (&self.link, Instant::now());
        let ttl = link.options.lease_ttl.as_secs() as i64;
        let grant =
            link.call(PATIENCE, |mut etcd| async move { etcd.lease_grant(ttl, None).await });
        let id = grant.await?.id();
        self.last_lease = Some(id);

        let leased = Some(PutOptions::new().with_lease(id));
        let claim = Txn::new()
            .when([Compare::create_revision(link.key("leader"), CompareOp::Equal, 0)])
            .and_then([
                TxnOp::put(link.key("leader"), self.address.as_str(), leased),
                TxnOp::put(link.key("serial"), serial(0), None),
            ]);
        let claim = link.call(PATIENCE, |mut etcd| async move { etcd.txn(claim).await }).await?;
        let tenure = Tenure::until(trusted_until(link, asked));
        Ok(claim.succeeded().then(|| Lease {
            link: Arc::clone(link),
            id,
            tenure,
            writes: Arc::default(),
        }))
    }
}

/// The leadership of this scheduler.
#[derive(Clone)]
pub struct Lease {
    pub(super) link: Arc<Link>,
    id: i64,
    tenure: Tenure,
    writes: Arc<AtomicU64>,
}

impl Lease {
    pub fn tenure(&self) -> &Tenure {
        &self.tenure
    }

    /// Renews the lease for as long as it can. The tenure has ended when this returns.
    pub async fn keep(&self) {
        let interval = self.link.options.lease_ttl / RENEWALS;
        let renewing = async {
            loop {
                let asked = Instant::now();
                match self.renew().await {
                    Ok(true) => {
                        self.tenure.extend(trusted_until(&self.link, asked));
                        sleep(interval.saturating_sub(asked.elapsed())).await;
                    }
                    Ok(false) => return self.tenure.end(),
                    Err(error) => {
                        tracing::debug!("cannot renew the lease: {error}");
                        sleep(RETRY_PAUSE).await;
                    }
                }
            }
        };
        tokio::select! {
            () = renewing => {}
            () = self.tenure.ended() => {}
        }
    }

    /// Ends the tenure, and lets another lead without waiting for the lease to run out.
    pub async fn resign(&self) -> Result<(), StoreError> {
        self.tenure.end();
        revoke(&self.link, self.id).await
    }

    /// The conditions and the first step of the next write. It fails under another leader,
    /// and also after a later write, which stops an attempt that was given up from landing late.
    pub(super) fn fence(&self) -> ([Compare; 2], TxnOp) {
        let number = self.writes.fetch_add(1, Ordering::Relaxed) + 1;
        let conditions = [
            Compare::lease(self.link.key("leader"), CompareOp::Equal, self.id),
            Compare::value(self.link.key("serial"), CompareOp::Less, serial(number)),
        ];
        (conditions, TxnOp::put(self.link.key("serial"), serial(number), None))
    }

    /// Whether this scheduler still leads. The read proves that a quorum stands behind the member
    /// that renewed the lease.
    async fn renew(&self) -> Result<bool, StoreError> {
        let id = self.id;
        let renewal = |mut etcd: etcd_client::Client| async move {
            match etcd.lease_keep_alive(id).await {
                Err(etcd_client::Error::LeaseKeepAliveError(_)) => Ok(false),
                renewed => renewed.map(|_| true),
            }
        };
        Ok(self.link.call(PATIENCE, renewal).await?
            && leader(&self.link).await?.is_some_and(|leader| leader.lease == id))
    }
}

/// Counted from before the request, since etcd counts from some time after it.
fn trusted_until(link: &Link, asked: Instant) -> Instant {
    asked + link.options.lease_ttl / RENEWALS * (RENEWALS - 1)
}

/// Of fixed width, because etcd compares values as bytes.
fn serial(number: u64) -> String {
    format!("{number:020}")
}

async fn leader(link: &Link) -> Result<Option<Leader>, StoreError> {
    let key = link.key("leader");
    let found = link.call(PATIENCE, |mut etcd| async move { etcd.get(key, None).await }).await?;
    Ok(found.kvs().first().map(|pair| Leader {
        address: String::from_utf8_lossy(pair.value()).into_owned(),
        lease: pair.lease(),
    }))
}

async fn revoke(link: &Link, id: i64) -> Result<(), StoreError> {
    link.call(PATIENCE, |mut etcd| async move { etcd.lease_revoke(id).await }).await.map(drop)
}
