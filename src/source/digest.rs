//! A chunk's SHA-256.

use sha2::{Digest, Sha256};

use super::is_folder;

/// Takes a chunk's files in the order of their names. A folder's digest is that of one line for
/// each file, as `sha256sum` prints them.
#[derive(Default)]
pub struct Digester {
    file: Sha256,
    listing: Sha256,
    last_file: String,
}

impl Digester {
    pub fn update(&mut self, bytes: &[u8]) {
        self.file.update(bytes);
    }

    pub fn end_file(&mut self, name: &str) {
        self.last_file = hex::encode(self.file.finalize_reset());
        self.listing.update(format!("{}  {name}\n", self.last_file));
    }

    /// The digest of the chunk `id`, in lower-case hex.
    pub fn of_chunk(&self, id: &str) -> String {
        if is_folder(id) {
            hex::encode(self.listing.clone().finalize())
        } else {
            self.last_file.clone()
        }
    }
}
