//! Keeps copies and downloads together within the capacity, at the expense of spares.

use std::{
    io::{self, ErrorKind},
    sync::Arc,
};

use tokio::sync::watch;

use super::{Disk, Kind};

/// Each spare costs memory, however small it is.
const MAX_SPARES: usize = 1 << 20;
/// Capacity counts content alone, so small spares could fill the file system with their overhead.
const MIN_FREE_BYTES: u64 = 16 << 20;

/// The capacity, and what the downloads under way have been promised of it.
#[derive(Clone, Copy)]
pub(super) struct Budget {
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

impl Disk {
    /// Evicts the spares that no longer fit. It blocks.
    pub fn set_capacity(&self, bytes: u64) -> io::Result<()> {
        self.budget.send_modify(|budget| budget.capacity = bytes);
        self.evict_for(0)
    }

    /// Evicts spares until `bytes` more fit. A planned copy also waits for the spares that are being
    /// downloaded, and evicts those. Fails with `StorageFull` if none of that can be enough.
    pub async fn make_room(self: &Arc<Self>, bytes: u64, kind: Kind) -> io::Result<Room> {
        let mut budgets = self.budget.subscribe();
        let (room, mut fits) = self
            .change(move |disk| {
                let room = disk.promise(bytes, kind)?;
                disk.evict_for(bytes)?;
                Ok((room, disk.fits()))
            })
            .await?;
        while !fits && budgets.changed().await.is_ok() {
            fits = self.change(move |disk| disk.evict_for(bytes).map(|()| disk.fits())).await?;
        }
        Ok(room)
    }

    fn promise(&self, bytes: u64, kind: Kind) -> io::Result<Room> {
        let (budget, usage) = (*self.budget.borrow(), self.usage());
        let for_spares = if kind == Kind::Spare { budget.for_spares } else { 0 };
        let taken =
            usage.planned_bytes.saturating_add(budget.for_planned).saturating_add(for_spares);
        let on_disk = self.free_bytes()?.saturating_add(usage.spare_bytes);
        let most = budget.capacity.checked_sub(taken).map(|left| left.min(on_disk));
        if most.is_none_or(|most| bytes > most) {
            let problem = format!("{bytes} bytes needed, {} free", most.unwrap_or(0));
            return Err(io::Error::new(ErrorKind::StorageFull, problem));
        }
        self.budget.send_modify(|budget| *budget.promised(kind) += bytes);
        Ok(Room { budget: self.budget.clone(), bytes, kind })
    }

    pub(super) fn evict_for(&self, bytes: u64) -> io::Result<()> {
        while !self.fits()
            || self.usage().spares >= MAX_SPARES
            || self.free_bytes()? < bytes.saturating_add(MIN_FREE_BYTES)
        {
            let Some(id) = self.spares().evict() else { break };
            self.delete(&id)?;
        }
        Ok(())
    }

    fn fits(&self) -> bool {
        let Budget { capacity, for_planned, for_spares } = *self.budget.borrow();
        self.index().bytes.saturating_add(for_planned).saturating_add(for_spares) <= capacity
    }
}
