//! What has gone wrong for one read since its last byte, and what it may still spend.

use std::time::Duration;

use tokio::time::Instant;

use super::{
    Port,
    upstream::{Miss, Upstream},
};
use crate::{api::Endpoint, data::reads::Declined};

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
    /// No further worker would do better than the gateway's own source.
    skips_workers: bool,
    /// The one worker that has said that the source lacks the object.
    witness: Option<Endpoint>,
    /// Whether a place that might have found the object gave no answer.
    in_doubt: bool,
}

impl Trouble {
    /// Whether the read's budget has room for an attempt there.
    pub fn allows(&self, upstream: &Upstream) -> bool {
        match upstream {
            Upstream::Worker(worker, _) => {
                !self.is_spent() && !self.skips_workers && self.witness() != Some(worker)
            }
            Upstream::Source => !self.asked_source,
        }
    }

    /// Whether this miss makes it final that the source lacks the object. It does when a second place
    /// agrees, and when the gateway's own source is the only place that reached the source.
    pub fn settles_absence(&self, miss: &Miss) -> bool {
        let is_sole_voice = matches!(miss, Miss::Source(_)) && self.vain_read_throughs == 0;
        miss.is_absence() && (self.witness.is_some() || is_sole_voice)
    }

    pub fn note(&mut self, port: Port, upstream: &Upstream, miss: &Miss) {
        self.since.get_or_insert_with(Instant::now);
        let says_little = miss.is_not_held() || miss.is_absence();
        self.in_doubt |= !says_little;
        if !says_little || self.reason.is_none() {
            self.reason = Some(format!("{upstream} {miss}"));
        }
        let is_refusal = matches!(miss, Miss::Declined(Declined::SourceRefused(_)));
        // The S3 endpoint always has a source, which has the last word.
        self.skips_workers |=
            port == Port::S3 && (is_refusal || miss.is_absence() || matches!(miss, Miss::Unproven));
        match upstream {
            Upstream::Source => self.asked_source = true,
            Upstream::Worker(worker, _) if miss.is_absence() => self.witness = Some(worker.clone()),
            _ if is_refusal || matches!(miss, Miss::SourceTrouble(_) | Miss::Source(_)) => {
                self.vain_read_throughs += 1
            }
            _ if upstream.reads_source()
                && (miss.is_change() || matches!(miss, Miss::OtherContent | Miss::Unproven)) =>
            {
                self.vain_read_throughs += 1;
            }
            _ => {}
        }
    }

    pub fn witness(&self) -> Option<&Endpoint> {
        self.witness.as_ref()
    }

    /// Whether one worker has found no object, and every other place has said that it can't look.
    pub fn has_only_possible_witness(&self) -> bool {
        self.witness.is_some() && !self.in_doubt
    }

    /// Whether the read should end, now that every place has been tried.
    pub fn is_hopeless(&mut self, retry_for: Duration) -> bool {
        self.is_spent() || self.since.get_or_insert_with(Instant::now).elapsed() >= retry_for
    }

    pub fn reason(&self) -> Option<&str> {
        self.reason.as_deref()
    }

    fn is_spent(&self) -> bool {
        self.vain_read_throughs >= VAIN_READ_THROUGHS
    }
}
