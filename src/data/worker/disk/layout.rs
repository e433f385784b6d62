//! Where a copy's files are.
//!
//! ```text
//! lock                   held while a worker uses the directory
//! worker.json            its source and its identity
//! datasets.binpb         what the scheduler last said of the datasets
//! incoming/fetch-XXXXXX  what is being written
//! copies/ab/             named by the SHA-256 of a chunk's ID, as is what it holds:
//!     abcd....copy       a copy's first file, its checksums and its record
//!     abcd..../1, 2 ...  the further files of a folder chunk, each with its checksums
//!     abcd....7          stripe 7 of an object, laid out as a first file is, but with holes
//! ```
//!
//! No name on the disk comes from an ID, so no ID can leave the directory, be too long for it, or
//! collide with another by letter case. The rename of its first file publishes a copy.

use std::{
    fmt, fs,
    io::{self, ErrorKind},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use sha2::{Digest, Sha256};
use tracing::warn;

use crate::api::stripe::Stripe;

pub const DRAFT_PREFIX: &str = "fetch-";
pub const WHOLE: &str = "copy";

/// A whole copy of a chunk, or one stripe of an object. It prints as the scheduler's ID for that.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub id: Arc<str>,
    pub stripe: Option<u64>,
}

impl Name {
    pub fn whole(id: &str) -> Self {
        Self { id: id.into(), stripe: None }
    }

    /// What the scheduler means by `id`.
    pub fn parse(id: &str) -> Self {
        Stripe::parse(id).map_or_else(|| Self::whole(id), Self::from)
    }

    /// What it is of an object of this size.
    pub fn span(&self, object_bytes: u64) -> Range<u64> {
        self.as_stripe().map_or(0..object_bytes, |stripe| stripe.span(object_bytes))
    }

    fn as_stripe(&self) -> Option<Stripe<'_>> {
        self.stripe.map(|number| Stripe { object: &self.id, number })
    }

    pub(super) fn first_file(&self, root: &Path) -> PathBuf {
        let hash = hex::encode(Sha256::digest(&*self.id));
        let extension = self.stripe.map_or(WHOLE.to_owned(), |number| number.to_string());
        root.join("copies").join(&hash[..2]).join(hash).with_extension(extension)
    }
}

impl From<Stripe<'_>> for Name {
    fn from(Stripe { object, number }: Stripe) -> Self {
        Self { id: object.into(), stripe: Some(number) }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.as_stripe() {
            Some(stripe) => stripe.fmt(formatter),
            None => self.id.fmt(formatter),
        }
    }
}

/// The folder of the further files that go with a first file.
pub fn folder_of(first_file: &Path) -> PathBuf {
    first_file.with_extension("")
}

/// The entries of `parent` that have one of our names. Whatever else is there isn't ours to touch.
fn entries(parent: &Path, is_ours: impl Fn(&str) -> bool) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(parent).map_err(naming(parent))? {
        let entry = entry.map_err(naming(parent))?;
        found.extend(entry.file_name().to_str().is_some_and(&is_ours).then(|| entry.path()));
    }
    Ok(found)
}

pub fn drafts(root: &Path) -> io::Result<Vec<PathBuf>> {
    entries(&root.join("incoming"), |name| name.starts_with(DRAFT_PREFIX))
}

/// The folders directly under `copies`.
pub fn shelves(root: &Path) -> io::Result<Vec<PathBuf>> {
    entries(&root.join("copies"), |name| is_hex(name, 2))
}

pub fn folders(shelf: &Path) -> io::Result<Vec<PathBuf>> {
    entries(shelf, |name| is_hex(name, 64))
}

pub fn first_files(shelf: &Path) -> io::Result<Vec<PathBuf>> {
    entries(shelf, |name| {
        name.split_once('.').is_some_and(|(hash, extension)| {
            is_hex(hash, 64) && (extension == WHOLE || extension.parse::<u64>().is_ok())
        })
    })
}

/// Deletes a file or a folder, if it is there.
pub fn delete(path: &Path) -> io::Result<()> {
    let deleted = fs::remove_file(path)
        .or_else(|error| if path.is_dir() { fs::remove_dir_all(path) } else { Err(error) });
    match deleted {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        deleted => deleted,
    }
}

pub fn delete_or_warn(path: &Path) {
    if let Err(error) = delete(path) {
        warn!(?path, "cannot delete it: {error}");
    }
}

/// Puts the path into an error's text.
pub fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

fn is_hex(name: &str, digits: usize) -> bool {
    name.len() == digits && name.bytes().all(|byte| byte.is_ascii_hexdigit())
}
