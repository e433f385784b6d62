//! What the scheduler has yet to be told.

use std::collections::BTreeMap;

use crate::{
    api::{Chunk, FetchFailure, Report},
    client::paging::Room,
};

const MAX_REASON_BYTES: usize = 512;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum News {
    Fetched,
    Failed(String),
    Dropped,
    Lost,
    Measured(u64),
}

impl News {
    pub fn lost_before_reported() -> Self {
        Self::Failed("the copy was lost right after its download".into())
    }
}

/// The latest news of each chunk. It grows with the chunks concerned, however slow the stream.
#[derive(Default)]
pub(super) struct Outbox(BTreeMap<String, News>);

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, id: String, news: News) {
        let news = match (self.0.get(&id), news) {
            (Some(News::Fetched), News::Lost) => News::lost_before_reported(),
            (Some(_), News::Lost) => return,
            (_, news) => news,
        };
        self.0.insert(id, news);
    }

    /// Takes as much as fits in one message.
    pub fn take_report(&mut self) -> Report {
        let (mut report, mut room) = (Report::default(), Room::new());
        while let Some((id, news)) = self.0.pop_first() {
            let mut text_bytes = id.len();
            match news {
                News::Fetched => report.fetched.push(id),
                News::Dropped => report.dropped.push(id),
                News::Lost => report.lost.push(id),
                News::Measured(bytes) => {
                    report.measured.push(Chunk { id, size_bytes: Some(bytes), ..Chunk::default() });
                }
                News::Failed(mut reason) => {
                    reason.truncate(reason.floor_char_boundary(MAX_REASON_BYTES));
                    text_bytes += reason.len();
                    report.failed.push(FetchFailure { chunk_id: id, reason, ..Default::default() });
                }
            }
            if !room.fill(text_bytes) {
                break;
            }
        }
        report
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_is_reported_once_with_its_latest_state() {
        let mut outbox = Outbox::default();
        for (id, first, second) in [
            ("a", News::Fetched, News::Dropped),
            ("b", News::Fetched, News::Lost),
            ("c", News::Dropped, News::Lost),
        ] {
            outbox.add(id.into(), first);
            outbox.add(id.into(), second);
        }
        let report = outbox.take_report();
        assert_eq!(report.dropped, ["a", "c"]);
        assert_eq!(report.failed[0].chunk_id, "b");
        assert!(report.fetched.is_empty() && report.lost.is_empty() && outbox.is_empty());
    }
}
