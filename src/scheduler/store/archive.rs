//! A backup: one stream of bytes that holds a checkpoint and a log, whichever store they came from.
//!
//! It is [`MAGIC`], the format (8 bytes), the checkpoint, the entries, and an end mark. Each of the
//! middle two is a length (8 bytes) and a frame. The end mark is a length of zero and the number
//! of entries (8 bytes). Numbers are little-endian.

use std::{io, iter};

use futures::{Stream, stream};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{
    FORMAT,
    frame::{self, Codec},
};

const MAGIC: &[u8; 17] = b"chunkherd backup\n";

#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error("this is not a file that `chunkherd backup` wrote")]
    NotABackup,
    #[error(
        "the backup has format {0}, which is newer than this chunkherd's (format {FORMAT}): \
         upgrade chunkherd"
    )]
    NewerFormat(u64),
    #[error("the backup is cut short")]
    CutShort,
    #[error("the backup is damaged: {0}")]
    Damaged(String),
    #[error("cannot read the backup: {0}")]
    Unreadable(io::Error),
}

impl From<io::Error> for ArchiveError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::CutShort,
            _ => Self::Unreadable(error),
        }
    }
}

/// The backup, in pieces of about one entry each.
pub fn write<E: Iterator<Item = Vec<u8>>>(
    checkpoint: &[u8],
    entries: E,
) -> impl Iterator<Item = Vec<u8>> + use<E> {
    let start = [MAGIC.as_slice(), &FORMAT.to_le_bytes(), &section(checkpoint)].concat();
    let marked = entries.map(Some).chain([None]).zip(0u64..);
    iter::once(start).chain(marked.map(|(entry, before)| match entry {
        Some(entry) => section(&entry),
        None => [0, before].map(u64::to_le_bytes).concat(),
    }))
}

/// The checkpoint and the entries. The backup is whole only if the stream ends without an error.
pub async fn read<R: AsyncRead + Unpin>(
    mut from: R,
) -> Result<(Vec<u8>, impl Stream<Item = Result<Vec<u8>, ArchiveError>>), ArchiveError> {
    if up_to(&mut from, MAGIC.len() as u64).await? != MAGIC {
        return Err(ArchiveError::NotABackup);
    }
    match from.read_u64_le().await? {
        FORMAT => {}
        0 => return Err(damaged("it has no format version")),
        newer => return Err(ArchiveError::NewerFormat(newer)),
    }
    let checkpoint =
        read_section(&mut from).await?.ok_or_else(|| damaged("it has no checkpoint"))?;
    let entries = stream::try_unfold((from, 0), |(mut from, count)| async move {
        if let Some(entry) = read_section(&mut from).await? {
            Ok(Some((entry, (from, count + 1))))
        } else if from.read_u64_le().await? != count {
            Err(damaged("an entry is missing"))
        } else if !up_to(&mut from, 1).await?.is_empty() {
            Err(damaged("it goes on after its end"))
        } else {
            Ok(None)
        }
    });
    Ok((checkpoint, entries))
}

fn section(content: &[u8]) -> Vec<u8> {
    let frame = frame::pack(Codec::Deflate, content);
    [&(frame.len() as u64).to_le_bytes(), frame.as_slice()].concat()
}

async fn read_section(
    from: &mut (impl AsyncRead + Unpin),
) -> Result<Option<Vec<u8>>, ArchiveError> {
    let length = from.read_u64_le().await?;
    let frame = up_to(from, length).await?;
    if (frame.len() as u64) < length {
        return Err(ArchiveError::CutShort);
    }
    (length > 0).then(|| frame::unpack(&frame).map_err(damaged)).transpose()
}

/// Takes memory only for bytes that arrive, whatever a damaged `length` says.
async fn up_to(from: &mut (impl AsyncRead + Unpin), length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    from.take(length).read_to_end(&mut bytes).await?;
    Ok(bytes)
}

fn damaged(detail: impl ToString) -> ArchiveError {
    ArchiveError::Damaged(detail.to_string())
}

#[cfg(test)]
mod tests {
    use futures::TryStreamExt;

    use super::*;

    async fn contents(bytes: &[u8]) -> Result<(Vec<u8>, Vec<Vec<u8>>), ArchiveError> {
        let (checkpoint, entries) = read(bytes).await?;
        Ok((checkpoint, entries.try_collect().await?))
    }

    #[tokio::test]
    async fn a_backup_reads_back_whole_or_not_at_all() {
        let entries = vec![b"first".to_vec(), vec![], vec![7; 300]];
        let pieces: Vec<_> = write(b"popularity", entries.iter().cloned()).collect();
        let bytes = pieces.concat();
        assert_eq!(contents(&bytes).await.unwrap(), (b"popularity".to_vec(), entries));

        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 0x40;
            assert!(contents(&flipped).await.is_err(), "flipped at {at}");
            assert!(contents(&bytes[..at]).await.is_err(), "cut at {at}");
        }
        assert!(contents(&[&pieces[..1], &pieces[2..]].concat().concat()).await.is_err());
        assert!(contents(&bytes.repeat(2)).await.is_err());
    }
}
