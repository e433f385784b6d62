//! Keeps copies and downloads together within the capacity, at the expense of spares.
//!
//! Spares get only what is left once every copy is counted at its footprint. A planned copy is let
//! in by the size of its content: the scheduler leaves room for the rest, unless it is too old to
//! know of it, and then a refusal would only have it ask again.

use std::io::{
    ErrorKind, {self},
};

use tokio::sync::watch;

use super::{
    budget::{Budget, Room},
    copies::Copies,
    index::Usage,
    layout::Name,
    record::Kind,
    system::Free,
};

/// Each spare costs memory, however small it is.
const MAX_SPARES: u64 = 1 << 20;
/// What spares leave of the file system, whatever the capacity.
const KEPT_FREE: Free = Free { bytes: 16 << 20, inodes: 1024 };
/// An object is big if it would take more than one in this many bytes of the room for spares.
const BIG_PART: u64 = 10;

/// What room is wanted for.
#[derive(Clone)]
pub enum Claim {
    Planned { bytes: u64 },
    Spare { name: Name, footprint: u64, object_bytes: u64 },
}

/// Shares the capacity out between the copies and the downloads. Its methods block.
pub struct Space {
    budget: watch::Sender<Budget>,
    measure: Box<dyn Fn() -> io::Result<Free> + Send + Sync>,
}

impl Space {
    pub fn new(measure: impl Fn() -> io::Result<Free> + Send + Sync + 'static) -> Self {
        let budget = Budget { capacity: u64::MAX, for_planned: 0, for_spares: 0 };
        Self { budget: watch::Sender::new(budget), measure: Box::new(measure) }
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        Ok((self.measure)()?.bytes)
    }

    /// Evicts the spares that no longer fit.
    pub fn set_capacity(&self, copies: &Copies, bytes: u64) -> io::Result<()> {
        self.budget.send_modify(|budget| budget.capacity = bytes);
        self.evict_for(copies, 0).map(drop)
    }

    /// Wakes its holder whenever the capacity or the promises change.
    pub fn changes(&self) -> watch::Receiver<Budget> {
        self.budget.subscribe()
    }

    /// Evicts spares for a download, or fails with `StorageFull`. A planned one may still have to
    /// wait for the room of spares that are being downloaded.
    pub fn claim(&self, copies: &Copies, claim: &Claim) -> io::Result<Room> {
        let (budget, Usage { planned, spares }) = (*self.budget.borrow(), copies.index().usage());
        let (kind, bytes, taken) = match *claim {
            Claim::Planned { bytes } => (Kind::Planned, bytes, planned.bytes),
            Claim::Spare { footprint, .. } => {
                (Kind::Spare, footprint, planned.footprint.saturating_add(budget.for_spares))
            }
        };
        let on_disk = self.free_bytes()?.saturating_add(spares.footprint);
        let left = budget.capacity.checked_sub(taken.saturating_add(budget.for_planned));
        let most = left.map(|left| left.min(on_disk));
        if most.is_none_or(|most| bytes > most) {
            return Err(full(format!("{bytes} bytes needed, {} free", most.unwrap_or(0))));
        }
        let room = Room::promise(&self.budget, bytes, kind);

        let Claim::Spare { name, object_bytes, .. } = claim else {
            return self.evict_for(copies, bytes).map(|_| room);
        };
        let is_big = *object_bytes > most.unwrap_or(0).saturating_add(budget.for_spares) / BIG_PART;
        let has_room = if is_big && !copies.spares().has_returned(name) {
            self.evict(copies, bytes, || copies.spares().evict_unproven())?
        } else {
            self.evict_for(copies, bytes)?
        };
        if has_room { Ok(room) } else { Err(full("what it holds is worth more".into())) }
    }

    /// Evicts spares until everything fits and the file system has `bytes` to give. False if none
    /// is left before that.
    pub fn evict_for(&self, copies: &Copies, bytes: u64) -> io::Result<bool> {
        self.evict(copies, bytes, || copies.spares().evict())
    }

    /// Whether the spares that are being downloaded are in the way of a planned copy.
    pub fn is_held_up(&self, copies: &Copies) -> bool {
        let has_spare_downloads = self.budget.borrow().for_spares > 0;
        has_spare_downloads && !self.fits(copies)
    }

    fn evict(
        &self,
        copies: &Copies,
        bytes: u64,
        next: impl Fn() -> Option<Name>,
    ) -> io::Result<bool> {
        loop {
            let (free, spares) = ((self.measure)()?, copies.index().usage().spares.copies);
            if self.fits(copies)
                && spares < MAX_SPARES
                && free.bytes >= bytes.saturating_add(KEPT_FREE.bytes)
                && free.inodes >= KEPT_FREE.inodes
            {
                return Ok(true);
            }
            let Some(name) = next() else { return Ok(false) };
            copies.delete(&name)?;
        }
    }

    fn fits(&self, copies: &Copies) -> bool {
        let Budget { capacity, for_planned, for_spares } = *self.budget.borrow();
        let Usage { planned, spares } = copies.index().usage();
        let parts = [planned.footprint, spares.footprint, for_planned, for_spares];
        parts.into_iter().fold(0, u64::saturating_add) <= capacity
    }
}

fn full(why: String) -> io::Error {
    io::Error::new(ErrorKind::StorageFull, why)
}
