//! A worker's health, from routers' reports, its fetches and its crashes.

mod crashes;
mod reports;

use std::{fmt, time::Duration};

pub(super) use self::reports::Latency;
use self::{crashes::Crashes, reports::Reports};
use crate::{
    routing::Outcome,
    scheduler::core::policy::{Config, Time},
};

/// Routers' reports expire once the latest is this old.
const MEMORY: Duration = Duration::from_secs(60);
/// Hysteresis: a symptom begins at the first threshold, and ends below the second.
const BAD_REPORTS: [f64; 2] = [0.8, 0.6];
const SLOWNESS: [f64; 2] = [5.0, 3.0];
const FAILED_FETCHES: [u32; 2] = [5, 2];
/// After a stall, failed fetches stop decaying for the first figure times `fetch_timeout`. That doubles
/// with each further stall, up to the second figure.
const SUSPENSION: [u32; 2] = [4, 256];
/// Slowness must last this many checks, so that a brief queue doesn't count.
const SLOW_CHECKS: usize = 3;
/// The least and the most slowness that is published to routers.
const NOTABLE_SLOWNESS: f64 = 2.0;
const MOST_SLOWNESS: f64 = 20.0;
/// Each check keeps at least this share of the slowness, so a worker's load returns gradually.
const SLOWNESS_KEPT: f64 = 0.6;

/// Why a worker is unwell, the gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Symptom {
    FailsQueries,
    Crashes,
    Slow,
    CannotWrite,
    FailsFetches,
}

impl fmt::Display for Symptom {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::FailsQueries => "fails queries, or routers cannot reach it",
            Self::Crashes => "keeps losing its stream",
            Self::Slow => "answers much more slowly than the others",
            Self::CannotWrite => "cannot write to its disk",
            Self::FailsFetches => "fails fetches that others complete",
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum FetchOutcome {
    Succeeded,
    Failed,
    /// The fetch made no progress for `fetch_timeout`.
    Stalled,
    /// Another worker has fetched a chunk on which this one failed or stalled.
    PeerSucceeded,
}

/// What the rest of the scheduler is told of a worker's health.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Verdict {
    pub symptom: Option<Symptom>,
    /// The worker is routed to last, and gets no copies that others can take.
    pub is_unwell: bool,
    /// The symptom has lasted so long that the worker's copies no longer count.
    pub is_unusable: bool,
    /// The value that is published to routers.
    pub slowness: f32,
}

#[derive(Clone, Default)]
pub struct Health {
    reports: Reports,
    pub(super) crashes: Crashes,
    /// Failed fetches since the last success, halved each epoch.
    failed_fetches: u32,
    /// Since the last success, another worker has fetched a chunk that this one failed to.
    has_peer_succeeded: bool,
    /// Stalls since the last success, and until when they keep `failed_fetches` from decaying.
    hangs: u32,
    suspended_until: Time,
    pub(super) cannot_write: bool,
    failing_since: Option<Time>,
    /// The slowness at the latest checks, newest first.
    slownesses: [f64; SLOW_CHECKS],
    verdict: Verdict,
}

impl Health {
    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    pub fn why_unwell(&self) -> Option<Symptom> {
        self.verdict.symptom.filter(|_| self.verdict.is_unwell)
    }

    pub fn failed_fetches(&self) -> u32 {
        self.failed_fetches
    }

    pub(super) fn observe_outcome(&mut self, outcome: Outcome, now: Time) {
        self.reports.add(outcome, now);
    }

    pub(super) fn observe_fetch(&mut self, outcome: FetchOutcome, config: &Config, now: Time) {
        match outcome {
            FetchOutcome::Succeeded => {
                (self.failed_fetches, self.hangs, self.suspended_until) = Default::default()
            }
            FetchOutcome::Failed | FetchOutcome::Stalled => {
                self.failed_fetches = self.failed_fetches.saturating_add(1)
            }
            FetchOutcome::PeerSucceeded => self.has_peer_succeeded = true,
        }
        self.has_peer_succeeded &= self.failed_fetches > 0;
        if outcome == FetchOutcome::Stalled && now >= self.suspended_until {
            let times =
                SUSPENSION[0].saturating_mul(2_u32.saturating_pow(self.hangs)).min(SUSPENSION[1]);
            self.suspended_until = now.saturating_add(config.fetch_timeout.saturating_mul(times));
            self.hangs += 1;
        }
    }

