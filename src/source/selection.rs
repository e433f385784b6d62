//! Which part of a source to list, and where its chunks begin.

use std::collections::BTreeMap;

use super::{Entry, Key, version::FolderVersion};
use crate::api::Chunk;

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
}

#[derive(Default)]
struct Folder {
    size_bytes: u64,
    version: FolderVersion,
    complete: bool,
}

impl Grouping {
    pub fn new(selection: Selection) -> Self {
        Self { selection, folders: BTreeMap::new() }
    }

    /// Returns the file if it is a chunk of its own.
    pub fn add(&mut self, file: Entry) -> Option<Chunk> {
        let Some(id) = self.selection.depth.and_then(|depth| file.key.folder_at(depth)) else {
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
        let mut folders = std::iter::from_fn(|| self.folders.pop_first());
        folders
            .find(|(_, folder)| folder.complete)
            .map(|(id, folder)| chunk(id, folder.size_bytes, folder.version.finish()))
    }
}

fn chunk(id: String, size_bytes: u64, version: String) -> Chunk {
    Chunk { id, size_bytes: Some(size_bytes), version, ..Chunk::default() }
}
