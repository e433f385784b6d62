//! A read from the gateway's own source.

use futures::{StreamExt, TryStreamExt, stream};

use super::{
    pin::Pin,
    upstream::{Miss, Opened},
};
use crate::{
    reads::{self, About, Read},
    source::{Key, Source, folder_version, is_folder},
};

/// Reads a path of `chunk`.
pub async fn open(source: &Source, chunk: &str, read: &Read, pin: &Pin) -> Result<Opened, Miss> {
    if !is_folder(chunk) {
        return open_file(source, read, pin.version(), |about| pin.admit(about)).await;
    }
    // Only a listing shows whether the folder is still the one that the workers have.
    let files = source.files_of(chunk).await?;
    let size_bytes = files.iter().fold(0, |sum, file| file.size_bytes.saturating_add(sum));
    let folder = About { size_bytes, version: folder_version(&files), ..About::default() };
    let folder = pin.admit_chunk(folder)?;
    if read.path == chunk {
        let listing =
            reads::listing(files.iter().map(|file| (file.name_in(chunk), file.size_bytes)));
        let about = About { size_bytes: listing.len() as u64, ..folder };
        return Ok(Opened { about, position: 0, body: stream::iter([Ok(listing)]).boxed() });
    }
    let file = files.iter().find(|file| file.key.as_str() == read.path);
    let version = &file.ok_or(Miss::NoSuchFile(None))?.version;
    open_file(source, read, version, |about| Ok(About { etag: folder.etag, ..about })).await
}

/// `admit` adds the validators that the source doesn't know, and that a condition may name.
async fn open_file(
    source: &Source,
    read: &Read,
    version: &str,
    admit: impl FnOnce(About) -> Result<About, Miss>,
) -> Result<Opened, Miss> {
    let key = Key::parse(&read.path)?;
    if read.is_plain() {
        let download = source.read(&key, None, version).await?;
        let about = admit(download.meta.into())?;
        return Ok(Opened { about, position: 0, body: download.body.err_into().boxed() });
    }
    let meta = source.stat(&key).await?;
    if !version.is_empty() && !meta.version.is_empty() && meta.version != version {
        return Err(Miss::OtherContent);
    }
    let about = admit(meta.clone().into())?;
    let wanted = read.wanted(&about);
    let position = wanted.start;
    if wanted.is_empty() {
        return Ok(Opened { about, position, body: stream::empty().boxed() });
    }
    let download = source.read(&key, Some(wanted), &meta.version).await?;
    if download.meta.size_bytes != meta.size_bytes {
        return Err(Miss::OtherContent);
    }
    Ok(Opened { about, position, body: download.body.err_into().boxed() })
}
