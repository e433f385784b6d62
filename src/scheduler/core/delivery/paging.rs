//! Cuts a delta into messages.

use prost::Message;

use crate::api::Delta;

/// A delta is closed at this size, which leaves it well under 1 MiB.
const DELTA_BYTES: usize = 512 * 1024;
/// The tag and the length before each element of a repeated field, at most.
const FRAMING_BYTES: usize = 3;

/// Splits `all` into deltas that fit in a message. What frees room goes first.
pub fn split(mut all: Delta) -> Vec<Delta> {
    let mut pages = Pages::default();
    all.discard.into_iter().for_each(|id| pages.with_room(id.len()).discard.push(id));
    all.drop.into_iter().for_each(|id| pages.with_room(id.len()).drop.push(id));
    all.release.into_iter().for_each(|id| pages.with_room(id.len()).release.push(id));
    for chunk in all.fetch {
        let peers = all.peers.remove_entry(&chunk.id);
        let named = peers.as_ref().map(|(id, it)| id.len() + it.encoded_len() + 3 * FRAMING_BYTES);
        let page = pages.with_room(chunk.encoded_len() + named.unwrap_or(0));
        page.fetch.push(chunk);
        page.peers.extend(peers);
    }
    all.urgent.into_iter().for_each(|id| pages.with_room(id.len()).urgent.push(id));
    all.measure.into_iter().for_each(|id| pages.with_room(id.len()).measure.push(id));
    pages.deltas
}

#[derive(Default)]
struct Pages {
    deltas: Vec<Delta>,
    /// The bytes left in the last delta.
    room: usize,
}

impl Pages {
    /// The delta for an item of this many bytes.
    fn with_room(&mut self, bytes: usize) -> &mut Delta {
        if self.room == 0 {
            self.deltas.push(Delta::default());
            self.room = DELTA_BYTES;
        }
        self.room = self.room.saturating_sub(bytes + FRAMING_BYTES);
        let last = self.deltas.len() - 1;
        &mut self.deltas[last]
    }
}
