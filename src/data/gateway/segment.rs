//! As much of a response as one search is for: a stripe, or else all of it. When its upstream fails,
//! another takes over where it stopped.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;

use super::{
    Gateway, Unserved, goal::Goal, leg::Leg, route::Route, search::Search, upstream::Miss,
};
use crate::data::reads::{About, Read};

pub struct Segment {
    search: Search,
    leg: Leg,
    start: u64,
    /// The bytes sent, if it has yet to be counted as an access.
    uncounted: Option<u64>,
}

impl Segment {
    /// Waits for the first byte of `read`.
    pub async fn open(mut search: Search, read: &Read) -> Result<Self, Unserved> {
        let leg = search.open(read).await?;
        // Every later leg must have the same.
        search.goal.pinned = Some(leg.about().clone());
        let uncounted = read.succeeds(leg.about()).then_some(0);
        Ok(Self { start: leg.rest().start, search, leg, uncounted })
    }

    /// Opens the start of `part`, of the content that `goal` is pinned to.
    pub async fn open_part(
        gateway: Arc<Gateway>,
        goal: Goal,
        part: Range<u64>,
    ) -> Result<Self, Unserved> {
        let read = range_of(&goal, part);
        let route = Route::of(&gateway, goal.port, &read.path).await?;
        Self::open(Search::new(gateway, route, goal, &read), &read).await
    }

    pub fn about(&self) -> &About {
        self.leg.about()
    }

    pub fn goal(&self) -> &Goal {
        &self.search.goal
    }

    pub fn is_striped(&self) -> bool {
        self.search.is_striped()
    }

    pub fn is_miss(&self) -> bool {
        self.leg.is_miss()
    }

    /// What it has yet to give.
    pub fn rest(&self) -> Range<u64> {
        self.leg.rest()
    }

    /// What has arrived, which may be nothing.
    pub fn take(&mut self) -> Bytes {
        let piece = self.leg.take();
        self.uncounted = self.uncounted.map(|sent| sent + piece.len() as u64);
        if self.leg.rest().is_empty() {
            self.count_access();
        }
        piece
    }

    /// Waits until something has arrived.
    pub async fn receive(&mut self) -> Result<(), Unserved> {
        if let Err(miss) = self.search.receive(&mut self.leg).await {
            self.leg = Box::pin(self.take_over(miss)).await?;
        }
        self.search.note_progress();
        Ok(())
    }

    /// It was only opened to learn what the object is.
    pub fn discard(mut self) {
        self.uncounted = None;
    }

    async fn take_over(&mut self, miss: Miss) -> Result<Leg, Unserved> {
        let failure = format!("{} {miss}", self.leg.upstream);
        self.search.note_miss(&self.leg.upstream, miss)?;
        if !self.about().has_validator() {
            return Err(Unserved::Unavailable(format!("{failure}, and gave no validator")));
        }
        let rest = range_of(&self.search.goal, self.leg.rest());
        self.search.open(&rest).await
    }

    fn count_access(&mut self) {
        if let Some(sent) = self.uncounted.take() {
            self.search.count_access(self.leg.about(), self.start, sent);
        }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        self.count_access();
    }
}

pub fn range_of(goal: &Goal, part: Range<u64>) -> Read {
    Read { path: goal.path.to_string(), range: Some(part.into()), ..Read::default() }
}
