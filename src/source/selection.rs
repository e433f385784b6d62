//! Which part of a source to list, and where its chunks begin.

use std::collections::BTreeMap;

use tracing::{debug, warn};

use super::{Entry, Key, version::FolderVersion};
use crate::{
    api::{Chunk, content::Version},
    text::human,
};

/// By default, every file is a chunk.
#[derive(Debug, Clone, Default)]
pub struct Selection {
    pub(super) folder: Option<Key>,
    depth: Option<usize>,
    marker: Option<Key>,
}

#[derive(Debug, thiserror::Error)]
pub enum BadSelection {
    #[error("the prefix {0:?} is not a folder inside the source, such as logs/2024/")]
    Prefix(String),
    #[error("the depth counts from the source's root, so it must be at least {0}")]
    Depth(usize),
    #[error("the marker {0:?} must be a file's name, such as _SUCCESS, and needs a depth")]
    Marker(String),
}

impl Selection {
    /// Only the folder `prefix`, unless that is empty. With a `depth`, each folder that many levels
    /// below the source's root is one chunk.
    pub fn new(prefix: &str, depth: Option<usize>) -> Result<Self, BadSelection> {
        let folder = (!prefix.is_empty()).then(|| Key::of_chunk(prefix)).transpose();
        let folder = folder.map_err(|_| BadSelection::Prefix(prefix.to_owned()))?;
        // Any less, and a part of a folder would be taken for all of it.
        let least = folder.as_ref().map_or(1, |folder| folder.as_str().split('/').count());
        if depth.is_some_and(|depth| depth < least) {
            return Err(BadSelection::Depth(least));
        }
        Ok(Self { folder, depth, marker: None })
    }

    /// Leaves out each folder chunk that has no file called `marker`, which its writer adds last.
    pub fn marked_by(self, marker: Option<&str>) -> Result<Self, BadSelection> {
        let parse = |name: &str| {
            let key = Key::parse(name).ok().filter(|_| self.depth.is_some());
            key.ok_or_else(|| BadSelection::Marker(name.to_owned()))
        };
        Ok(Self { marker: marker.map(parse).transpose()?, ..self })
    }

    /// Whether a folder that has a file called `name` is complete.
    fn is_completed_by(&self, name: &str) -> bool {
        self.marker.as_ref().is_none_or(|marker| marker.as_str() == name)
    }

    /// Whether the chunk `id` lies in the selected part.
    pub fn covers(&self, id: &str) -> bool {
        let inside = |folder: &Key| {
            id.strip_prefix(folder.as_str()).is_some_and(|rest| rest.starts_with('/'))
        };
        self.folder.as_ref().is_none_or(inside)
    }
}

/// Sorts the files of a listing into chunks.
pub(super) struct Grouping {
    selection: Selection,
    folders: BTreeMap<String, Folder>,
    /// A file with the marker's name that lies above the folders.
    stray_marker: Option<String>,
    is_listed: bool,
}

#[derive(Default)]
struct Folder {
    size_bytes: u64,
    version: FolderVersion,
    complete: bool,
}

impl Grouping {
    pub fn new(selection: Selection) -> Self {
        Self { selection, folders: BTreeMap::new(), stray_marker: None, is_listed: false }
    }

    /// Returns the file if it is a chunk of its own.
    pub fn add(&mut self, file: Entry) -> Option<Chunk> {
        let Some(id) = self.selection.depth.and_then(|depth| file.key.folder_at(depth)) else {
            let name = file.key.as_str().rsplit('/').next();
            if self.selection.marker.as_ref().map(Key::as_str) == name {
                self.stray_marker.get_or_insert_with(|| file.key.as_str().to_owned());
            }
            return Some(chunk(file.key.into(), file.size_bytes, file.version));
        };
        let folder = self.folders.entry(id.to_owned()).or_default();
        folder.size_bytes = folder.size_bytes.saturating_add(file.size_bytes);
        folder.version.add(&file);
        folder.complete |= self.selection.is_completed_by(file.name_in(id));
        None
    }

    /// The next complete folder, once every file has been added.
    pub fn take_folder(&mut self) -> Option<Chunk> {
        if !std::mem::replace(&mut self.is_listed, true) {
            self.leave_out_unmarked();
        }
        let (id, folder) = self.folders.pop_first()?;
        Some(chunk(id, folder.size_bytes, folder.version.finish()))
    }

    /// A few are usual, while they are being written. Any other case is a mistake, and is told.
    fn leave_out_unmarked(&mut self) {
        let unmarked = self.folders.extract_if(.., |_, folder| !folder.complete).count();
        let Some(marker) = self.selection.marker.as_ref().filter(|_| unmarked > 0) else { return };
        let (folders, marker) = (human::counted(unmarked as u64, "folder"), marker.as_str());
        match &self.stray_marker {
            Some(stray) => warn!(
                "left out {folders} with no {marker} inside. There is {stray:?}, but a marker counts \
                 only in the folder that is the chunk: use a lower depth, or no marker"
            ),
            None if self.folders.is_empty() => {
                warn!("left out {folders}: none has a {marker} inside")
            }
            None => debug!("left out {folders} with no {marker} inside"),
        }
    }
}

fn chunk(id: String, size_bytes: u64, version: Option<Version>) -> Chunk {
    let version = version.as_deref().unwrap_or_default().to_owned();
    Chunk { id, size_bytes: Some(size_bytes), version, ..Chunk::default() }
}
