//! For how long this scheduler may act as the leader.

use std::time::Instant;

use tokio::{sync::watch, time::timeout_at};

/// It ends by the clock alone, so a process that wakes from a freeze needn't hear from anyone to
/// know that it no longer leads. Once ended, it stays so. Clones share their fate.
#[derive(Clone)]
pub struct Tenure(watch::Sender<Option<Instant>>);

impl Tenure {
    /// One that lasts until it is [ended](Self::end).
    pub fn unlimited() -> Self {
        Self(watch::Sender::new(None))
    }

    #[cfg(feature = "etcd")]
    pub(super) fn until(deadline: Instant) -> Self {
        Self(watch::Sender::new(Some(deadline)))
    }

    #[cfg(feature = "etcd")]
    pub(super) fn extend(&self, deadline: Instant) {
        self.move_deadline(deadline);
    }

    pub fn end(&self) {
        self.move_deadline(Instant::now());
    }

    pub fn holds(&self) -> bool {
        is_ahead(*self.0.borrow())
    }

    pub async fn ended(&self) {
        let mut deadlines = self.0.subscribe();
        loop {
            let deadline = *deadlines.borrow_and_update();
            match deadline {
                Some(_) if !self.holds() => return,
                Some(deadline) => drop(timeout_at(deadline.into(), deadlines.changed()).await),
                None => drop(deadlines.changed().await),
            }
        }
    }

    fn move_deadline(&self, to: Instant) {
        self.0.send_modify(|deadline| {
            if is_ahead(*deadline) {
                *deadline = Some(to);
            }
        });
    }
}

fn is_ahead(deadline: Option<Instant>) -> bool {
    deadline.is_none_or(|deadline| Instant::now() < deadline)
}
