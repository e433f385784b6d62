//! Keeps copies and downloads together within the capacity, at the expense of spares.

use std::io::{self, ErrorKind};

use tokio::sync::watch;

use super::{copies::Copies, kind::Kind};

/// Each spare costs memory, however small it is.
const MAX_SPARES: usize = 1 << 20;
/// Capacity counts content alone, so small spares could fill the file system with their overhead.
const MIN_FREE_BYTES: u64 = 16 << 20;

/// The capacity, and what the downloads under way have been promised of it.
#[derive(Clone, Copy)]
pub struct Budget {
    capacity: u64,
    for_planned: u64,
    for_spares: u64,
}

impl Default for Budget {
    fn default() -> Self {
        Self { capacity: u64::MAX, for_planned: 0, for_spares: 0 }
    }
}

impl Budget {
    fn promised(&mut self, kind: Kind) -> &mut u64 {
        match kind {
            Kind::Planned => &mut self.for_planned,
            Kind::Spare => &mut self.for_spares,
        }
    }
}

/// Room for one download, until it is dropped.
pub struct Room {
    budget: watch::Sender<Budget>,
    bytes: u64,
    pub(super) kind: Kind,
}

impl Drop for Room {
    fn drop(&mut self) {
        self.budget.send_modify(|budget| *budget.promised(self.kind) -= self.bytes);
    }
}

/// Shares the capacity out between the copies and the downloads.
#[derive(Default)]
pub struct Space {
    budget: watch::Sender<Budget>,
}

impl Space {
    /// Evicts the spares that no longer fit. It blocks.
    pub fn set_capacity(&self, copies: &Copies, bytes: u64) -> io::Result<()> {
        self.budget.send_modify(|budget| budget.capacity = bytes);
        self.evict_for(copies, 0)
    }

    /// Wakes its holder whenever the capacity or the promises change.
    pub fn changes(&self) -> watch::Receiver<Budget> {
        self.budget.subscribe()
    }

    /// Fails with `StorageFull` if evicting spares cannot make room for `bytes`.
    pub fn promise(&self, copies: &Copies, bytes: u64, kind: Kind) -> io::Result<Room> {
        let (budget, usage) = (*self.budget.borrow(), copies.usage());
        let for_spares = if kind == Kind::Spare { budget.for_spares } else { 0 };
        let taken =
            usage.planned_bytes.saturating_add(budget.for_planned).saturating_add(for_spares);
        let on_disk = copies.free_bytes()?.saturating_add(usage.spare_bytes);
        let most = budget.capacity.checked_sub(taken).map(|left| left.min(on_disk));
        if most.is_none_or(|most| bytes > most) {
            let problem = format!("{bytes} bytes needed, {} free", most.unwrap_or(0));
            return Err(io::Error::new(ErrorKind::StorageFull, problem));
        }
        self.budget.send_modify(|budget| *budget.promised(kind) += bytes);
        Ok(Room { budget: self.budget.clone(), bytes, kind })
    }

    /// Evicts spares until everything fits and the file system has `bytes` to give, or none is left.
    pub fn evict_for(&self, copies: &Copies, bytes: u64) -> io::Result<()> {
        while !self.fits(copies)
            || copies.usage().spares >= MAX_SPARES
            || copies.free_bytes()? < bytes.saturating_add(MIN_FREE_BYTES)
        {
            let Some(id) = copies.spares().evict() else { break };
            copies.delete(&id)?;
        }
        Ok(())
    }

    /// Whether the copies and the promises are within the capacity.
    pub fn fits(&self, copies: &Copies) -> bool {
        let Budget { capacity, for_planned, for_spares } = *self.budget.borrow();
        copies.bytes().saturating_add(for_planned).saturating_add(for_spares) <= capacity
    }
}
