//! Jobs, and what their reservations promise them.

use std::time::{Duration, UNIX_EPOCH};

use super::World;
use crate::{
    api::{Hello, ReserveRequest, Want, offer::Kind},
    scheduler::core::cluster::{Command, Rejection, Time},
};

/// A claim that has been acknowledged.
pub(super) struct Promise {
    pub name: String,
    pub id: String,
    /// Empty for any.
    zone: String,
    pub end: Time,
}

impl Promise {
    /// Whether it still holds, and a copy on this worker would keep it.
    pub fn binds(&self, worker: &Hello, now: Time) -> bool {
        now < self.end && (self.zone.is_empty() || self.zone == worker.zone)
    }
}

impl World {
    /// Asks for one object from now on, and takes what is offered.
    pub fn reserve(
        &mut self,
        name: &str,
        id: &str,
        zone: &str,
        duration: Duration,
    ) -> Result<Kind, Rejection> {
        let (name, id, zone) = (name.to_owned(), id.to_owned(), zone.to_owned());
        let end = self.now + duration;
        let want = Want {
            chunk_id: id.clone(),
            zone: zone.clone(),
            end_time: Some((UNIX_EPOCH + end).into()),
            size_bytes: self.source.objects.get(&id).copied().filter(|_| self.jobs_know_sizes),
            ..Want::default()
        };
        let request =
            ReserveRequest { name: name.clone(), wants: vec![want], ..Default::default() };
        let mut deal = self.cluster.negotiate(request, self.now)?;
        let offer = deal.response.offers.remove(0).kind.unwrap();
        if let Kind::Bid(bid) = &offer {
            deal.bids.push(bid.bid_id);
        }
        if self.execute(Command::Confirm { name: deal.name, bids: deal.bids }).unwrap() > 0 {
            self.checker.promises.push(Promise { name, id, zone, end });
        }
        Ok(offer)
    }

    /// Each reserved object has a replica in its zone, unless no worker there has room to spare,
    /// or nobody can tell its size.
    pub(super) fn check_promises(&self) {
        let policy = &self.cluster.owners.config.policy;
        for promise in &self.checker.promises {
            let (id, dataset) = (&promise.id, policy.dataset(policy.dataset_of(&promise.id)));
            let is_kept = |&worker: &usize| promise.binds(&self[worker].hello, self.now);
            let could_keep = self.machines.iter().any(|machine| {
                machine.is_connected()
                    && promise.binds(&machine.hello, self.now)
                    && machine.hello.capacity_bytes.is_none()
                    && dataset.admits(&machine.hello.labels)
                    && !self.checker.drained.contains(&machine.hello.worker_id)
            });
            let replicas = self.replicas(id);
            assert!(
                replicas.iter().any(is_kept) || !could_keep || !self.can_know_size(id),
                "reserved {id} is on {replicas:?}"
            );
        }
    }

    /// A size that the job didn't give, or that a purge has voided, can come only from a worker that keeps spares.
    fn can_know_size(&self, id: &str) -> bool {
        let table = self.cluster.routes().table;
        (self.jobs_know_sizes && !self.checker.removed.contains(id))
            || table.find(id).is_some_and(|chunk| table.entry(chunk).is_routed())
            || self.machines.iter().any(|m| m.is_connected() && m.hello.keeps_spares)
    }
}
