//! How long one read waits for a place, and whose fault it is when nothing comes.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::upstream::{Miss, Upstream};
use crate::{api::Endpoint, data::reads::Declined};

/// How long a live worker may wait for its source without a byte to pass on. It gives up sooner by
/// itself, unless it has been told to be more patient or its disk hangs.
const SOURCE_SILENCE: Duration = Duration::from_secs(90);

#[derive(Clone, Copy)]
pub struct Patience {
    /// It doubles after a silence, so that a fleet that is merely slow still serves.
    limit: Duration,
    met_silence: bool,
    /// Even a worker that has a copy waits for the source, to confirm it.
    is_confirmed: bool,
}

impl Patience {
    pub fn new(worker_timeout: Duration) -> Self {
        Self { limit: worker_timeout, met_silence: false, is_confirmed: false }
    }

    /// For a step in which any worker may wait for its source, if `is_confirmed`.
    pub fn with_source(self, is_confirmed: bool) -> Self {
        Self { is_confirmed, ..self }
    }

    /// Waits for one step: a response's headers, or its next piece.
    ///
    /// A worker that reads through is silent while its source is, and breaks off when that does.
    /// `is_alive` tells the two apart.
    pub async fn wait<'a, T, Alive: Future<Output = bool>>(
        self,
        upstream: &'a Upstream,
        step: impl Future<Output = Result<T, Miss>>,
        is_alive: impl Fn(&'a Endpoint) -> Alive,
    ) -> Result<T, Miss> {
        // A source times its own requests out.
        let Upstream::Worker(worker, _) = upstream else { return step.await };
        let (limit, reads_through) = (self.limit, upstream.reads_source() || self.is_confirmed);
        let answers = || async { timeout(limit, is_alive(worker)).await.unwrap_or(false) };
        let silence = async {
            let began = Instant::now();
            loop {
                sleep(limit).await;
                if !reads_through || !answers().await {
                    return Miss::Silent(limit);
                } else if began.elapsed() >= SOURCE_SILENCE {
                    return Miss::SourceTrouble("it has kept the read waiting too long".into());
                }
            }
        };
        let miss = tokio::select! {
            biased;
            outcome = step => match outcome {
                Ok(done) => return Ok(done),
                Err(miss) => miss,
            },
            miss = silence => miss,
        };
        Err(match miss {
            Miss::Declined(Declined::BadGateway(reason)) if answers().await => {
                Miss::SourceTrouble(reason)
            }
            Miss::BrokeOff(_) if reads_through && answers().await => {
                Miss::SourceTrouble("the download has failed".into())
            }
            miss => miss,
        })
    }

    pub fn note(&mut self, miss: &Miss) {
        self.met_silence |= matches!(miss, Miss::Silent(_));
    }

    pub fn next_round(&mut self) {
        if std::mem::take(&mut self.met_silence) {
            self.limit = self.limit.saturating_mul(2);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::{super::upstream::Ask, *};

    const LIMIT: Duration = Duration::from_secs(2);

    /// The outcome of a step that takes so long, and the seconds that were spent on it.
    async fn wait(ask: Ask, takes: u64, alive: Option<bool>) -> (Result<(), Miss>, u64) {
        let (upstream, began) = (Upstream::Worker(Default::default(), ask), Instant::now());
        let step = async {
            sleep(Duration::from_secs(takes)).await;
            Ok(())
        };
        let is_alive =
            |_| async move { if let Some(alive) = alive { alive } else { pending().await } };
        let outcome = Patience::new(LIMIT).wait(&upstream, step, is_alive).await;
        (outcome, began.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_live_worker_may_wait_for_its_source_but_not_for_ever() {
        assert!(matches!(wait(Ask::ReadThrough, 80, Some(true)).await, (Ok(()), 80)));
        let outcome = wait(Ask::ReadThrough, 999, Some(true)).await;
        assert!(matches!(outcome, (Err(Miss::SourceTrouble(_)), 90)), "{outcome:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn any_other_silence_is_the_workers() {
        for (ask, alive, seconds) in [
            (Ask::Held, Some(true), 2),
            (Ask::ReadThrough, Some(false), 2),
            (Ask::ReadThrough, None, 4),
        ] {
            let (outcome, waited) = wait(ask, 999, alive).await;
            assert!(matches!(outcome, Err(Miss::Silent(_))), "{outcome:?}");
            assert_eq!(waited, seconds);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_502_or_a_broken_read_through_is_the_sources_trouble_only_if_the_worker_is_alive() {
        let bad_gateway: fn(String) -> Miss = |reason| Declined::BadGateway(reason).into();
        for (ask, miss, alive, blamed) in [
            (Ask::Held, bad_gateway, true, false),
            (Ask::Held, bad_gateway, false, true),
            (Ask::Held, Miss::BrokeOff, true, true),
            (Ask::ReadThrough, Miss::BrokeOff, true, false),
            (Ask::ReadThrough, Miss::BrokeOff, false, true),
        ] {
            let upstream = Upstream::Worker(Default::default(), ask);
            let step = ready(Err::<(), _>(miss(String::new())));
            let outcome = Patience::new(LIMIT).wait(&upstream, step, |_| ready(alive)).await;
            assert_eq!(outcome.unwrap_err().is_workers_fault(), blamed, "{ask:?}, {alive}");
        }
    }
}
