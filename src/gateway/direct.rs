//! A read from the gateway's own source.

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::{
    Gateway,
    pin::Pin,
    upstream::{Miss, Opened},
};
use crate::{
    api::ReadTotals,
    reads::{
        About, Read, {self},
    },
    source::{Key, Source, folder_version, is_folder},
};

/// Reads a path of `chunk`, and accounts for that.
pub async fn open(
    gateway: &Gateway,
    source: &Source,
    chunk: &str,
    read: &Read,
    pin: &Pin,
) -> Result<Opened, Miss> {
    gateway.source_reads.inc();
    let (began, opened) = (Instant::now(), open_chunk(source, chunk, read, pin).await);
    let errors = matches!(opened, Err(Miss::SourceTrouble(_))).into();
    let first_byte_micros = began.elapsed().as_micros() as u64;
    let totals =
        ReadTotals { reads: 1, misses: 1, errors, first_byte_micros, ..Default::default() };
    gateway.router.count_source_reads(totals);
    let (opened, router, counter) = (opened?, gateway.router.clone(), gateway.source_bytes.clone());
    let body = opened.body.inspect_ok(move |piece| {
        let bytes = piece.len() as u64;
        counter.inc_by(bytes);
        let totals = ReadTotals { served_bytes: bytes, source_bytes: bytes, ..Default::default() };
        router.count_source_reads(totals);
    });
    Ok(Opened { body: body.boxed(), ..opened })
}

async fn open_chunk(source: &Source, chunk: &str, read: &Read, pin: &Pin) -> Result<Opened, Miss> {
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
