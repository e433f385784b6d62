//! The capacity, and what the downloads under way have been promised of it.

use tokio::sync::watch;

use super::record::Kind;

#[derive(Clone, Copy)]
pub struct Budget {
    pub capacity: u64,
    pub for_planned: u64,
    pub for_spares: u64,
}

/// Room for one download, until it is dropped.
pub struct Room {
    budget: watch::Sender<Budget>,
    bytes: u64,
    pub kind: Kind,
}

impl Budget {
    fn promised(&mut self, kind: Kind) -> &mut u64 {
        match kind {
            Kind::Planned => &mut self.for_planned,
            Kind::Spare => &mut self.for_spares,
        }
    }
}

impl Room {
    pub fn promise(budget: &watch::Sender<Budget>, bytes: u64, kind: Kind) -> Self {
        budget.send_modify(|budget| *budget.promised(kind) += bytes);
        Self { budget: budget.clone(), bytes, kind }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.budget.send_modify(|budget| *budget.promised(self.kind) -= self.bytes);
    }
}
