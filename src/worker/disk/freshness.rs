//! When a copy was last known to be what the source has. It is not stored.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// A source that couldn't answer is left alone for this long.
const PAUSE_AFTER_NO_ANSWER: Duration = Duration::from_secs(5);

/// Its clones share what they know.
#[derive(Debug, Clone, Default)]
pub struct Freshness(Arc<Mutex<State>>);

#[derive(Debug, Default)]
enum State {
    #[default]
    Unconfirmed,
    Confirmed(Instant),
    Checking(Check),
    Unanswered(Instant),
}

/// One question to the source, which every reader of the copy shares.
#[derive(Debug, Clone)]
pub struct Check {
    pub began: Instant,
    pub over: CancellationToken,
}

impl Freshness {
    pub(super) fn confirmed_at(when: Instant) -> Self {
        Self(Arc::new(Mutex::new(State::Confirmed(when))))
    }

    /// The check to wait for, if one is due. `start` is called if none is under way, and must see to
    /// it that [`end_check`](Self::end_check) is.
    pub fn check_after(&self, max_age: Duration, start: impl FnOnce()) -> Option<Check> {
        let mut state = self.lock();
        match &*state {
            State::Confirmed(when) if when.elapsed() < max_age => return None,
            State::Unanswered(when) if when.elapsed() < PAUSE_AFTER_NO_ANSWER => return None,
            State::Checking(check) => return Some(check.clone()),
            _ => {}
        }
        let check = Check { began: Instant::now(), over: CancellationToken::new() };
        *state = State::Checking(check.clone());
        drop(state);
        start();
        Some(check)
    }

    pub fn end_check(&self, confirmed: bool) {
        let mut state = self.lock();
        let State::Checking(Check { began, over }) = &*state else { return };
        over.cancel();
        *state =
            if confirmed { State::Confirmed(*began) } else { State::Unanswered(Instant::now()) };
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
