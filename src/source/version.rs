//! A source's names for the contents of its files and folders.

use sha2::{Digest, Sha256};

use super::Entry;

/// The longest version that a chunk can carry.
const MAX_VERSION_BYTES: usize = 256;

/// The version of the folder chunk that has these files, in any order. It is empty if one of them
/// has none.
pub fn folder_version(files: &[Entry]) -> String {
    let mut version = FolderVersion::default();
    files.iter().for_each(|file| version.add(file));
    version.finish()
}

/// A sum of one hash for each file, so that a listing needs neither an order nor a memory of them.
#[derive(Default)]
pub(super) struct FolderVersion {
    sum: u128,
    has_gaps: bool,
}

impl FolderVersion {
    pub fn add(&mut self, file: &Entry) {
        let hash = Sha256::digest(format!("{}\n{}", file.key.as_str(), file.version));
        let first_half = std::array::from_fn(|at| hash[at]);
        self.sum = self.sum.wrapping_add(u128::from_be_bytes(first_half));
        self.has_gaps |= file.version.is_empty();
    }

    pub fn finish(&self) -> String {
        if self.has_gaps { String::new() } else { format!("{:032x}", self.sum) }
    }
}

/// Whether both versions are known, and not the same.
pub fn differ(one: &str, other: &str) -> bool {
    !one.is_empty() && !other.is_empty() && one != other
}

/// Empty for a tag that no request can be pinned to, such as a weak one.
pub(super) fn of_etag(etag: Option<&str>) -> String {
    let version = etag.unwrap_or_default().trim_matches('"');
    if fits_an_etag(version) { version.to_owned() } else { String::new() }
}

/// `None` for text that has no place in a header.
pub(super) fn as_etag(version: &str) -> Option<String> {
    fits_an_etag(version).then(|| format!("\"{version}\""))
}

fn fits_an_etag(version: &str) -> bool {
    (1..=MAX_VERSION_BYTES).contains(&version.len())
        && version.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"')
}
