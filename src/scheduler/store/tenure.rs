//! For how long this scheduler may act as the leader.

use std::time::Instant;

use tokio::{sync::watch, time::timeout_at};
use tokio_util::sync::CancellationToken;

/// It ends by the clock alone, so a process that wakes from a freeze needn't hear from anyone to
/// know that it no longer leads. Once ended, it stays so. Clones share their fate.
#[derive(Clone)]
pub struct Tenure {
    deadline: watch::Sender<Option<Instant>>,
    ended_early: CancellationToken,
}

impl Tenure {
    /// One that lasts until it is [ended](Self::end).
    pub fn unlimited() -> Self {
        Self { deadline: watch::Sender::new(None), ended_early: CancellationToken::new() }
    }

    #[cfg(feature = "etcd")]
    pub(super) fn until(deadline: Instant) -> Self {
        Self { deadline: watch::Sender::new(Some(deadline)), ..Self::unlimited() }
    }

    /// One that ends with this one at the latest.
    #[cfg(feature = "etcd")]
    pub fn part(&self) -> Self {
        Self { deadline: self.deadline.clone(), ended_early: self.ended_early.child_token() }
    }

    #[cfg(feature = "etcd")]
    pub(super) fn extend(&self, to: Instant) {
        self.deadline.send_modify(|deadline| {
            if is_ahead(*deadline) {
                *deadline = Some(to);
            }
        });
    }

    pub fn end(&self) {
        self.ended_early.cancel();
    }

    pub fn holds(&self) -> bool {
        !self.ended_early.is_cancelled() && is_ahead(*self.deadline.borrow())
    }

    pub async fn ended(&self) {
        let mut deadlines = self.deadline.subscribe();
        let running_out = async {
            while self.holds() {
                let deadline = *deadlines.borrow_and_update();
                match deadline {
                    Some(deadline) => drop(timeout_at(deadline.into(), deadlines.changed()).await),
                    None => drop(deadlines.changed().await),
                }
            }
        };
        self.ended_early.run_until_cancelled(running_out).await;
    }
}

fn is_ahead(deadline: Option<Instant>) -> bool {
    deadline.is_none_or(|deadline| Instant::now() < deadline)
}
