//! One copy of a chunk on one worker, in four bytes.

use super::{ix::WorkerIx, pages::Lists};

/// Each chunk's copies, by chunk index.
pub type CopyLists = Lists<ChunkCopy>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChunkCopy {
    pub worker: WorkerIx,
    pub intent: Intent,
    pub state: State,
}

/// What the plan says of a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Intent {
    #[default]
    Planned,
    /// Planned, and promised to a job: it stays where it is.
    Reserved,
    /// Out of the plan. It serves until the planned copies are confirmed.
    Surplus,
    /// Out of the plan, and its room is promised to another. It goes without waiting for them.
    Evicted,
}

/// How far the worker has got with a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// Not on the disk, and not asked for yet.
    #[default]
    Absent,
    /// Absent, and waiting for a place in the worker's fetch window.
    Queued(Urgency),
    /// The fetch has been sent.
    Fetching,
    /// The fetch is still open, but has gone a `fetch_timeout` with no known progress.
    Stalled,
    /// Confirmed. It is a replica while its worker is connected.
    Held,
    /// Confirmed, but out of `replicas` and waiting out the drop delay.
    Retiring,
    /// Waiting for a place in the worker's drop window.
    Expired,
    /// The drop has been sent.
    Dropping,
}

/// The order in which a worker's fetches are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// No connected worker has the chunk.
    Unavailable,
    /// The chunk is below its minimum.
    Short,
    /// A job waits for the copy. These go in the order in which they are needed.
    Reserved,
    /// A surge is waiting for the copy.
    Hot,
    Routine,
    /// The chunk has failed, and can wait or keeps failing. It mustn't hold up the others.
    Retry,
}

impl State {
    /// Whether the worker has the whole chunk and hasn't been told to drop it.
    pub fn is_confirmed(self) -> bool {
        matches!(self, Self::Held | Self::Retiring | Self::Expired)
    }

    pub fn is_fetching(self) -> bool {
        matches!(self, Self::Fetching | Self::Stalled)
    }

    /// Whether the copy takes room on the worker's disk, or may by now.
    pub fn is_on_disk(self) -> bool {
        !matches!(self, Self::Absent | Self::Queued(_))
    }
}

impl ChunkCopy {
    pub fn planned(worker: WorkerIx, state: State) -> Self {
        Self { worker, intent: Intent::Planned, state }
    }

    pub fn is_planned(self) -> bool {
        matches!(self.intent, Intent::Planned | Intent::Reserved)
    }

    /// Whether the plan must leave room for it. Any other copy's room becomes free with time
    /// alone, so copies that are planned into such room can't wait for each other in a circle.
    pub fn claims_room(self) -> bool {
        match self.intent {
            Intent::Planned | Intent::Reserved => true,
            Intent::Surplus => self.state.is_fetching() || self.state == State::Held,
            Intent::Evicted => false,
        }
    }
}
