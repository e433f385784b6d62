//! One copy of a chunk on one worker: what the plan says of it, and how far the worker has got.

/// A worker's dense index. It is used again once the worker has gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkerIx(pub u16);

impl WorkerIx {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ChunkCopy {
    pub worker: WorkerIx,
    pub intent: Intent,
    pub state: State,
}

/// What should be. The planner decides it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Intent {
    #[default]
    Planned,
    /// Planned, and promised to a job: it stays where it is.
    #[cfg(feature = "cli")]
    Reserved,
    /// Out of the plan. It serves until the planned copies are confirmed.
    #[cfg(feature = "cli")]
    Surplus,
    /// Out of the plan, and its room is promised to another. It goes without waiting for them.
    #[cfg(feature = "cli")]
    Evicted,
}

/// What is. The cluster moves it along as it sends deltas and receives reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// Not on the disk, and not asked for yet.
    #[default]
    Absent,
    /// Absent, and in line for the worker's fetch window.
    #[cfg(feature = "cli")]
    Queued(Urgency),
    /// The fetch has been sent.
    Fetching,
    /// Confirmed. It is a replica while its worker is connected.
    Held,
    /// Confirmed, but out of `replicas` and waiting out the drop delay.
    Retiring,
    /// In line for a drop.
    #[cfg(feature = "cli")]
    Condemned,
    /// The drop has been sent.
    #[cfg(feature = "cli")]
    Dropping,
}

/// The order in which a worker's fetches are sent.
#[cfg(feature = "cli")]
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
    /// The chunk has failed before, and mustn't hold up those that haven't.
    Retry,
}

#[cfg(feature = "cli")]
impl State {
    /// Whether the worker has the whole chunk and hasn't been told to drop it.
    pub fn is_confirmed(self) -> bool {
        matches!(self, Self::Held | Self::Retiring | Self::Condemned)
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
        match self.intent {
            Intent::Planned => true,
            #[cfg(feature = "cli")]
            other => other == Intent::Reserved,
        }
    }
}

#[cfg(feature = "cli")]
impl ChunkCopy {
    /// The line that it waits in, when its chunk has `urgency`.
    pub fn line(self, urgency: Urgency) -> Urgency {
        match (self.intent, urgency) {
            (Intent::Reserved, Urgency::Hot | Urgency::Routine) => Urgency::Reserved,
            _ => urgency,
        }
    }

    /// Whether its room is spoken for. Room that isn't becomes free with time alone, so a copy
    /// that is planned into it can't wait in a circle with others.
    pub fn claims_room(self) -> bool {
        match self.intent {
            Intent::Planned | Intent::Reserved => true,
            Intent::Surplus => matches!(self.state, State::Fetching | State::Held),
            Intent::Evicted => false,
        }
    }
}
