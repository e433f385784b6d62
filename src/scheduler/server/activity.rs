//! The reads that workers and routers report. They are only shown to operators, and not stored.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;

use crate::{
    api::{Activity, ReadTotals, WorkerActivity},
    routing::{Outcome, combine},
    scheduler::core::cluster::Session,
    text::human,
};

const MANY_CONFIRMED_READS: u64 = 100;
/// The recent totals cover one to two periods.
const PERIOD: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Activities {
    all: Option<Tally>,
    /// By worker ID, each tally with the session that last reported.
    workers: HashMap<String, (Session, Tally)>,
}

#[derive(Clone, Copy)]
struct Tally {
    total: ReadTotals,
    /// The total at the start of the previous period and of the open one, and those times.
    marks: [(ReadTotals, Instant); 2],
    spares: u64,
    spare_bytes: u64,
    /// The worker reports its reads itself, so routers' outcomes would count them twice.
    is_own: bool,
}

impl Activities {
    pub fn count_reads(&mut self, reads: ReadTotals) {
        self.all.get_or_insert_with(Tally::new).add(reads);
    }

    pub fn note(&mut self, worker_id: &str, session: Session, activity: WorkerActivity) {
        let reads = activity.totals.unwrap_or_default();
        self.count_reads(reads);
        let (latest, tally) =
            self.workers.entry(worker_id.into()).or_insert((session, Tally::new()));
        tally.add(reads);
        (*latest, tally.spares, tally.spare_bytes, tally.is_own) =
            (session, activity.spares, activity.spare_bytes, true);
    }

    /// Takes a router's queries as the worker's reads, unless it reports those itself.
    pub fn note_outcome(&mut self, worker_id: &str, session: Session, outcome: Outcome) {
        let (latest, tally) =
            self.workers.entry(worker_id.into()).or_insert((session, Tally::new()));
        if !tally.is_own {
            let (reads, errors) = (outcome.successes + outcome.failures, outcome.failures);
            // Failures have no time, and must not lower the mean.
            let micros = 1e6 * outcome.seconds / outcome.successes.max(1) as f64 * reads as f64;
            let reads = ReadTotals {
                reads,
                errors,
                first_byte_micros: micros as u64,
                ..ReadTotals::default()
            };
            tally.add(reads);
            *latest = session;
            self.count_reads(reads);
        }
    }

    pub fn forget(&mut self, worker_id: &str, session: Session) {
        if self.workers.get(worker_id).is_some_and(|(latest, _)| *latest == session) {
            self.workers.remove(worker_id);
        }
    }

    pub fn of_worker(&self, worker_id: &str) -> Option<Activity> {
        self.workers.get(worker_id).map(|(_, tally)| tally.summary())
    }

    pub fn spare_bytes_of(&self, worker_ids: &[String]) -> u64 {
        let chosen = self.workers.iter().filter(|(id, _)| worker_ids.contains(id));
        chosen.map(|(_, (_, tally))| tally.spare_bytes).fold(0, u64::saturating_add)
    }

    pub fn of_all(&self) -> Option<Activity> {
        let sum = |part: fn(&Tally) -> u64| {
            self.workers.values().map(|(_, tally)| part(tally)).fold(0, u64::saturating_add)
        };
        let (spares, spare_bytes) = (sum(|it| it.spares), sum(|it| it.spare_bytes));
        Some(Tally { spares, spare_bytes, ..self.all? }.summary())
    }
}

/// Advice on how to send fewer requests to the source, if there is any.
pub fn advice(activity: &Activity) -> Option<String> {
    let ReadTotals { confirmed_reads, changes, .. } = activity.total?;
    (confirmed_reads >= MANY_CONFIRMED_READS && changes == 0).then(|| {
        format!(
            "{} have waited for the source to confirm a copy, and none has found a change. For \
             keys that never change, write_once = [\"*.parquet\"] in their dataset saves that.",
            human::counted(confirmed_reads, "read"),
        )
    })
}

impl Tally {
    fn new() -> Self {
        let total = ReadTotals::default();
        Self {
            total,
            marks: [(total, Instant::now()); 2],
            spares: 0,
            spare_bytes: 0,
            is_own: false,
        }
    }

    fn add(&mut self, reads: ReadTotals) {
        let now = Instant::now();
        match now - self.marks[1].1 {
            open if open >= 2 * PERIOD => {
                self.marks = [(self.total, now - PERIOD), (self.total, now)]
            }
            open if open >= PERIOD => self.marks = [self.marks[1], (self.total, now)],
            _ => {}
        }
        self.total = combine(self.total, reads, u64::saturating_add);
    }

    fn summary(mut self) -> Activity {
        self.add(ReadTotals::default());
        let [(before, since), _] = self.marks;
        Activity {
            total: Some(self.total),
            recent: Some(combine(self.total, before, u64::saturating_sub)),
            recent_seconds: since.elapsed().as_secs_f64().max(1.0),
            spares: self.spares,
            spare_bytes: self.spare_bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_rate_follows_the_last_minute_and_the_total_stays() {
        let mut activities = Activities::default();
        let mut after = async |seconds, reads| {
            for _ in 0..seconds {
                activities.count_reads(ReadTotals { reads, ..ReadTotals::default() });
                tokio::time::advance(Duration::from_secs(1)).await;
            }
            let Activity { total, recent, recent_seconds, .. } = activities.of_all().unwrap();
            (total.unwrap().reads, recent.unwrap().reads as f64 / recent_seconds)
        };
        assert_eq!(after(10, 5).await, (50, 5.0));
        assert_eq!(after(100, 2).await, (250, 2.0));
        assert_eq!(after(60, 0).await, (250, 0.0));
    }
}
