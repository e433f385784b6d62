//! What ties a directory to its source, and its worker's answers to it.

use std::{
    fs,
    io::{self, ErrorKind, Write},
    path::Path,
};

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use super::layout;

const FILE: &str = "worker.json";

/// This is a stored format.
#[derive(Serialize, Deserialize)]
pub struct Owner {
    /// The URL of the source that the copies came from, without its endpoint.
    source: String,
    /// Random, and made anew whenever the copies are given up.
    pub identity: String,
}

/// What to do with a directory whose copies came from another source.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum OtherSource {
    /// Refuse to start
    #[default]
    Refuse,
    /// Delete the copies
    Wipe,
    /// Keep them: it is the same data, under another name
    Keep,
}

impl Owner {
    /// A directory that names no source yet is taken to be of this one. It blocks.
    pub fn claim(root: &Path, source: &str, other_source: OtherSource) -> io::Result<Self> {
        let path = root.join(FILE);
        let stored: Option<Self> = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            json => Some(
                serde_json::from_slice(&json?).map_err(|it| layout::naming(&path)(it.into()))?,
            ),
        };
        let identity = match (stored, other_source) {
            (Some(stored), _) if stored.source == source => return Ok(stored),
            (Some(stored), OtherSource::Refuse) => {
                return Err(io::Error::other(format!(
                    "its copies came from {}, and --source is {source}. Pass --other-source wipe to \
                     delete them, or --other-source keep if that is the same data",
                    stored.source
                )));
            }
            (Some(stored), OtherSource::Keep) => Some(stored.identity),
            (Some(_), OtherSource::Wipe) => {
                layout::shelves(root)?.iter().try_for_each(|shelf| layout::delete(shelf))?;
                None
            }
            (None, _) => None,
        };
        let identity = identity.unwrap_or_else(|| format!("{:016x}", rand::random::<u64>()));
        let owner = Self { source: source.to_owned(), identity };
        replace_file(&path, &serde_json::to_vec(&owner)?)?;
        Ok(owner)
    }
}

/// All or nothing, also in a power cut. It blocks.
pub fn replace_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let mut file =
        NamedTempFile::with_prefix_in(layout::DRAFT_PREFIX, path.with_file_name("incoming"))?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    file.persist(path).map(drop).map_err(|failed| failed.error)
}
