//! When to give up on a request.

use std::time::Duration;

use super::Error;

#[derive(Debug, Clone)]
pub(super) struct Retry {
    /// How long the source may stay silent.
    pub patience: Duration,
    /// How many requests in a row may fail.
    pub attempts: u32,
}

impl Default for Retry {
    fn default() -> Self {
        Self { patience: Duration::from_secs(30), attempts: 1 }
    }
}

impl Retry {
    pub async fn unless_stalled<T>(
        &self,
        step: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let ended = tokio::time::timeout(self.patience, step).await;
        ended.map_err(|_| Error::Stalled(self.patience))?
    }

    pub async fn run<T, F>(&self, request: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        for _ in 1..self.attempts {
            match self.unless_stalled(request()).await {
                Err(Error::Stalled(_) | Error::Store(_)) => {}
                outcome => return outcome,
            }
        }
        self.unless_stalled(request()).await
    }
}
