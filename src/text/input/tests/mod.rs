//! The reader is tested from outside: bytes in, chunks, accesses or a message out.

mod lists;
mod manifests;
mod properties;
mod tools;
mod traces;

use std::io::{Cursor, Write};

use clap::Parser;
use flate2::{Compression, write::GzEncoder};

use super::{Manifest, Needs, Options, Sizes, TimeOptions, Trace};
use crate::api::Chunk;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    time: TimeOptions,
}

fn parse_flags(flags: &str) -> Flags {
    Flags::parse_from(["test"].into_iter().chain(flags.split_whitespace()))
}

/// Each chunk's ID and size, or the first error.
fn manifest(bytes: impl AsRef<[u8]>, flags: &str) -> Result<Vec<(String, u64)>, String> {
    let chunks = chunks(bytes, flags, Sizes::Required)?.into_iter();
    Ok(chunks.map(|chunk| (chunk.id, chunk.size_bytes.unwrap())).collect())
}

fn chunks(bytes: impl AsRef<[u8]>, flags: &str, sizes: Sizes) -> Result<Vec<Chunk>, String> {
    Manifest::new("file", Cursor::new(bytes.as_ref().to_vec()), &parse_flags(flags).options, sizes)
        .and_then(|entries| entries.map(|entry| Ok(entry?.chunk)).collect())
        .map_err(|error| error.to_string())
}

fn trace(bytes: impl AsRef<[u8]>, flags: &str, needs: Needs) -> Result<Trace, String> {
    let Flags { options, time } = parse_flags(flags);
    Trace::read("file", Cursor::new(bytes.as_ref().to_vec()), &options, &time, needs)
        .map_err(|error| error.to_string())
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T, String>, start: &str) {
    let message = result.expect_err(start);
    assert!(message.starts_with(start), "expected {start:?}, got {message:?}");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}
