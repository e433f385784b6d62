//! Turns planned copies into spares and back. No byte moves: a spare is a copy with a marker.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    path::Path,
    sync::{Arc, MutexGuard, PoisonError},
};

use super::{Copy, Disk};
use crate::worker::eviction::Spares;

const MARKER: &str = "spare";

/// Why a copy is on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The scheduler counts on it.
    Planned,
    /// It may go at any time.
    Spare,
}

impl Kind {
    /// Of the copy in `folder`.
    pub(super) fn read(folder: &Path) -> io::Result<Self> {
        Ok(if folder.join(MARKER).try_exists()? { Self::Spare } else { Self::Planned })
    }

    /// Not synced: after a power cut, the scheduler puts right a copy of the wrong kind.
    pub(super) fn write(self, folder: &Path) -> io::Result<()> {
        match self {
            Self::Spare => File::create(folder.join(MARKER)).map(drop),
            Self::Planned => fs::remove_file(folder.join(MARKER)),
        }
    }
}

impl Disk {
    /// Notes a read, which makes a spare worth more.
    pub fn touch(&self, id: &str) {
        self.spares().touch(id);
    }

    /// The planned copies, once the changes that have begun are over.
    pub async fn planned_copies(&self) -> Vec<Arc<Copy>> {
        let mut copies = self.copies().await;
        copies.retain(|copy| !self.spares().contains(copy.id()));
        copies
    }

    /// Those that are likely to stay longest come first.
    pub async fn spare_copies(self: &Arc<Self>) -> io::Result<Vec<Arc<Copy>>> {
        self.change(|disk| {
            let ids: Vec<_> = disk.spares().ids().cloned().collect();
            Ok(ids.iter().filter_map(|id| disk.get(id)).collect())
        })
        .await
    }

    /// Makes a copy a planned one. Returns false if it has gone meanwhile.
    pub async fn adopt(self: &Arc<Self>, copy: Arc<Copy>) -> io::Result<bool> {
        self.change(move |disk| {
            if !disk.is_current(&copy) {
                return Ok(false);
            }
            if disk.spares().contains(copy.id()) {
                match Kind::Planned.write(&copy.path) {
                    Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
                    written => written?,
                }
                disk.spares().remove(copy.id());
            }
            Ok(true)
        })
        .await
    }

    /// Makes a chunk's copy a spare, if there is one.
    pub async fn release(self: &Arc<Self>, id: &str) -> io::Result<()> {
        let id = id.to_owned();
        self.change(move |disk| {
            let Some(copy) = disk.get(&id) else { return Ok(()) };
            Kind::Spare.write(&copy.path)?;
            disk.spares().insert(&id, copy.size_bytes());
            // A disk that has been given a smaller capacity may still be over it.
            disk.evict_for(0)
        })
        .await
    }

    /// Deletes a chunk's copy if it is a spare.
    pub async fn remove_spare(self: &Arc<Self>, id: &str) -> io::Result<()> {
        let id = id.to_owned();
        self.change(move |disk| {
            let is_spare = disk.spares().contains(&id);
            if is_spare { disk.delete(&id) } else { Ok(()) }
        })
        .await
    }

    pub(super) fn spares(&self) -> MutexGuard<'_, Spares> {
        self.spares.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
