//! A scheduler's word that another cluster serves a prefix.

#![cfg_attr(not(feature = "cli"), allow(dead_code, reason = "a router only meets loops"))]

use tonic::{Code, Status, metadata::MetadataValue};

/// Delegations in a row, past which they are taken for a loop.
pub(crate) const MAX_DELEGATIONS: usize = 8;
const PREFIX: &str = "chunkherd-prefix-bin";
const SERVED_BY: &str = "chunkherd-served-by-bin";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Referral {
    pub prefix: String,
    /// The addresses of its schedulers, with commas between them.
    pub served_by: String,
}

impl Referral {
    pub fn of(status: &Status) -> Option<Self> {
        let text =
            |key| String::from_utf8(status.metadata().get_bin(key)?.to_bytes().ok()?.into()).ok();
        Some(Self { prefix: text(PREFIX)?, served_by: text(SERVED_BY)? })
    }

    pub fn refusal(&self) -> Status {
        let Self { prefix, served_by } = self;
        let text = format!("IDs under {prefix:?} belong to the cluster at {served_by}: ask there");
        let mut status = Status::new(Code::FailedPrecondition, text);
        for (key, text) in [(PREFIX, prefix), (SERVED_BY, served_by)] {
            status.metadata_mut().insert_bin(key, MetadataValue::from_bytes(text.as_bytes()));
        }
        status
    }

    pub fn loop_error(&self) -> Status {
        Status::failed_precondition(format!(
            "{:?} is delegated in a loop, or over {MAX_DELEGATIONS} times, by way of {}: check each \
             cluster's served_by",
            self.prefix, self.served_by
        ))
    }
}
