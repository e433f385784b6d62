//! Unpacks frames off the threads that serve the network. `place` names the store in errors.

use futures::{Stream, TryStreamExt};

use super::{StoreError, frame};

/// Entries that are being decompressed while an earlier one is replayed.
const READ_AHEAD: usize = 4;
/// A frame under this size isn't worth a change of thread.
const SMALL_FRAME: usize = 16 << 10;

pub fn unpack_all(
    frames: impl Stream<Item = Result<Vec<u8>, StoreError>>,
    place: String,
) -> impl Stream<Item = Result<Vec<u8>, StoreError>> {
    frames.map_ok(move |frame| unpack(frame, place.clone())).try_buffered(READ_AHEAD)
}

pub async fn unpack(frame: Vec<u8>, place: String) -> Result<Vec<u8>, StoreError> {
    let is_small = frame.len() < SMALL_FRAME;
    let work = move || frame::unpack(&frame).map_err(|damage| damage.to_string());
    let content = if is_small {
        work()
    } else {
        tokio::task::spawn_blocking(work).await.unwrap_or_else(|panic| Err(panic.to_string()))
    };
    content.map_err(|detail| StoreError::Corrupt { place, detail })
}
