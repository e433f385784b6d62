//! `--wait`: asking the scheduler again until the cluster has got somewhere.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::bail;
use indicatif::ProgressBar;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use super::{exit::Exit, output::safe, values};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// A look that kept the scheduler busy is followed by a pause this many times as long.
const REST: u32 = 4;
const REPORT_INTERVAL: Duration = Duration::from_secs(2);
/// Long enough for a scheduler and its workers to start, or for a new leader to take charge.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, clap::Args)]
pub struct WaitArgs {
    /// Wait until it is done. Gives up once the scheduler has been idle or unreachable for 30s
    #[arg(long)]
    pub wait: bool,
    /// Wait this long, whatever happens meanwhile
    #[arg(long, value_name = "DURATION", value_parser = values::duration, requires = "wait")]
    timeout: Option<Duration>,
}

/// What one look at the cluster found. The text says what is left to do.
pub enum Progress {
    Done,
    Moving(String),
    /// Not done, and the scheduler has nothing under way.
    Idle(String),
}

impl WaitArgs {
    /// Calls `look` until it is done, and reports progress on standard error.
    pub async fn until(
        &self,
        look: impl AsyncFnMut() -> Result<Progress, Status>,
    ) -> anyhow::Result<()> {
        self.until_shown(&ProgressBar::hidden(), look).await
    }

    /// Like [`until`](Self::until), but progress is `bar`'s message wherever that can be seen.
    pub async fn until_shown(
        &self,
        bar: &ProgressBar,
        mut look: impl AsyncFnMut() -> Result<Progress, Status>,
    ) -> anyhow::Result<()> {
        let started = Instant::now();
        let (mut moved, mut reported) = (started, (started, String::new()));
        loop {
            let time_left = self.timeout.map_or(PATIENCE, |t| t.saturating_sub(started.elapsed()));
            let asked = Instant::now();
            let found =
                timeout(time_left.max(REPORT_INTERVAL), look()).await.unwrap_or_else(|_| {
                    Err(Status::unavailable("the scheduler did not answer in time"))
                });
            let left = match &found {
                Ok(Progress::Done) => return Ok(()),
                Ok(Progress::Moving(left)) => {
                    moved = Instant::now();
                    left
                }
                Ok(Progress::Idle(left)) => left,
                Err(status) if status.code() == Code::Unavailable => status.message(),
                Err(status) => bail!(status.clone()),
            }
            .to_owned();
            let reason_to_stop = match self.timeout {
                Some(limit) => (started.elapsed() >= limit).then_some("timed out"),
                None => (moved.elapsed() >= PATIENCE).then_some("nothing is moving"),
            };
            if let Some(reason) = reason_to_stop {
                found?;
                bail!(Exit::Attention(format!("{reason}: {left}")));
            }
            if !bar.is_hidden() {
                bar.set_message(safe(&left).into_owned());
            } else if reported.0.elapsed() >= REPORT_INTERVAL && reported.1 != left {
                // Progress that can't be shown is no reason to stop.
                let _ = writeln!(io::stderr(), "waiting: {}", safe(&left));
                reported = (Instant::now(), left);
            }
            sleep((asked.elapsed() * REST).clamp(POLL_INTERVAL, REPORT_INTERVAL)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn wait(limit: Option<&str>, look: impl Fn(u64) -> Result<Progress, Status>) -> String {
        let args =
            WaitArgs { wait: true, timeout: limit.map(|text| values::duration(text).unwrap()) };
        let started = Instant::now();
        let outcome = args.until(async || look(started.elapsed().as_secs())).await;
        let outcome = outcome.map_or_else(|error| error.to_string(), |()| "done".into());
        format!("{}s {outcome}", started.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn outlasts_a_restart_and_slow_work_but_not_an_idle_scheduler() {
        let slow = |second| match second {
            ..10 => Err(Status::unavailable("down")),
            10..100 => Ok(Progress::Moving("busy".into())),
            _ => Ok(Progress::Done),
        };
        let idle = |_| Ok(Progress::Idle("no room".into()));
        assert_eq!(wait(None, slow).await, "100s done");
        assert_eq!(wait(Some("50s"), slow).await, "50s timed out: busy");
        assert_eq!(wait(None, idle).await, "30s nothing is moving: no room");
        assert!(wait(None, |_| Err(Status::permission_denied(""))).await.starts_with("0s"));
    }
}
