//! Writes a download into a draft.

use futures::TryStreamExt;

use super::{
    disk::{Draft, blocking},
    fetch_error::{FetchError, check_size},
    flights::Flight,
    follower::Partial,
};
use crate::source::Download;

/// Adds one file to the draft. The readers of `flight` follow it as it grows.
pub async fn write_file(
    Download { meta, mut body }: Download,
    name: &str,
    draft: Draft,
    flight: &Flight,
    note_progress: impl Fn(),
) -> Result<Draft, FetchError> {
    let (name, recorded, span) = (name.to_owned(), meta.clone(), draft.span(meta.size_bytes));
    let (reader, mut file) = blocking(move || {
        let file = draft.add_file(name, recorded)?;
        Ok((file.reopen()?, file))
    })
    .await?;
    let (expected, mut received) = (span.end - span.start, 0);
    flight.show(Partial::new(reader, meta, span));
    while let Some(piece) = body.try_next().await? {
        let length = piece.len() as u64;
        received += length;
        if received > expected {
            break;
        }
        file = blocking(move || file.write(&piece)).await?;
        flight.wrote(length);
        note_progress();
    }
    check_size(expected, received)?;
    Ok(blocking(move || file.finish()).await?)
}
