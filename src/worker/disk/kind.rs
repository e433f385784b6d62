//! Whether a copy is planned or a spare. No byte differs: a spare is a copy with a marker.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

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
