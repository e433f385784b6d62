//! The one layer that repeats requests, and gives up on them.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};

use super::{Error, pace::Pace};
use crate::net::backoff::Backoff;

/// For a source that is silent, since each attempt is long, and for one that has never answered,
/// since its address is most likely wrong.
const FEW_ATTEMPTS: u32 = 3;

#[derive(Debug, Clone)]
pub(super) struct Retry {
    /// How long the source may stay silent.
    pub patience: Duration,
    /// How many requests in a row may fail.
    pub attempts: u32,
    pub pace: Arc<Pace>,
}

/// The failures of one call since it last made progress.
#[derive(Default)]
pub(super) struct Failures {
    count: u32,
    stalls: u32,
    backoff: Backoff,
}

impl Default for Retry {
    fn default() -> Self {
        Self { patience: Duration::from_secs(30), attempts: 4, pace: Arc::default() }
    }
}

impl Retry {
    pub async fn unless_stalled<T>(
        &self,
        step: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        timeout(self.patience, step).await.map_err(|_| Error::Stalled(self.patience))?
    }

    /// Makes `request` until it succeeds, fails for good, or has failed too often.
    pub async fn run<T, F: Future<Output = Result<T, Error>>>(
        &self,
        request: impl Fn() -> F,
    ) -> Result<T, Error> {
        self.run_after(&mut Failures::default(), request).await
    }

    /// Like [`run`](Self::run), with only the attempts that `failures` leave.
    pub async fn run_after<T, F: Future<Output = Result<T, Error>>>(
        &self,
        failures: &mut Failures,
        request: impl Fn() -> F,
    ) -> Result<T, Error> {
        loop {
            match self.attempt(request()).await {
                Ok(answer) => return Ok(answer),
                Err(error) => self.back_off(failures, error).await?,
            }
        }
    }

    /// Counts `error` and pauses, or returns it if no further attempt is due.
    pub async fn back_off(&self, failures: &mut Failures, error: Error) -> Result<(), Error> {
        failures.count += 1;
        failures.stalls += u32::from(matches!(error, Error::Stalled(_)));
        let unanswered = if self.pace.has_answered() { failures.stalls } else { failures.count };
        if !error.may_pass() || failures.count >= self.attempts || unanswered >= FEW_ATTEMPTS {
            return Err(error);
        }
        sleep(failures.backoff.next_pause()).await;
        Ok(())
    }

    async fn attempt<T>(
        &self,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        self.pace.turn().await?;
        let sent = Instant::now();
        let outcome = self.unless_stalled(request).await;
        self.pace.record(sent, outcome.as_ref().err());
        outcome
    }
}
