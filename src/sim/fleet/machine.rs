//! One virtual worker: a disk, and a link that downloads one chunk after another.

use std::{
    collections::{HashSet, VecDeque},
    time::Duration,
};

use crate::{
    api::Chunk,
    scheduler::core::cluster::{Session, Time},
};

/// Workers report on the ticks of a common clock, so that the scheduler hears of many downloads
/// at once, as a real one does.
const TICK_MILLIS: u32 = 250;

pub struct Machine {
    pub session: Session,
    disk: HashSet<String>,
    /// In order, each with the time at which it will be complete.
    downloads: VecDeque<(Time, String)>,
}

impl Machine {
    pub fn new(session: Session) -> Self {
        Self { session, disk: HashSet::new(), downloads: VecDeque::new() }
    }

    pub fn holds(&self, id: &str) -> bool {
        self.disk.contains(id)
    }

    pub fn fetch(&mut self, chunk: Chunk, bandwidth: u64, now: Time) {
        let start = self.downloads.back().map_or(now, |&(end, _)| end.max(now));
        let length = Duration::from_secs_f64(chunk.size_bytes() as f64 / bandwidth as f64);
        self.downloads.push_back((start.saturating_add(length), chunk.id));
    }

    /// Deletes the chunk, or cancels its download. The downloads behind it come no sooner.
    pub fn remove(&mut self, id: &str) {
        if !self.disk.remove(id) {
            self.downloads.retain(|(_, other)| other != id);
        }
    }

    /// Moves the downloads that are complete to the disk, and returns their IDs.
    pub fn finish_downloads(&mut self, now: Time) -> Vec<String> {
        let complete = self.downloads.partition_point(|&(end, _)| end <= now);
        let ids: Vec<_> = self.downloads.drain(..complete).map(|(_, id)| id).collect();
        self.disk.extend(ids.iter().cloned());
        ids
    }

    /// The first tick after the next download is complete.
    pub fn next_report(&self) -> Option<Time> {
        let (end, _) = self.downloads.front()?;
        let millis = (end.subsec_millis() / TICK_MILLIS + 1) * TICK_MILLIS;
        Some(Time::from_secs(end.as_secs()).saturating_add(Duration::from_millis(millis.into())))
    }
}
