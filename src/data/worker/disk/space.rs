//! Keeps all that is on the disk within the capacity, at the expense of spares.

use std::{
    io::{self, ErrorKind},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use super::{
    block_file::{BLOCK_BYTES, CHECKSUM_BYTES},
    system::Free,
};

/// The unit in which file systems usually give out room.
pub const ALLOCATION_BYTES: u64 = 4096;
/// What the scheduler is told that a copy takes besides its content: so many bytes, and so many
/// millionths of its size. It is enough for one file with a record of 1 KiB.
pub const OVERHEAD_BYTES: u32 = ALLOCATION_BYTES as u32 + 1024;
pub const OVERHEAD_PPM: u32 = (1_000_000 * CHECKSUM_BYTES).div_ceil(BLOCK_BYTES) as u32;
/// What spares leave of the file system, whatever the capacity.
const KEPT_FREE: Free = Free { bytes: 16 << 20, inodes: 1024 };

/// The capacity, and who has been given what of it.
pub struct Space {
    capacity: AtomicU64,
    /// By copies, deleted ones that are still open among them, and by downloads.
    used: Arc<AtomicU64>,
    /// The part of that which is for planned copies on their way.
    drafted: Arc<AtomicU64>,
    measure: Box<dyn Fn() -> io::Result<Free> + Send + Sync>,
}

/// A part of some total, until it is dropped.
#[derive(Debug)]
pub struct Room {
    total: Arc<AtomicU64>,
    bytes: u64,
}

pub struct PlannedRoom {
    pub(super) used: Room,
    _drafted: Room,
}

impl Space {
    pub fn new(measure: impl Fn() -> io::Result<Free> + Send + Sync + 'static) -> Self {
        let (used, drafted) = Default::default();
        Self { capacity: u64::MAX.into(), used, drafted, measure: Box::new(measure) }
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.capacity.store(bytes, Relaxed);
    }

    /// It blocks.
    pub fn free_bytes(&self) -> io::Result<u64> {
        Ok((self.measure)()?.bytes)
    }

    pub fn room(&self, bytes: u64) -> Room {
        Room::of(&self.used, bytes)
    }

    pub fn planned_room(&self, bytes: u64) -> PlannedRoom {
        PlannedRoom { used: self.room(bytes), _drafted: Room::of(&self.drafted, bytes) }
    }

    /// Fails with `StorageFull` unless `bytes` would fit beside the `planned` ones, were the `spare`
    /// ones all evicted. It blocks.
    pub fn check(&self, bytes: u64, planned: u64, spare: u64) -> io::Result<()> {
        let taken = planned.saturating_add(self.drafted.load(Relaxed));
        let left = self.capacity.load(Relaxed).saturating_sub(taken);
        match left.min(self.free_bytes()?.saturating_add(spare)) {
            most if bytes > most => Err(full(format!("{bytes} bytes needed, {most} free"))),
            _ => Ok(()),
        }
    }

    /// Whether all that has been given room fits, and the file system has `bytes` to give. It blocks.
    pub fn is_enough(&self, bytes: u64) -> io::Result<bool> {
        let has_room = |free: Free| {
            free.bytes >= bytes.saturating_add(KEPT_FREE.bytes) && free.inodes >= KEPT_FREE.inodes
        };
        Ok(self.is_within_capacity() && has_room((self.measure)()?))
    }

    /// Whether it is over its capacity for the sake of anything but the `planned` bytes and drafts.
    pub fn is_held_up(&self, planned: u64) -> bool {
        !self.is_within_capacity() && self.used.load(Relaxed) > planned + self.drafted.load(Relaxed)
    }

    fn is_within_capacity(&self) -> bool {
        self.used.load(Relaxed) <= self.capacity.load(Relaxed)
    }
}

impl Room {
    fn of(total: &Arc<AtomicU64>, bytes: u64) -> Self {
        total.fetch_add(bytes, Relaxed);
        Self { total: Arc::clone(total), bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn resize(&mut self, bytes: u64) {
        self.total.fetch_add(bytes.wrapping_sub(self.bytes), Relaxed);
        self.bytes = bytes;
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// What the scheduler counts for so many copies with so much content.
pub fn booked(copies: u64, bytes: u64) -> u64 {
    let checksums = (u128::from(bytes) * u128::from(OVERHEAD_PPM) / 1_000_000) as u64;
    bytes.saturating_add(checksums).saturating_add(copies * u64::from(OVERHEAD_BYTES))
}

/// What a file of this length takes of the disk.
pub fn allocated(file_bytes: u64) -> u64 {
    file_bytes.checked_next_multiple_of(ALLOCATION_BYTES).unwrap_or(u64::MAX)
}

pub fn full(why: String) -> io::Error {
    io::Error::new(ErrorKind::StorageFull, why)
}
