//! What has gone wrong for one read since its last byte, and what it may still spend.

use std::time::Duration;

use tokio::time::Instant;

use super::upstream::{Miss, Upstream};

/// The requests that the gateway makes of its own source before that attempt fails. A worker makes
/// as many for a read-through.
pub const SOURCE_ATTEMPTS: u32 = 2;
/// How many times workers may go to the source in vain. One alone could have a bad mount or key.
const VAIN_READ_THROUGHS: u32 = 2;

#[derive(Default)]
pub struct Trouble {
    since: Option<Instant>,
    /// The most telling failure.
    reason: Option<String>,
    vain_read_throughs: u32,
    asked_source: bool,
    /// The address of the one worker that has said that the source lacks the object.
    witness: Option<String>,
    /// Whether a place that might have found the object gave no answer.
    in_doubt: bool,
    /// Whether the caller will go to the source if one round of the workers fails.
    spares_the_source: bool,
}

impl Trouble {
    pub fn before_the_source() -> Self {
        Self { spares_the_source: true, ..Self::default() }
    }

    /// Whether the read's budget has room for an attempt there.
    pub fn allows(&self, upstream: &Upstream) -> bool {
        match upstream {
            Upstream::Source(_) if self.spares_the_source => false,
            Upstream::Worker(..) if self.spares_the_source && self.witness.is_some() => false,
            Upstream::Worker(worker, _) => {
                !self.is_spent() && self.witness() != Some(&worker.address)
            }
            Upstream::Source(_) => !self.asked_source,
        }
    }

    /// Whether this miss makes it final that the source lacks the object. It does when a second place
    /// agrees, and when the gateway's own source is the only place that reached the source.
    pub fn settles_absence(&self, upstream: &Upstream, miss: &Miss) -> bool {
        let sole_voice = matches!(upstream, Upstream::Source(_)) && self.vain_read_throughs == 0;
        matches!(miss, Miss::NoSuchObject) && (self.witness.is_some() || sole_voice)
    }

    pub fn note(&mut self, upstream: &Upstream, miss: &Miss) {
        self.since.get_or_insert_with(Instant::now);
        let says_little = matches!(miss, Miss::NotHeld | Miss::NoSuchObject);
        self.in_doubt |= !says_little;
        if !says_little || self.reason.is_none() {
            self.reason = Some(format!("{upstream} {miss}"));
        }
        match (upstream, miss) {
            (Upstream::Source(_), _) => self.asked_source = true,
            (Upstream::Worker(worker, _), Miss::NoSuchObject) => {
                self.witness = Some(worker.address.clone());
            }
            (_, Miss::SourceTrouble(_)) => self.vain_read_throughs += 1,
            (_, Miss::OtherContent | Miss::Unproven) if upstream.reads_source() => {
                self.vain_read_throughs += 1;
            }
            _ => {}
        }
    }

    pub fn witness(&self) -> Option<&String> {
        self.witness.as_ref()
    }

    /// Whether one worker has found no object, and every other place has said that it can't look.
    pub fn has_only_possible_witness(&self) -> bool {
        self.witness.is_some() && !self.in_doubt
    }

    /// Whether the read should end, now that every place has been tried.
    pub fn is_hopeless(&mut self, retry_for: Duration) -> bool {
        self.spares_the_source
            || self.is_spent()
            || self.since.get_or_insert_with(Instant::now).elapsed() >= retry_for
    }

    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    fn is_spent(&self) -> bool {
        self.vain_read_throughs >= VAIN_READ_THROUGHS
    }
}
