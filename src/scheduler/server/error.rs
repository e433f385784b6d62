//! The server's errors, and the one place where they become gRPC statuses.

use std::{io, time::Duration};

use tonic::{Code, Status};

use crate::{
    api::id::BadField,
    net::listener::BindError,
    scheduler::{
        core::cluster::Rejection,
        settings::SettingsError,
        store::{StoreError, archive::ArchiveError},
    },
};

/// Why the process cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("cannot describe the services")]
    Reflection(#[from] tonic_reflection::server::Error),
    #[error("cannot start the main loop")]
    Thread(#[source] io::Error),
    #[error("the main loop has failed, which is a bug; every acknowledged change is stored")]
    Crashed,
    #[error("stepped down, because the main loop hung for {0:?} (etcd.stall_timeout)")]
    Hung(Duration),
}

/// Why a call fails, or a stream ends.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Cluster(#[from] Rejection),
    #[error(transparent)]
    Field(#[from] BadField),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Archive(#[from] ArchiveError),

    #[error("the scheduler is starting; try again")]
    Starting,
    #[error("the scheduler is stopping")]
    Stopping,
    #[error("this scheduler has stopped, or no longer leads; try again")]
    NotLeading,
    #[error("this scheduler knows of no leader: {0}")]
    NoLeader(std::sync::Arc<str>),
    #[error("the leader has changed, or cannot be reached; try again")]
    LeaderLost,
    #[error("this scheduler is cut off from the leader, so its routes may be out of date")]
    CutOff,

    #[error("chunk_id {0:?} is not in the catalog")]
    NotInCatalog(String),
    #[error("the scheduler cannot tell yet where this chunk is; try again")]
    CannotTell,
    #[error(
        "the answer would be over {0} bytes (limits.max_message_size): ask for fewer chunk_ids, \
         or lower max_replicas or max_fallbacks"
    )]
    AnswerTooLarge(usize),
    #[error("page_token is from before the scheduler restarted: list again from the start")]
    StaleToken,
    #[error("the catalog is not empty: to discard it, set replace (--replace)")]
    NotEmpty,
    #[error("some bids lapsed while they were being confirmed: ask for the objects again")]
    Lapsed,

    #[error("no Hello came within {0:?} (limits.hello_timeout)")]
    NoHello(Duration),
    #[error("the token is for the worker {0:?}, and hello.worker_id names another")]
    WrongWorker(String),
    #[error("the worker sent nothing for {0:?} (membership.heartbeat_timeout)")]
    Silent(Duration),
    #[error("the worker left a delta unread for {0:?} (membership.heartbeat_timeout)")]
    NotReading(Duration),
    #[error("the worker closed its stream before it was released")]
    LeftEarly,
}

impl Refusal {
    fn code(&self) -> Code {
        match self {
            Self::Cluster(rejection) => match rejection {
                Rejection::Invalid(_) | Rejection::OutOfOrder(_) => Code::InvalidArgument,
                Rejection::Conflict { .. } => Code::AlreadyExists,
                Rejection::Limit { .. } | Rejection::PreviewTooLarge { .. } => {
                    Code::ResourceExhausted
                }
                Rejection::UnknownWorker(_) | Rejection::UnknownReservation(_) => Code::NotFound,
                Rejection::StillConnected(_) | Rejection::Irreplaceable { .. } => {
                    Code::FailedPrecondition
                }
                Rejection::WarmingUp => Code::Unavailable,
                Rejection::Replaced => Code::Aborted,
                Rejection::Unfinished => Code::DeadlineExceeded,
            },
            Self::Store(StoreError::Full { .. }) => Code::ResourceExhausted,
            Self::Store(StoreError::Corrupt { .. }) => Code::DataLoss,
            Self::Field(_) | Self::Archive(_) => Code::InvalidArgument,
            Self::Store(_)
            | Self::Starting
            | Self::Stopping
            | Self::NotLeading
            | Self::CutOff
            | Self::CannotTell => Code::Unavailable,
            Self::NoLeader(_) | Self::LeaderLost => Code::Unavailable,
            Self::NotInCatalog(_) => Code::NotFound,
            Self::AnswerTooLarge(_) | Self::NotReading(_) => Code::ResourceExhausted,
            Self::StaleToken | Self::Lapsed => Code::Aborted,
            Self::NotEmpty => Code::FailedPrecondition,
            Self::NoHello(_) | Self::Silent(_) => Code::DeadlineExceeded,
            Self::WrongWorker(_) => Code::PermissionDenied,
            Self::LeftEarly => Code::Cancelled,
        }
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.code(), refusal.to_string())
    }
}
