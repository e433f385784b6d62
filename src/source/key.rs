//! Names that can't leave their source.

use std::{
    path::{Component, Path},
    sync::Arc,
};

use super::Error;
use crate::api::id::{IdFlaw, MAX_ID_BYTES};

/// A relative path of plain names, separated by single slashes.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key(Arc<str>);

impl Key {
    /// Takes `text` as it is or not at all: two spellings never name one file.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let plain = |name: &str| {
            let mut parts = Path::new(name).components();
            matches!((parts.next(), parts.next()), (Some(Component::Normal(_)), None))
        };
        if IdFlaw::find(text).is_none() && text.split('/').all(plain) {
            Ok(Self(text.into()))
        } else {
            Err(Error::Outside(text.to_owned()))
        }
    }

    /// The file or folder that a chunk's ID names.
    pub fn of_chunk(id: &str) -> Result<Self, Error> {
        Self::parse(id.strip_suffix('/').unwrap_or(id)).map_err(|_| Error::Outside(id.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The ID of the folder `depth` levels down that this file is in, if it lies that deep.
    pub(super) fn folder_at(&self, depth: usize) -> Option<&str> {
        let (slash, _) = self.0.match_indices('/').nth(depth.checked_sub(1)?)?;
        Some(&self.0[..=slash])
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        key.0.to_string()
    }
}

/// Whether the chunk `id` is a whole folder.
pub fn is_folder(id: &str) -> bool {
    id.ends_with('/')
}

/// The IDs of the folder chunks that could hold the file at `path`, innermost first.
pub fn enclosing_folders(path: &str) -> impl Iterator<Item = &str> {
    let folders = path.rmatch_indices('/').map(|(slash, _)| &path[..=slash]);
    folders.filter(|folder| folder.len() < path.len() && folder.len() <= MAX_ID_BYTES)
}
