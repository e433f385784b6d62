//! What all users of one source know of its health, so that they slow down together.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use super::Error;

const FIRST_GAP: Duration = Duration::from_millis(50);
/// It is also the longest wait for a turn, so that a queue neither grows nor outlives its readers.
const LONGEST_GAP: Duration = Duration::from_secs(1);

/// While a source throttles, requests go one by one, further and further apart, until one succeeds.
#[derive(Debug, Default)]
pub(super) struct Pace(watch::Sender<Health>);

#[derive(Debug, Default)]
struct Health {
    has_answered: bool,
    /// Why the latest request failed, if another may do better.
    trouble: Option<String>,
    brake: Option<Brake>,
}

#[derive(Debug)]
struct Brake {
    /// The outcome of a request that was sent before this is old news.
    since: Instant,
    gap: Duration,
    next_turn: Instant,
    /// In the source's words.
    reason: String,
}

impl Pace {
    /// Waits until a request may be sent. It fails in the request's stead if others take the turns.
    pub async fn turn(&self) -> Result<(), Error> {
        let (mut changes, deadline) = (self.0.subscribe(), Instant::now() + LONGEST_GAP);
        while let Some((next_turn, reason)) = self.take_turn() {
            if Instant::now() >= deadline {
                return Err(Error::Throttled(reason));
            }
            let _ = timeout_at(next_turn.min(deadline), changes.changed()).await;
        }
        Ok(())
    }

    /// Returns when to try again and why, unless it is the caller's turn now.
    fn take_turn(&self) -> Option<(Instant, String)> {
        let mut refusal = None;
        self.0.send_if_modified(|health| {
            match &mut health.brake {
                Some(brake) if brake.next_turn > Instant::now() => {
                    refusal = Some((brake.next_turn, brake.reason.clone()));
                }
                Some(brake) => brake.next_turn = after(brake.gap),
                None => {}
            }
            false
        });
        refusal
    }

    /// Takes note of how the request went that was sent at `sent`.
    pub fn record(&self, sent: Instant, error: Option<&Error>) {
        self.0.send_if_modified(|health| {
            health.trouble = error.filter(|error| error.may_pass()).map(Error::to_string);
            if matches!(error, Some(Error::Unreachable(_) | Error::Stalled(_))) {
                return false;
            }
            health.has_answered = true;
            if health.brake.as_ref().is_some_and(|brake| sent < brake.since) {
                return false;
            }
            let before = health.brake.take();
            let Some(Error::Throttled(reason)) = error else { return before.is_some() };
            let gap = before.map_or(FIRST_GAP, |brake| (brake.gap * 2).min(LONGEST_GAP));
            let (since, reason) = (Instant::now(), reason.clone());
            health.brake = Some(Brake { since, gap, next_turn: after(gap), reason });
            false
        });
    }

    pub fn has_answered(&self) -> bool {
        self.0.borrow().has_answered
    }

    pub fn trouble(&self) -> Option<String> {
        self.0.borrow().trouble.clone()
    }
}

/// The jitter keeps a fleet from asking in step.
fn after(gap: Duration) -> Instant {
    Instant::now() + rand::random_range(gap / 2..=gap)
}
