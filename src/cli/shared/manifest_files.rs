//! Finds the files of a manifest: on a disk or in a bucket, one or all those of an S3 Inventory.

use std::{
    io::{self, Cursor, Read},
    path::Path,
};

use anyhow::{Context, ensure};
use futures::TryStreamExt;
use tokio::runtime::Handle;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::source::SourceArgs;
use crate::{
    source::{BATCH_ATTEMPTS, Get, Key, Source},
    text::input::{self, Bytes},
};

/// An inventory's `manifest.json` is no longer than this, and names its schema near its start.
const MAX_INDEX_BYTES: u64 = 16 << 20;
const START_BYTES: u64 = 4096;

/// Its methods block, on a thread that may use the runtime.
pub struct Opener {
    pub credentials: SourceArgs,
}

pub enum Opened {
    /// With what to call it.
    File(String, Bytes),
    /// The locations of its parts.
    Inventory(Vec<String>),
}

#[derive(serde::Deserialize)]
#[serde(rename_all = "camelCase")]
struct Index {
    file_format: String,
    file_schema: String,
    files: Vec<Part>,
}

#[derive(serde::Deserialize)]
struct Part {
    key: String,
}

impl Opener {
    pub fn open(&self, location: &str) -> anyhow::Result<Opened> {
        let (name, mut bytes) = self.open_file(location)?;
        let mut start = Vec::new();
        let read = bytes.by_ref().take(START_BYTES).read_to_end(&mut start);
        read.with_context(|| format!("{name} can't be read"))?;
        let is_index = String::from_utf8_lossy(&start).contains("\"fileSchema\"");
        let bytes = Cursor::new(start).chain(bytes);
        if !is_index {
            return Ok(Opened::File(name, Box::new(bytes)));
        }
        let index: Index = serde_json::from_reader(io::BufReader::new(bytes.take(MAX_INDEX_BYTES)))
            .with_context(|| format!("{name} is not the manifest.json of an S3 Inventory"))?;
        ensure!(
            index.file_format == "CSV"
                && index.file_schema.split(',').any(|it| it.trim() == "Size"),
            "{name}: have S3 write the inventory as CSV, and with the field Size"
        );
        let parts = index.files.iter().map(|part| locate_part(location, &part.key));
        Ok(Opened::Inventory(parts.collect::<anyhow::Result<_>>()?))
    }

    pub fn open_file(&self, location: &str) -> anyhow::Result<(String, Bytes)> {
        let Some((folder, key)) = split_url(location) else {
            return Ok(input::open(Path::new(location))?);
        };
        let source = self.credentials.open(folder)?.with_attempts(BATCH_ATTEMPTS);
        let download = Handle::current().block_on(source.get(&key, &Get::default()));
        let body = download.with_context(|| format!("cannot read {location}"))?.body;
        let reader = SyncIoBridge::new(StreamReader::new(body.map_err(io::Error::other)));
        Ok((location.to_owned(), Box::new(reader)))
    }
}

/// The source that an object's URL lies in, and its key there.
pub fn split_url(location: &str) -> Option<(&str, Key)> {
    let (folder, name) = location.rsplit_once('/').filter(|(folder, _)| Source::is_url(folder))?;
    let name = percent_encoding::percent_decode_str(name).decode_utf8().ok()?;
    Some((folder, Key::parse(&name).ok()?))
}

/// A part's key starts at its bucket's root. On a disk, it may have been copied with less of its path.
fn locate_part(index: &str, key: &str) -> anyhow::Result<String> {
    let key = Key::parse(key).context("the inventory names a file that is not its own")?;
    let key = key.as_str();
    if Source::is_url(index) {
        let mut url = url::Url::parse(index)?;
        url.set_path(&key.replace('%', "%25"));
        return Ok(url.into());
    }
    let here = std::path::absolute(index)?;
    let name = key.rsplit('/').next().unwrap_or(key);
    let near =
        here.ancestors().skip(1).take(2).flat_map(|it| [it.join(name), it.join("data").join(name)]);
    let mut places = near.chain(here.ancestors().skip(1).map(|folder| folder.join(key)));
    let found = places.find(|path| path.is_file()).with_context(|| {
        format!(
            "{index} lists {name}: put that beside it, or give the s3:// URL of the manifest.json"
        )
    });
    Ok(found?.display().to_string())
}
