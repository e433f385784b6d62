//! Which part of a source to list, and where its chunks begin.

use super::Key;

/// By default, every file is a chunk.
#[derive(Debug, Clone, Default)]
pub struct Selection {
    pub(super) folder: Option<Key>,
    pub(super) depth: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
pub enum BadSelection {
    #[error("the prefix {0:?} is not a folder inside the source, such as logs/2024/")]
    Prefix(String),
    #[error("the depth counts from the source's root, so it must be at least {0}")]
    Depth(usize),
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
        Ok(Self { folder, depth })
    }

    /// Whether the chunk `id` lies in the selected part.
    pub fn covers(&self, id: &str) -> bool {
        let inside = |folder: &Key| id.strip_prefix(folder.as_str()).is_some_and(|rest| rest.starts_with('/'));
        self.folder.as_ref().is_none_or(inside)
    }
}
