//! A source's names for the contents of its files and folders.

use sha2::{Digest, Sha256};

use super::Entry;
use crate::api::content::{MAX_VERSION_BYTES, Version};

/// The version of the folder chunk that has these files, in any order. It has none if one of
/// them has none.
pub fn folder_version(files: &[Entry]) -> Option<Version> {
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
        let hash = Sha256::digest(format!(
            "{}\n{}",
            file.key.as_str(),
            file.version.as_deref().unwrap_or("")
        ));
        let first_half = std::array::from_fn(|at| hash[at]);
        self.sum = self.sum.wrapping_add(u128::from_be_bytes(first_half));
        self.has_gaps |= file.version.is_none();
    }

    pub fn finish(&self) -> Option<Version> {
        Version::new(&format!("{:032x}", self.sum)).filter(|_| !self.has_gaps)
    }
}

/// `None` for a tag that no request can be pinned to, such as a weak one.
pub(super) fn of_etag(etag: Option<&str>) -> Option<Version> {
    Version::new(Some(etag?.trim_matches('"')).filter(|version| fits_an_etag(version))?)
}

/// `None` for text that has no place in a header.
pub(super) fn as_etag(version: &str) -> Option<String> {
    fits_an_etag(version).then(|| format!("\"{version}\""))
}

fn fits_an_etag(version: &str) -> bool {
    (1..=MAX_VERSION_BYTES).contains(&version.len())
        && version.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"')
}
