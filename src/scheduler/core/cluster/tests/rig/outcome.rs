//! The guarantees that hold once a cluster has settled, with every worker connected.

use std::collections::BTreeSet;

use super::{Machine, World};
use crate::api::{Chunk, content::Content};

impl World {
    /// Every chunk has its copies, in as many zones as can be, unless there is no room for more
    /// and status says so.
    pub fn check_outcome(&self) {
        let is_connected = |machine: &&Machine| machine.is_connected();
        let on_disks: u64 = self.machines.iter().filter(is_connected).map(Machine::used).sum();
        assert_eq!(self.status().used_bytes, on_disks, "status miscounts the bytes on disks");
        for (id, listed) in &self.checker.catalog {
            self.check_chunk(id, listed.chunk.size_bytes());
        }
        self.check_promises();
        self.machines.iter().filter(is_connected).for_each(|machine| self.check_spares(machine));
    }

    /// Each spare is of an on-demand object, or of a chunk as the catalog has it now.
    fn check_spares(&self, machine: &Machine) {
        let name = &machine.hello.worker_id;
        let outdated = machine.spares.iter().find(|spare| self.source.is_outdated(spare));
        assert_eq!(outdated, None, "{name} keeps an outdated spare");
        for spare in machine.spares.iter().filter(|spare| !machine.is_on_demand(&spare.id)) {
            let (id, content) = (&spare.id, Content::of(spare).unwrap());
            let is_listed =
                self.checker.catalog.get(id).is_some_and(|l| l.content().agrees_with(&content));
            assert!(is_listed, "{name} keeps a spare of {id}, which the catalog lacks");
        }
    }

    fn check_chunk(&self, id: &str, size: u64) {
        let (dataset, chunk) = (
            self.cluster.owners.catalog.dataset_of(id),
            self.cluster.owners.catalog.find_listed(id),
        );
        let replicas = self.replicas(id);
        let holders = (0..self.machines.len()).filter(|&w| self[w].disk.contains_key(id));
        let holders: Vec<_> = holders.filter(|&worker| self[worker].is_connected()).collect();
        assert_eq!(replicas, holders, "the replicas of {id} aren't the workers that have it");

        let is_eligible = |worker: &usize| {
            let Machine { hello, .. } = &self[*worker];
            self[*worker].is_connected()
                && dataset.admits(&hello.labels)
                && !self.checker.drained.contains(&hello.worker_id)
        };
        let eligible: Vec<_> = (0..self.machines.len()).filter(is_eligible).collect();
        let placed: Vec<_> = replicas.iter().copied().filter(is_eligible).collect();
        let has_room = |worker: &&usize| {
            let capacity = self[**worker].hello.capacity_bytes.unwrap_or(u64::MAX);
            // On-demand objects, even reserved ones, give way to minimum copies.
            let is_short = placed.len() < dataset.min_replicas.into();
            let stays = |chunk: &&Chunk| !(is_short && self.source.objects.contains_key(&chunk.id));
            let sizes = self[**worker].disk.values().filter(stays).map(Chunk::size_bytes);
            let overhead = u64::from(self[**worker].hello.copy_overhead_bytes);
            let needed: u64 = sizes.chain([size]).map(|size| size + overhead).sum();
            !replicas.contains(worker) && needed <= capacity
        };
        let open: Vec<_> = eligible.iter().filter(has_room).collect();
        let target = usize::from(self.cluster.owners.demand.targets().of(chunk.unwrap()));
        let pinned =
            self.checker.promises.iter().filter(|p| p.id == id && self.now < p.end).count();
        assert!(placed.len() <= target.max(pinned), "{id} is on {replicas:?}, and needs {target}");
        if placed.len() < target.min(eligible.len()) {
            assert!(open.is_empty(), "{id} is on {replicas:?} of {target}, and fits on {open:?}");
            assert!(self.warns_of("add capacity"), "{id} is short, and status doesn't say so");
        }
        if placed.len() >= target {
            assert_eq!(placed, replicas, "{id} stays on a worker that may not have it");
        }
        let zones: BTreeSet<_> = placed.iter().map(|&worker| &self[worker].hello.zone).collect();
        let new_zone = open.iter().find(|&&&worker| !zones.contains(&self[worker].hello.zone));
        assert!(
            zones.len() == placed.len()
                || new_zone.is_none()
                || pinned > 0
                || self.warns_of("Fetches fail"),
            "{id} doubles a zone on {replicas:?}, and fits on {new_zone:?}"
        );
    }
}
