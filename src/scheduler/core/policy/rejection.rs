//! Why the cluster refuses a command or ends a session. A refusal changes nothing.

use crate::api::id::BadField;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Rejection {
    #[error(transparent)]
    Invalid(#[from] BadField),
    #[error("{0}")]
    OutOfOrder(&'static str),
    #[error(
        "chunks[{index}]: {chunk_id:?} exists with another {field}; \
         chunks are immutable, so use a new ID, or set replace (--replace)"
    )]
    Conflict { index: usize, chunk_id: String, field: &'static str },
    #[error("too many {what}: limits.{setting} allows {limit}")]
    Limit { what: &'static str, setting: &'static str, limit: usize },
    #[error("worker_id: no worker {0:?} is registered")]
    UnknownWorker(String),
    #[error("name: there is no reservation {0:?}")]
    UnknownReservation(String),
    #[error(
        "the scheduler plans and offers nothing until its workers are back (membership.warm_up)"
    )]
    WarmingUp,
    #[error(
        "the preview would plan {copies} copies, and the limit is {limit}: twice as many as now, \
         or a million more"
    )]
    PreviewTooLarge { copies: u64, limit: u64 },
    #[error("worker {0:?} is connected: drain it, or stop it first")]
    StillConnected(String),
    #[error("no other worker can take {chunk_id:?}, so leaving would make it unavailable")]
    Irreplaceable { chunk_id: String },
    #[error("another stream has connected with this worker ID")]
    Replaced,
    #[error("the inventory stopped before its last page")]
    Unfinished,
}
