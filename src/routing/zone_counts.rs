//! Accesses by chunk, for each zone that they came from.

use std::sync::OnceLock;

use super::{RouteFleet, Zone, counters::Counters, table::ChunkIx};

/// Accesses from further zones count only towards a chunk's total.
const MOST_ZONES: usize = 32;

#[derive(Default)]
pub struct ZoneCounts([OnceLock<(Zone, Box<Counters>)>; MOST_ZONES]);

impl ZoneCounts {
    /// Ignores a zone with no worker, so that a mistyped name takes no place.
    pub fn add(&self, fleet: &RouteFleet, zone: Zone, chunk: ChunkIx, accesses: u64) {
        let may_add = || fleet.zone_name(zone).is_some();
        let mut places = self.0.iter().map_while(|it| {
            it.get().or_else(|| may_add().then(|| it.get_or_init(|| (zone, Box::default()))))
        });
        if let Some((_, counters)) = places.find(|(own, _)| *own == zone) {
            counters.update(chunk.index(), |count| count.saturating_add(accesses));
        }
    }

    /// Takes what was counted since the last call, zone after zone.
    pub fn take(&self) -> Vec<(Zone, ChunkIx, u64)> {
        let mut taken = Vec::new();
        for (zone, counters) in self.0.iter().map_while(OnceLock::get) {
            counters.drain(|index, count| taken.push((*zone, ChunkIx(index as u32), count)));
        }
        taken
    }
}
