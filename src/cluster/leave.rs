//! A planned stop: hand over, step out of Locate, wait out the drop delay, go.

use super::{Cluster, Rejection, Time};
use crate::{
    planner::Standing,
    table::{ChunkIx, State, WorkerIx},
};

#[derive(Clone)]
pub(super) struct Leaving {
    pub permanent: bool,
    stage: Stage,
}

#[derive(Clone)]
enum Stage {
    /// The chunks that still needed it, when all were last looked at.
    HandingOver(Vec<ChunkIx>),
    /// It is out of the next routes. The delay starts once those have been published.
    SteppingOut,
    Departing {
        until: Time,
    },
}

impl Leaving {
    pub fn is_departing(&self) -> bool {
        !matches!(self.stage, Stage::HandingOver(_))
    }

    pub fn deadline(&self) -> Option<Time> {
        match self.stage {
            Stage::HandingOver(_) => None,
            Stage::SteppingOut => Some(Time::ZERO),
            Stage::Departing { until } => Some(until),
        }
    }
}

impl Cluster {
    pub(super) fn begin_leave(
        &mut self,
        worker: WorkerIx,
        permanent: bool,
        now: Time,
    ) -> Result<(), Rejection> {
        self.require_service(worker, "leave came before the inventory's last page", now)?;
        if self.workers[worker].leaving().is_none_or(|old| permanent && !old.permanent) {
            self.set_leaving(worker, Leaving { permanent, stage: Stage::HandingOver(Vec::new()) });
            self.presence_changed(worker);
        }
        Ok(())
    }

    /// Takes each leave a step further, and returns whether any worker's presence has changed.
    /// The plan must be up to date.
    pub(super) fn see_off(&mut self, now: Time) -> bool {
        for worker in self.workers.matching(|worker| worker.leaving().is_some()) {
            let Some(leaving) = self.workers[worker].service_mut().and_then(|s| s.leaving.as_mut())
            else {
                continue;
            };
            let (permanent, was_departing) = (leaving.permanent, leaving.is_departing());
            let stage = match std::mem::replace(&mut leaving.stage, Stage::SteppingOut) {
                Stage::HandingOver(chunks) => self.hand_over(worker, permanent, chunks),
                Stage::SteppingOut => {
                    Ok(Stage::Departing { until: now.saturating_add(self.config.drop_delay) })
                }
                Stage::Departing { until } if now < until => Ok(Stage::Departing { until }),
                // Another holder may have failed meanwhile.
                Stage::Departing { .. } => match self.hand_over(worker, permanent, Vec::new()) {
                    Ok(Stage::SteppingOut) => {
                        self.let_leave(worker, permanent, now);
                        continue;
                    }
                    setback => setback,
                },
            };
            match stage {
                Ok(stage) => {
                    let leaving = Leaving { permanent, stage };
                    if leaving.is_departing() != was_departing {
                        self.presence_changed(worker);
                    }
                    self.set_leaving(worker, leaving);
                }
                Err(rejection) => self.close(worker, Err(rejection), now),
            }
        }
        !self.changed_presence.is_empty()
    }

    fn hand_over(
        &self,
        worker: WorkerIx,
        permanent: bool,
        mut chunks: Vec<ChunkIx>,
    ) -> Result<Stage, Rejection> {
        let needs_it = |chunk| self.depends_on(chunk, worker, permanent);
        while chunks.pop_if(|chunk| !needs_it(*chunk)).is_some() {}
        if chunks.is_empty() {
            chunks = self.planner.ledger.chunks_on(&[worker]);
            chunks.retain(|&chunk| needs_it(chunk));
        }
        match chunks.last() {
            None => Ok(Stage::SteppingOut),
            Some(&chunk) if self.is_stranded(chunk) => {
                Err(Rejection::Irreplaceable { chunk_id: self.table().id(chunk).to_owned() })
            }
            Some(_) => Ok(Stage::HandingOver(chunks)),
        }
    }

    fn depends_on(&self, chunk: ChunkIx, leaver: WorkerIx, permanent: bool) -> bool {
        let holds = self.table().copy(chunk, leaver).is_some_and(|c| c.state.is_confirmed());
        if !holds || !self.table().entry(chunk).in_catalog() {
            return false;
        }
        let staying = self.table().copies(chunk).iter();
        let mut staying = staying.filter(|copy| self.workers[copy.worker].is_staying());
        !staying.clone().any(|copy| copy.state == State::Held)
            || (permanent && staying.any(|copy| copy.is_planned() && copy.state != State::Held))
    }

    /// No other worker is to have the chunk, and nothing is under way that could make room.
    fn is_stranded(&self, chunk: ChunkIx) -> bool {
        let has_heir = self.planner.planned(chunk).any(|copy| {
            let standing = self.planner.roster().member(copy.worker).standing;
            matches!(standing, Standing::Active | Standing::Resting)
        });
        let is_busy = |(at, _)| {
            let account = self.planner.account(at);
            self.planner.roster().member(at).standing == Standing::Active
                && (account.fetches > 0 || account.used > account.claimed)
        };
        let may_find_room = self.planner.is_unfinished()
            && (self.retry_at.is_some() || self.workers.iter().any(is_busy));
        !has_heir && !may_find_room
    }

    fn let_leave(&mut self, worker: WorkerIx, permanent: bool, now: Time) {
        self.close(worker, Ok(()), now);
        if permanent {
            self.dismiss(&[worker], now);
        }
    }

    fn set_leaving(&mut self, worker: WorkerIx, leaving: Leaving) {
        if let Some(service) = self.workers[worker].service_mut() {
            service.leaving = Some(leaving);
        }
    }
}