    /// Ends the suspension, since a restart may have fixed the stalls.
    pub(super) fn reconnect(&mut self, config: &Config, now: Time) {
        self.crashes.recover(config.restart_grace, now);
        self.suspended_until = Time::ZERO;
    }

    pub(super) fn end_epoch(&mut self, now: Time) {
        if now >= self.suspended_until {
            self.failed_fetches /= 2;
            self.has_peer_succeeded &= self.failed_fetches > 0;
        }
    }

    /// Whether `FailsFetches` has begun or ended since the last verdict.
    pub(super) fn has_new_fetch_symptom(&self) -> bool {
        match self.verdict.symptom {
            None => self.fails_fetches(),
            Some(symptom) => symptom == Symptom::FailsFetches && !self.fails_fetches(),
        }
    }

    fn fails_fetches(&self) -> bool {
        let limit =
            FAILED_FETCHES[usize::from(self.verdict.symptom == Some(Symptom::FailsFetches))];
        self.has_peer_succeeded && self.failed_fetches >= limit
    }

    /// Whether the verdict may change with time alone.
    pub(super) fn is_watched(&self) -> bool {
        let by_time = self.verdict.symptom.is_some_and(|it| it < Symptom::CannotWrite);
        by_time || self.verdict.slowness > 0.0 || self.crashes.loop_downtime().is_some()
    }

    /// Ages the evidence to `now`, and returns the recent latency.
    pub(super) fn advance(&mut self, config: &Config, now: Time) -> Option<Latency> {
        // A lull in the queries must not undo the downloads that have replaced a worker.
        let memory = if self.verdict.is_unusable { config.outage_grace } else { MEMORY };
        self.reports.expire(memory, now);
        self.crashes.advance(config.restart_grace, now);
        self.reports.latency()
    }

    /// Returns whether the verdict changed.
    pub(super) fn set_verdict(&mut self, verdict: Verdict) -> bool {
        std::mem::replace(&mut self.verdict, verdict) != verdict
    }

    /// The worker's own verdict, before the fleet-wide limit is applied.
    pub(super) fn examine(&mut self, slowness: f64, config: &Config, now: Time) -> Verdict {
        self.slownesses.rotate_right(1);
        self.slownesses[0] = slowness;
        let slowness = self.slownesses.into_iter().fold(f64::INFINITY, f64::min);
        let old = self.verdict;
        let limit = |symptom| usize::from(old.symptom == Some(symptom));
        let fails = self.reports.bad_share() >= BAD_REPORTS[limit(Symptom::FailsQueries)];
        self.failing_since = fails.then(|| self.failing_since.unwrap_or(now));
        let downtime = self.crashes.loop_downtime().filter(|&downtime| {
            old.symptom == Some(Symptom::Crashes)
                || downtime >= config.heartbeat_timeout.min(config.restart_grace)
        });
        let symptom = if fails {
            Some(Symptom::FailsQueries)
        } else if downtime.is_some() {
            Some(Symptom::Crashes)
        } else if slowness >= SLOWNESS[limit(Symptom::Slow)] {
            Some(Symptom::Slow)
        } else if self.cannot_write {
            Some(Symptom::CannotWrite)
        } else {
            self.fails_fetches().then_some(Symptom::FailsFetches)
        };
        let unusable_for = self.failing_since.map(|since| now.saturating_sub(since)).max(downtime);
        let shown = match symptom {
            Some(Symptom::FailsQueries) => MOST_SLOWNESS,
            _ => slowness.min(MOST_SLOWNESS).max(SLOWNESS_KEPT * f64::from(old.slowness)),
        };
        Verdict {
            symptom,
            is_unwell: symptom.is_some(),
            is_unusable: unusable_for.is_some_and(|t| old.is_unusable || t >= config.restart_grace),
            slowness: if shown >= NOTABLE_SLOWNESS { shown as f32 } else { 0.0 },
        }
    }
}
