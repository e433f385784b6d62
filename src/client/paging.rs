//! Splits lists into messages that a receiver accepts.

/// Well under the 4 MiB that gRPC receivers take by default.
const PAGE_BYTES: usize = 512 * 1024;
const SMALL_PAGE_BYTES: usize = 23 * 1024;
/// Covers an item's tags, lengths and numbers.
const BYTES_PER_ITEM: usize = 32;

/// What is left of one message.
pub(crate) struct Room(usize);

impl Room {
    pub fn new() -> Self {
        Self(PAGE_BYTES)
    }

    /// For what every worker of a fleet may send at once. The scheduler holds one message of each.
    pub fn small() -> Self {
        Self(SMALL_PAGE_BYTES)
    }

    /// Counts an item with this much text. Returns whether another may follow it.
    pub fn fill(&mut self, text_bytes: usize) -> bool {
        self.0 = self.0.saturating_sub(text_bytes + BYTES_PER_ITEM);
        self.0 > 0
    }
}

/// Takes one message's worth of `items`. Empty only when they are.
pub(crate) fn page<T>(
    items: &mut impl Iterator<Item = T>,
    text_bytes: impl Fn(&T) -> usize,
) -> Vec<T> {
    page_within(Room::new(), items, text_bytes)
}

/// [`page`], for a message with this much `room`.
pub(crate) fn page_within<T>(
    mut room: Room,
    items: &mut impl Iterator<Item = T>,
    text_bytes: impl Fn(&T) -> usize,
) -> Vec<T> {
    let mut page = Vec::new();
    for item in items {
        let more = room.fill(text_bytes(&item));
        page.push(item);
        if !more {
            break;
        }
    }
    page
}
