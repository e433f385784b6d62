//! What the scheduler has yet to be told.

use std::collections::BTreeMap;

use super::store::{StoreError, StoreFailure};
use crate::{
    api::{Chunk, FailureCause, FetchFailure, Report, SourceChange},
    client::paging::Room,
};

const MAX_REASON_BYTES: usize = 512;

#[derive(Debug, PartialEq)]
pub(super) enum ChunkEvent {
    Progressing,
    /// With the copy's digest and version, as far as the store knows them.
    Fetched(Chunk),
    Failed(FailureCause, String),
    Dropped,
    Lost,
    Measured(Chunk),
}

impl ChunkEvent {
    pub fn failed(error: &StoreError) -> Self {
        Self::Failed(StoreFailure::cause_of(error), error.to_string())
    }

    pub fn lost_before_reported() -> Self {
        Self::Failed(FailureCause::Unspecified, "the copy was lost right after its download".into())
    }
}

/// Keeps only each chunk's latest event, so it is O(chunks) however slow the stream.
#[derive(Default)]
pub(super) struct Outbox {
    events: BTreeMap<String, ChunkEvent>,
    purge_mark: u64,
    source_changes: Vec<SourceChange>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.purge_mark == 0 && self.source_changes.is_empty()
    }

    pub fn add(&mut self, id: String, event: ChunkEvent) {
        let event = match (self.events.get(&id), event) {
            (Some(ChunkEvent::Fetched(_)), ChunkEvent::Lost) => ChunkEvent::lost_before_reported(),
            (Some(_), ChunkEvent::Lost | ChunkEvent::Progressing) => return,
            (_, event) => event,
        };
        self.events.insert(id, event);
    }

    /// Calls `take` only once the earlier changes have been sent.
    pub fn add_source_changes(&mut self, take: impl FnOnce() -> Vec<SourceChange>) {
        if self.source_changes.is_empty() {
            self.source_changes = take();
        }
    }

    pub fn acknowledge_purge(&mut self, purge_mark: u64) {
        self.purge_mark = purge_mark;
    }

    /// Takes as much as fits in one message.
    pub fn take_report(&mut self) -> Report {
        let purge_mark = std::mem::take(&mut self.purge_mark);
        let source_changes = std::mem::take(&mut self.source_changes);
        let (mut report, mut room) =
            (Report { purge_mark, source_changes, ..Report::default() }, Room::new());
        while let Some((id, event)) = self.events.pop_first() {
            let mut bytes = id.len();
            match event {
                ChunkEvent::Progressing => report.progressing.push(id),
                ChunkEvent::Fetched(content) => {
                    if !(content.sha256.is_empty() && content.version.is_empty()) {
                        let content = Chunk { id: id.clone(), ..content };
                        bytes += text_bytes(&content);
                        report.contents.push(content);
                    }
                    report.fetched.push(id);
                }
                ChunkEvent::Dropped => report.dropped.push(id),
                ChunkEvent::Lost => report.lost.push(id),
                ChunkEvent::Measured(content) => {
                    bytes += text_bytes(&content);
                    report.measured.push(Chunk { id, ..content });
                }
                ChunkEvent::Failed(cause, mut reason) => {
                    reason.truncate(reason.floor_char_boundary(MAX_REASON_BYTES));
                    bytes += reason.len();
                    report.failed.push(FetchFailure { chunk_id: id, reason, cause: cause.into() });
                }
            }
            if !room.fill(bytes) {
                break;
            }
        }
        report
    }
}

/// How much of a message the text of `chunk` takes.
pub(super) fn text_bytes(chunk: &Chunk) -> usize {
    chunk.id.len() + chunk.sha256.len() + chunk.version.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_is_reported_once_with_its_latest_state() {
        let mut outbox = Outbox::default();
        for (id, first, second) in [
            ("a", ChunkEvent::Fetched(Chunk::default()), ChunkEvent::Dropped),
            ("b", ChunkEvent::Fetched(Chunk::default()), ChunkEvent::Lost),
            ("c", ChunkEvent::Dropped, ChunkEvent::Lost),
            ("d", ChunkEvent::Progressing, ChunkEvent::Dropped),
            ("e", ChunkEvent::Dropped, ChunkEvent::Progressing),
        ] {
            outbox.add(id.into(), first);
            outbox.add(id.into(), second);
        }
        let report = outbox.take_report();
        assert_eq!(report.dropped, ["a", "c", "d", "e"]);
        assert_eq!(report.failed[0].chunk_id, "b");
        assert!(report.fetched.is_empty() && report.lost.is_empty() && outbox.is_empty());
    }

    #[test]
    fn long_news_is_split_into_messages_within_the_limit() {
        let mut outbox = Outbox::default();
        let content = Chunk { version: "v".repeat(256), ..Chunk::default() };
        for number in 0..2000 {
            outbox.add(format!("f{number:01000}"), ChunkEvent::Fetched(content.clone()));
            outbox.add(format!("p{number:01000}"), ChunkEvent::Progressing);
        }
        let mut told = 0;
        while !outbox.is_empty() {
            let report = outbox.take_report();
            assert!(prost::Message::encoded_len(&report) < 600_000);
            told += report.contents.len() + report.progressing.len();
        }
        assert_eq!(told, 4000);
    }
}
