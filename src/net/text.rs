//! Small text files that people write: settings, tokens and certificates.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// Far above any real one, and stops a path like `/dev/zero`.
const MAX_BYTES: u64 = 16 << 20;

/// The file's text, with `\n` for every line ending. It is UTF-8, or UTF-16 that says so with a
/// byte-order mark, as PowerShell's `>` writes it.
pub fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(io::Error::other("the file is larger than 16 MiB"));
    }
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    if is_malformed || text.contains('\0') {
        return Err(io::Error::other("the file is not UTF-8 text: save it as UTF-8"));
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
