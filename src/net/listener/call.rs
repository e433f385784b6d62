//! One request and its response: what they hold, and since when they have waited for the caller.

use std::{
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::{task::AbortHandle, time::Instant};
use tonic::Status;

use super::budget::Account;

/// What a call holds besides its bodies.
const BASE_BYTES: u64 = 16 << 10;
/// If the end of a call hasn't freed it by then, its bytes are queued in the connection.
const LINGER: Duration = Duration::from_millis(500);

/// It is open until its bodies are dropped, and the last byte of its response has been written.
#[derive(Debug)]
pub struct Call {
    account: Arc<Account>,
    /// Only a call over HTTP/2 has a task of its own.
    pub task: OnceLock<AbortHandle>,
    state: Mutex<State>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    /// The message that is arriving or has arrived last, and the buffers behind a streamed response.
    pub request_bytes: u64,
    pub stream_bytes: u64,
    /// What has been handed to the connection, and not yet written.
    pub unsent_bytes: u64,
    /// The handler waits for the rest of a message.
    pub awaits_request: bool,
    /// The connection has yet to ask for the response's next piece.
    pub awaits_reader: bool,
}

#[derive(Debug)]
struct State {
    needs: Needs,
    /// When the caller last sent or took anything, or began to be waited for.
    progress_at: Instant,
    ended_at: Option<Instant>,
}

impl Needs {
    fn bytes(&self) -> i64 {
        (BASE_BYTES + self.request_bytes + self.stream_bytes + self.unsent_bytes) as i64
    }
}

impl Call {
    pub fn admit(account: &Arc<Account>) -> Result<Arc<Self>, Status> {
        account.require_room(BASE_BYTES)?;
        let state = State { needs: Needs::default(), progress_at: Instant::now(), ended_at: None };
        account.book(state.needs.bytes());
        account.open_calls.fetch_add(1, Relaxed);
        let call = Arc::new(Self {
            account: Arc::clone(account),
            task: OnceLock::new(),
            state: state.into(),
        });
        account.calls.push(&call);
        Ok(call)
    }

    pub fn account(&self) -> &Account {
        &self.account
    }

    pub fn is_on(&self, account: &Account) -> bool {
        std::ptr::eq(&*self.account, account)
    }

    /// Books a change of its needs, which counts as progress.
    pub fn update(&self, change: impl FnOnce(&mut Needs)) {
        let mut state = self.state();
        let before = state.needs.bytes();
        change(&mut state.needs);
        state.progress_at = Instant::now();
        if state.ended_at.is_none() && state.needs.bytes() != before {
            self.account.book(state.needs.bytes() - before);
        }
    }

    /// Zero unless the caller is being waited for.
    pub fn stalled_for(&self) -> Duration {
        let State { needs, progress_at, ended_at } = &*self.state();
        let waits = needs.awaits_request || needs.awaits_reader || needs.unsent_bytes > 0;
        if waits && ended_at.is_none() { progress_at.elapsed() } else { Duration::ZERO }
    }

    /// Resets its stream, or closes its connection if that is the only way.
    pub fn end(&self) {
        let mut state = self.state();
        if state.ended_at.replace(Instant::now()).is_none() {
            self.account.book(-state.needs.bytes());
        }
        drop(state);
        match self.task.get().filter(|task| !task.is_finished()) {
            Some(task) => task.abort(),
            None => self.account.closing.cancel(),
        }
    }

    pub fn close_if_lingering(&self) {
        let state = self.state();
        if state.needs.unsent_bytes > 0 && state.ended_at.is_some_and(|at| at.elapsed() >= LINGER) {
            self.account.closing.cancel();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let state = self.state();
        if state.ended_at.is_none() {
            self.account.book(-state.needs.bytes());
        }
        self.account.open_calls.fetch_sub(1, Relaxed);
    }
}
