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
const WHILE_BLOCKED: Duration = Duration::from_secs(30);
/// Longer than the default `fetch_timeout`, after which the scheduler says what is wrong.
const WHILE_UNDER_WAY: Duration = Duration::from_mins(20);

#[derive(Debug, clap::Args)]
pub struct WaitArgs {
    /// Wait until it is done. Without progress, gives up after 30s of being blocked, or after 20m
    #[arg(long)]
    pub wait: bool,
    /// Wait this long, whatever happens meanwhile
    #[arg(long, value_name = "DURATION", value_parser = values::duration, requires = "wait")]
    timeout: Option<Duration>,
}

/// What is left to do, as one look at the cluster found it.
pub struct Left {
    /// A count that falls as the work gets done.
    pub steps: u64,
    pub text: String,
    /// Why waiting alone won't finish it.
    pub blocker: Option<String>,
}

impl WaitArgs {
    /// Calls `look` until nothing is left, and reports progress on standard error.
    pub async fn until(
        &self,
        look: impl AsyncFnMut() -> Result<Option<Left>, Status>,
    ) -> anyhow::Result<()> {
        self.until_shown(&ProgressBar::hidden(), look).await
    }

    /// Like [`until`](Self::until), but progress is `bar`'s message wherever that can be seen.
    pub async fn until_shown(
        &self,
        bar: &ProgressBar,
        mut look: impl AsyncFnMut() -> Result<Option<Left>, Status>,
    ) -> anyhow::Result<()> {
        let started = Instant::now();
        let (mut standstill, mut reported) = (Standstill::new(), (started, String::new()));
        loop {
            let time_left =
                self.timeout.map_or(WHILE_BLOCKED, |t| t.saturating_sub(started.elapsed()));
            let asked = Instant::now();
            let answer =
                timeout(time_left.max(REPORT_INTERVAL), look()).await.unwrap_or_else(|_| {
                    Err(Status::unavailable("the scheduler did not answer in time"))
                });
            let Some(found) = answer.transpose() else { return Ok(()) };
            let text = match &found {
                Ok(left) => left.text.clone(),
                Err(status) if status.code() == Code::Unavailable => status.message().to_owned(),
                Err(status) => bail!(status.clone()),
            };
            standstill.record(found.as_ref().ok());
            let reason_to_stop = match self.timeout {
                Some(limit) => (started.elapsed() >= limit).then_some("timed out"),
                None => standstill.is_too_long().then_some("nothing is moving"),
            };
            if let Some(reason) = reason_to_stop {
                let blocker = found?.blocker.map(|why| format!(". {why}")).unwrap_or_default();
                bail!(Exit::Attention(format!("{reason}: {text}{blocker}")));
            }
            if !bar.is_hidden() {
                bar.set_message(safe(&text).into_owned());
            } else if reported.0.elapsed() >= REPORT_INTERVAL && reported.1 != text {
                // Progress that can't be shown is no reason to stop.
                let _ = writeln!(io::stderr(), "waiting: {}", safe(&text));
                reported = (Instant::now(), text);
            }
            sleep((asked.elapsed() * REST).clamp(POLL_INTERVAL, REPORT_INTERVAL)).await;
        }
    }
}

/// The time since the last progress.
///
/// Retries make the steps that are left go up and down for ever, so only a record is progress: the
/// most steps so far, which means new work, or the fewest since then.
struct Standstill {
    most: u64,
    fewest: u64,
    since: Instant,
    /// How much of that time the work was blocked, or the scheduler out of reach.
    blocked: Duration,
    looked: Instant,
}

impl Standstill {
    fn new() -> Self {
        let now = Instant::now();
        Self { most: 0, fewest: 0, since: now, blocked: Duration::ZERO, looked: now }
    }

    /// `None` stands for a look that got no answer.
    fn record(&mut self, found: Option<&Left>) {
        let now = Instant::now();
        match found {
            Some(&Left { steps, .. }) if !(self.fewest..=self.most).contains(&steps) => {
                *self = Self { most: self.most.max(steps), fewest: steps, ..Self::new() };
            }
            Some(Left { blocker: None, .. }) => {}
            _ => self.blocked += now - self.looked,
        }
        self.looked = now;
    }

    fn is_too_long(&self) -> bool {
        self.blocked >= WHILE_BLOCKED || self.since.elapsed() >= WHILE_UNDER_WAY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Found = Result<Option<Left>, Status>;

    async fn wait(limit: Option<&str>, look: impl Fn(u64) -> Found) -> String {
        let args =
            WaitArgs { wait: true, timeout: limit.map(|text| values::duration(text).unwrap()) };
        let started = Instant::now();
        let outcome = args.until(async || look(started.elapsed().as_secs())).await;
        let outcome = outcome.map_or_else(|error| error.to_string(), |()| "done".into());
        format!("{}s {outcome}", started.elapsed().as_secs())
    }

    fn left(steps: u64, blocker: Option<&str>) -> Found {
        let blocker = blocker.map(String::from);
        Ok((steps > 0).then(|| Left { steps, text: "busy".into(), blocker }))
    }

    #[tokio::test(start_paused = true)]
    async fn outlasts_a_restart_and_a_long_download() {
        let slow = |second| match second {
            ..10 => Err(Status::unavailable("down")),
            10..1000 => left(1, None),
            _ => left(0, None),
        };
        assert_eq!(wait(None, slow).await, "1000s done");
        assert_eq!(wait(Some("50s"), slow).await, "50s timed out: busy");
        assert!(wait(None, |_| Err(Status::permission_denied(""))).await.starts_with("0s"));
        assert!(wait(None, |_| Err(Status::unavailable("down"))).await.starts_with("30s"));
    }

    #[tokio::test(start_paused = true)]
    async fn progress_is_never_timed_out_even_after_more_work_has_come() {
        let growing = |second| left(if second < 5 { 1 } else { 300 - second / 20 }, Some("No."));
        assert_eq!(wait(None, growing).await, "6000s done");
    }

    #[tokio::test(start_paused = true)]
    async fn retries_are_no_progress_and_their_blocker_is_named() {
        let retried = |second| left(2 - second % 2, (second % 2 == 1).then_some("It fails."));
        assert_eq!(wait(None, retried).await, "61s nothing is moving: busy. It fails.");
        let full = |_| left(1, Some("No room."));
        assert_eq!(wait(None, full).await, "30s nothing is moving: busy. No room.");
    }

    #[tokio::test(start_paused = true)]
    async fn work_that_never_ends_is_given_up_though_nothing_is_known_to_block_it() {
        assert_eq!(wait(None, |_| left(1, None)).await, "1200s nothing is moving: busy");
    }
}
