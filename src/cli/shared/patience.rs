//! Repeats calls that are safe to repeat while the scheduler starts, restarts or fails over.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Response, Status};

/// Short, because an address that has never answered is most likely the wrong one.
const BEFORE_AN_ANSWER: Duration = Duration::from_secs(3);
const AFTER_AN_ANSWER: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(200);
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

/// Spans the calls of one command.
#[derive(Default)]
pub struct Patience {
    answered: bool,
}

impl Patience {
    /// Makes `call` again for as long as it is worth waiting out `UNAVAILABLE`.
    pub async fn call<T>(
        &mut self,
        mut call: impl AsyncFnMut() -> Result<Response<T>, Status>,
    ) -> Result<T, Status> {
        let patience = if self.answered { AFTER_AN_ANSWER } else { BEFORE_AN_ANSWER };
        let deadline = Instant::now() + patience;
        let late = |_| Status::deadline_exceeded("the scheduler did not answer in time");
        loop {
            match timeout(CALL_TIMEOUT, call()).await.map_err(late)? {
                Err(status) if status.code() == Code::Unavailable && Instant::now() < deadline => {
                    sleep(PAUSE).await;
                }
                outcome => {
                    self.answered |= outcome.is_ok();
                    return outcome.map(Response::into_inner);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_a_scheduler_that_has_answered_is_given_time_to_restart() {
        let mut patience = Patience::default();
        for (down_for, answers) in [(10, false), (1, true), (10, true), (60, false)] {
            let back = Instant::now() + Duration::from_secs(down_for);
            let call = async || {
                (Instant::now() >= back).then(|| Response::new(())).ok_or(Status::unavailable(""))
            };
            assert_eq!(patience.call(call).await.is_ok(), answers, "down for {down_for}s");
        }
    }
}
