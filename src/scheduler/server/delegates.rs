//! The other clusters that serve some prefixes, and the lookups that are passed on to them.

use std::{
    sync::{Mutex, PoisonError},
    time::Duration,
};

use futures::future::join_all;
use http::header::AUTHORIZATION;
use tokio::time::{sleep, timeout};
use tonic::{Code, Request, Response, Status, metadata::MetadataMap};

use crate::{
    api::{
        self, BatchLocateRequest, LocateRequest, LocateResponse, Location,
        router_service_client::RouterServiceClient,
    },
    client::{
        Connection,
        referral::{MAX_DELEGATIONS, Referral},
    },
    scheduler::settings::{Settings, SettingsError},
};

/// How many times a lookup has been passed on.
const DELEGATIONS: &str = "chunkherd-delegations";
/// The timeout for each node that a lookup tries.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(1500);
const MOST_TRIES: usize = 3;
const PROBE_INTERVAL: Duration = Duration::from_secs(2);

/// No delegate's prefix starts with another's.
pub struct Delegates(Vec<Delegate>);

pub struct Delegate {
    referral: Referral,
    connection: Connection,
    client: RouterServiceClient<Connection>,
    /// The latest probe's error, or empty.
    problem: Mutex<String>,
}

impl Delegates {
    pub fn new(settings: &Settings) -> Result<Self, SettingsError> {
        let delegated = settings.datasets.iter().filter_map(|dataset| {
            Some(Referral { prefix: dataset.prefix.clone(), served_by: dataset.served_by.clone()? })
        });
        let delegates = delegated.map(|referral| {
            let connection = settings.delegate(&referral.served_by)?;
            let client = RouterServiceClient::new(connection.clone())
                .max_decoding_message_size(settings.limits.max_message_bytes());
            Ok(Delegate { referral, connection, client, problem: Mutex::default() })
        });
        delegates.collect::<Result<_, _>>().map(Self)
    }

    #[inline]
    pub fn of(&self, id: &str) -> Option<&Delegate> {
        self.0.iter().find(|delegate| delegate.serves(id))
    }

    /// Fails with a referral if any ID belongs to another cluster.
    pub fn check_own<'a>(&self, ids: impl IntoIterator<Item = &'a String>) -> Result<(), Status> {
        ids.into_iter().find_map(|id| self.of(id)).map_or(Ok(()), |it| Err(it.referral.refusal()))
    }

    /// The answers for the delegated IDs of `request`, each with its position.
    pub async fn locate_all(
        &self,
        caller: &MetadataMap,
        request: &BatchLocateRequest,
    ) -> Vec<(usize, Location)> {
        let answers = self.0.iter().map(|delegate| delegate.locate_all(caller, request));
        join_all(answers).await.concat()
    }

    pub fn health(&self) -> Vec<api::Delegate> {
        let health = |Delegate { referral, problem, .. }: &Delegate| api::Delegate {
            prefix: referral.prefix.clone(),
            served_by: referral.served_by.clone(),
            problem: problem.lock().unwrap_or_else(PoisonError::into_inner).clone(),
        };
        self.0.iter().map(health).collect()
    }

    /// Keeps [`health`](Self::health) current.
    pub async fn probe(&self) {
        while !self.0.is_empty() {
            join_all(self.0.iter().map(Delegate::probe)).await;
            sleep(PROBE_INTERVAL).await;
        }
    }
}

impl Delegate {
    pub async fn locate(
        &self,
        caller: &MetadataMap,
        request: LocateRequest,
    ) -> Result<LocateResponse, Status> {
        self.ask(caller, request, |mut client, it| async move { client.locate(it).await }).await
    }

    fn serves(&self, id: &str) -> bool {
        id.starts_with(&self.referral.prefix)
    }

    async fn locate_all(
        &self,
        caller: &MetadataMap,
        all: &BatchLocateRequest,
    ) -> Vec<(usize, Location)> {
        let BatchLocateRequest { chunk_ids, costs, .. } = all;
        let positions: Vec<_> =
            (0..chunk_ids.len()).filter(|&at| self.serves(&chunk_ids[at])).collect();
        if positions.is_empty() {
            return Vec::new();
        }
        let chunk_ids = positions.iter().map(|&at| chunk_ids[at].clone()).collect();
        let costs = positions.iter().filter_map(|&at| costs.get(at).copied()).collect();
        let request = BatchLocateRequest { chunk_ids, costs, zone: all.zone.clone(), ..*all };
        let answer = self
            .ask(caller, request, |mut client, it| async move { client.batch_locate(it).await });
        let locations = answer.await.map(|it| it.locations).unwrap_or_else(|status| {
            let problem = status.message().to_owned();
            vec![
                Location { found: true, retry: true, problem, ..Location::default() };
                positions.len()
            ]
        });
        positions.into_iter().zip(locations).collect()
    }

    /// The probe sends no token, so `UNAUTHENTICATED` counts as healthy.
    async fn probe(&self) {
        let request = LocateRequest {
            chunk_id: self.referral.prefix.clone(),
            peek: true,
            ..Default::default()
        };
        let failure = self.locate(&MetadataMap::new(), request).await.err();
        let failure =
            failure.filter(|it| !matches!(it.code(), Code::NotFound | Code::Unauthenticated));
        *self.problem.lock().unwrap_or_else(PoisonError::into_inner) =
            failure.map(|status| status.message().to_owned()).unwrap_or_default();
    }

    /// Builds the forwarded request with the caller's token, so that each cluster does its own checks.
    fn passed_on<T>(&self, caller: &MetadataMap, message: T) -> Result<Request<T>, Status> {
        let so_far = caller.get(DELEGATIONS).and_then(|it| it.to_str().ok()?.parse().ok());
        let so_far: usize = so_far.unwrap_or(0);
        if so_far >= MAX_DELEGATIONS {
            return Err(self.referral.loop_error());
        }
        let mut request = Request::new(message);
        request.metadata_mut().insert(DELEGATIONS, (so_far + 1).into());
        if let Some(token) = caller.get(AUTHORIZATION.as_str()) {
            request.metadata_mut().insert("authorization", token.clone());
        }
        Ok(request)
    }

    /// Tries the next node if one is silent or unavailable.
    async fn ask<M: Clone, T, Call: Future<Output = Result<Response<T>, Status>>>(
        &self,
        caller: &MetadataMap,
        message: M,
        call: impl Fn(RouterServiceClient<Connection>, Request<M>) -> Call,
    ) -> Result<T, Status> {
        let mut tries_left = self.connection.address_count().min(MOST_TRIES);
        let status = loop {
            let call = call(self.client.clone(), self.passed_on(caller, message.clone())?);
            let status = match timeout(LOOKUP_TIMEOUT, call).await {
                Ok(Ok(response)) => return Ok(response.into_inner()),
                Ok(Err(status)) => status,
                Err(_) => {
                    self.connection.fail_over_after(LOOKUP_TIMEOUT);
                    Status::unavailable("it did not answer in time")
                }
            };
            tries_left -= 1;
            if tries_left == 0 || status.code() != Code::Unavailable {
                break status;
            }
        };
        let code = match status.code() {
            Code::NotFound | Code::FailedPrecondition => {
                return Err(Status::new(status.code(), status.message()));
            }
            code @ (Code::Unauthenticated | Code::PermissionDenied | Code::ResourceExhausted) => {
                code
            }
            _ => Code::Unavailable,
        };
        let Referral { prefix, served_by } = &self.referral;
        Err(Status::new(code, format!("{prefix:?} is served by {served_by}: {}", status.message())))
    }
}
