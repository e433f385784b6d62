//! The dry run: the real planner, on a copy of the cluster that has been told of the changes as the
//! real one would be.

use std::collections::BTreeMap;

use super::workers::ratio;
use crate::{
    api::{
        Hello, Inventory, Movement, NewWorkers, PlanOutline, PreviewPlanRequest,
        PreviewPlanResponse, subscribe_request::Kind,
    },
    cluster::{Cluster, Command, Rejection, Time, status::saturate},
    planner::{Policy, Report},
    table::{BadField, ChunkCopy, State},
};

/// On full disks each plan can free room for the next. This many are looked ahead.
const MAX_ROUNDS: usize = 8;

impl Cluster {
    /// What ending the epoch would do, after the changes in `request`.
    pub fn preview(
        mut self,
        request: PreviewPlanRequest,
        now: Time,
    ) -> Result<PreviewPlanResponse, Rejection> {
        if self.is_warming() {
            return Err(Rejection::WarmingUp);
        }
        let before = self.outline();
        self.suppose_added(&request.add_workers, now)?;
        for id in request.remove_worker_ids {
            self.execute(Command::Drain(id), now)?;
        }
        if let Some(factor) = request.replication_factor {
            self.suppose_factor(factor)?;
        }
        let mut change = self.end_epoch(now).plan;
        for _ in 0..MAX_ROUNDS {
            if !self.planner.is_unfinished() || !self.suppose_carried_out() {
                break;
            }
            self.planner.reconsider_all();
            change += &self.planner.plan();
        }
        let after = self.outline();
        Ok(PreviewPlanResponse {
            fetches: change.fetches(),
            fetch_bytes: change.fetch_bytes(),
            drops: change.drops(),
            before: Some(before),
            fits: after.short_chunks == 0,
            after: Some(after),
            movements: movements(&change),
        })
    }

    fn suppose_added(&mut self, kinds: &[NewWorkers], now: Time) -> Result<(), Rejection> {
        let models = self.models();
        let (mut models, mut number) = (models.iter().cycle(), 0);
        for (index, kind) in kinds.iter().enumerate() {
            // `connect` ends this at the limit on workers, whatever the count.
            for _ in 0..kind.count {
                let worker_id = loop {
                    number += 1;
                    let id = format!("new-{number}");
                    if self.workers.find(&id).is_none() && !self.drained.contains(&id) {
                        break id;
                    }
                };
                let hello = resembling(models.next().cloned().unwrap_or_default(), kind, worker_id);
                let session = self.connect(hello, now).map_err(|rejection| match rejection {
                    Rejection::Invalid(bad) => bad.within("add_workers", index).into(),
                    other => other,
                })?;
                self.receive(
                    session,
                    Kind::Inventory(Inventory { last: true, ..Inventory::default() }),
                    now,
                )?;
            }
        }
        Ok(())
    }

    /// The present workers, in an order of which any start has each zone's part of the fleet.
    fn models(&self) -> Vec<Hello> {
        let mut by_zone = BTreeMap::<_, Vec<_>>::new();
        for worker in self.workers.by_id().values().map(|&at| &self.workers[at]) {
            if !worker.drained {
                by_zone.entry(&worker.hello.zone).or_default().push(&worker.hello);
            }
        }
        let mut spread = Vec::new();
        for zone in by_zone.values() {
            let place = |index| (index as f64 + 0.5) / zone.len() as f64;
            spread.extend(zone.iter().enumerate().map(|(index, &hello)| (place(index), hello)));
        }
        spread.sort_by(|a, b| a.0.total_cmp(&b.0));
        spread.into_iter().map(|(_, hello)| hello.clone()).collect()
    }

    fn suppose_factor(&mut self, factor: f64) -> Result<(), BadField> {
        let least = f64::from(self.planner.policy().datasets[0].min_replicas);
        let most = f64::from(Policy::MAX_REPLICAS);
        if !(least..=most).contains(&factor) {
            let problem = format!("must be from min_replicas ({least}) to {most}");
            return Err(BadField::new("replication_factor", problem));
        }
        self.planner.set_replication_factor(factor);
        Ok(())
    }

    /// Skips to when the planned copies are held, and those that they replace are gone. Returns
    /// whether that freed any room.
    fn suppose_carried_out(&mut self) -> bool {
        let mut freed = false;
        for chunk in self.planner.ledger.select(|_, entry| entry.in_catalog()) {
            let is_replaced =
                self.planner.planned(chunk).count() >= self.minimum(self.table().entry(chunk));
            for copy in self.table().copies(chunk).to_vec() {
                if copy.is_planned() && !copy.state.is_confirmed() {
                    self.planner.ledger.put(chunk, ChunkCopy::planned(copy.worker, State::Held));
                } else if !copy.is_planned() && is_replaced {
                    self.planner.ledger.remove(chunk, copy.worker);
                    freed = true;
                }
            }
        }
        freed
    }

    fn outline(&self) -> PlanOutline {
        let mut outline = PlanOutline {
            capacity_bytes: Some(0),
            byte_imbalance: self.byte_imbalance(),
            ..PlanOutline::default()
        };
        for at in self.keepers() {
            let (bytes, capacity) = (
                saturate(self.planner.account(at).planned()),
                self.workers[at].hello.capacity_bytes,
            );
            outline.workers += 1;
            outline.bytes = outline.bytes.saturating_add(bytes);
            outline.capacity_bytes =
                outline.capacity_bytes.zip(capacity).map(|(sum, one)| sum.saturating_add(one));
            outline.fullest_disk =
                outline.fullest_disk.max(ratio(bytes as f64, capacity.unwrap_or(0) as f64));
        }
        for (chunk, entry) in self.table().catalog() {
            let copies =
                self.planner.planned(chunk).count() + usize::from(self.planner.presumed(chunk));
            let missing = self.minimum(entry).saturating_sub(copies) as u64;
            outline.copies += copies as u64;
            outline.short_chunks += u64::from(missing > 0);
            outline.missing_bytes =
                outline.missing_bytes.saturating_add(missing.saturating_mul(entry.size));
        }
        outline
    }
}

/// `model`, but for what `kind` sets.
fn resembling(model: Hello, kind: &NewWorkers, worker_id: String) -> Hello {
    let labels = Some(kind.labels.clone()).filter(|labels| !labels.is_empty());
    Hello {
        worker_id,
        capacity_bytes: kind.capacity_bytes.or(model.capacity_bytes),
        weight: kind.weight.or(model.weight),
        zone: kind.zone.clone().unwrap_or(model.zone),
        labels: labels.map_or(model.labels, |labels| labels.into_iter().collect()),
        ..model
    }
}

/// A report's causes, for the wire.
pub fn movements(report: &Report) -> Vec<Movement> {
    let movements = report.movements().map(|(reason, tally)| Movement {
        reason: reason.name().to_owned(),
        fetches: tally.fetches,
        fetch_bytes: tally.fetch_bytes,
        drops: tally.drops,
    });
    movements.collect()
}
