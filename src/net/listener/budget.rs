//! What callers can make a process hold, on all its ports together.
//!
//! A connection may take more only while it holds less than is free. So one alone gets half, and
//! there is always some left for the next. Calls that are stalled are ended to make room, and a call
//! is refused only if there are none.

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicI64, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{call::Call, weak_list::WeakList};

/// After a search that has found no stalled call, others are spared the cost for this long.
const SEARCH_PAUSE: Duration = Duration::from_millis(100);
/// A search frees this part of the budget besides, so that searches are few.
const SPARE_SHARE: i64 = 16;

#[derive(Debug)]
pub struct Budget {
    limit: i64,
    stall_timeout: Duration,
    held: Gauge<i64, AtomicI64>,
    accounts: WeakList<Account>,
    next_search: Mutex<Instant>,
    cut_off: Family<[(&'static str, &'static str); 1], Counter>,
}

/// One connection's part of the budget.
#[derive(Debug)]
pub(super) struct Account {
    pub budget: Arc<Budget>,
    held: AtomicI64,
    pub calls: WeakList<Call>,
    pub open_calls: AtomicU64,
    /// Cancel it to close the connection.
    pub closing: CancellationToken,
}

impl Budget {
    pub const DEFAULT_BYTES: u64 = 1 << 30;
    pub const FEWEST_BYTES: u64 = 16 << 20;
    pub const DEFAULT_STALL_TIMEOUT: Duration = Duration::from_mins(2);
    /// A call that has waited this long for its caller may be ended to make room.
    pub const SHORTEST_STALL: Duration = Duration::from_secs(1);

    pub fn new(bytes: u64, stall_timeout: Duration) -> Arc<Self> {
        let (held, accounts, cut_off) = Default::default();
        let (limit, next_search) = (bytes.try_into().unwrap_or(i64::MAX), Instant::now().into());
        Arc::new(Self { limit, stall_timeout, held, accounts, next_search, cut_off })
    }

    pub fn register(&self, registry: &mut Registry) {
        registry.register(
            "caller_memory_bytes",
            "What open calls count against the budget",
            self.held.clone(),
        );
        let help =
            "Calls that timed out, were evicted to make room, or were refused for lack of it";
        registry.register("calls_cut_off", help, self.cut_off.clone());
        for reason in ["timeout", "evicted", "refused"] {
            self.count(reason, 0);
        }
    }

    pub(super) fn open_account(self: &Arc<Self>) -> Arc<Account> {
        let (held, calls, open_calls, closing) = Default::default();
        let account =
            Arc::new(Account { budget: Arc::clone(self), held, calls, open_calls, closing });
        self.accounts.push(&account);
        account
    }

    /// No single message counts for more, so that one which is too large is refused for its size.
    pub(super) fn largest_charge(&self) -> u64 {
        self.limit.unsigned_abs() / 4
    }

    /// Ends the calls that have been stalled for the timeout.
    pub(super) fn sweep(&self) {
        let calls = self.calls();
        calls.iter().for_each(|call| call.close_if_lingering());
        let overdue = calls.iter().filter(|call| call.stalled_for() >= self.stall_timeout);
        self.count("timeout", overdue.map(|call| call.end()).count());
    }

    /// Ends stalled calls until `account` can have `bytes` more: its own first, then the longest stalled.
    fn make_room(&self, account: &Account, bytes: i64) {
        let mut next_search = self.next_search.lock().unwrap_or_else(PoisonError::into_inner);
        if Instant::now() < *next_search || account.has_room(bytes) {
            return;
        }
        let calls =
            self.calls().into_iter().map(|call| (call.is_on(account), call.stalled_for(), call));
        let mut stalled: Vec<_> =
            calls.filter(|&(_, time, _)| time >= Self::SHORTEST_STALL).collect();
        stalled.sort_unstable_by_key(|&(is_own, time, _)| (is_own, time));
        if stalled.is_empty() {
            *next_search = Instant::now() + SEARCH_PAUSE;
            return;
        }
        let victims = stalled
            .iter()
            .rev()
            .take_while(|_| !account.has_room(bytes + self.limit / SPARE_SHARE));
        let evicted = victims.map(|(.., call)| call.end()).count();
        tracing::warn!(evicted, "ended calls whose callers have stalled, to make room for others");
        self.count("evicted", evicted);
    }

    fn calls(&self) -> Vec<Arc<Call>> {
        self.accounts.all().iter().flat_map(|account| account.calls.all()).collect()
    }

    fn count(&self, reason: &'static str, calls: usize) {
        self.cut_off.get_or_create(&[("reason", reason)]).inc_by(calls as u64);
    }
}

impl Account {
    /// Fails unless the connection can have `bytes` more, if need be at the expense of stalled calls.
    pub fn require_room(&self, bytes: u64) -> Result<(), Status> {
        if !self.has_room(bytes as i64) {
            self.budget.make_room(self, bytes as i64);
            if !self.has_room(bytes as i64) {
                self.budget.count("refused", 1);
                return Err(Status::resource_exhausted(format!(
                    "the server is busy: its callers' memory is limited to {} bytes",
                    self.budget.limit
                )));
            }
        }
        Ok(())
    }

    pub fn book(&self, bytes: i64) {
        self.held.fetch_add(bytes, Relaxed);
        self.budget.held.inc_by(bytes);
    }

    fn has_room(&self, bytes: i64) -> bool {
        self.held.load(Relaxed) + bytes <= self.budget.limit - self.budget.held.get()
    }
}
