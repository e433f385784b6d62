//! Calls to whichever member of etcd answers.

use std::{fs, path::PathBuf, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use etcd_client::{Client, ConnectOptions, Error, GetOptions, GetResponse};
use tokio::{sync::OnceCell, time::timeout};
use tonic::Code;

use crate::{net::dialer::Dialer, scheduler::store::StoreError};

pub struct Options {
    pub dialer: Arc<Dialer>,
    /// A user, and the file with its password. The file is read for each connection.
    pub login: Option<(String, PathBuf)>,
    pub prefix: String,
    /// A whole number of seconds.
    pub lease_ttl: Duration,
    pub compact_history: bool,
}

pub struct Link {
    pub(super) options: Options,
    client: ArcSwap<OnceCell<Client>>,
}

impl Link {
    pub fn new(options: Options) -> Self {
        Self { options, client: ArcSwap::default() }
    }

    pub(super) fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.options.prefix.trim_end_matches('/'))
    }

    pub(super) fn place(&self) -> String {
        format!("{} in etcd", self.options.prefix)
    }

    pub(super) fn corrupt(&self, detail: impl ToString) -> StoreError {
        StoreError::Corrupt { place: self.place(), detail: detail.to_string() }
    }

    /// Makes one attempt. After a failure the next goes to another member, because one that is
    /// frozen or cut off from the others keeps its connections open.
    pub(super) async fn call<T, F: Future<Output = Result<T, Error>>>(
        &self,
        patience: Duration,
        request: impl FnOnce(Client) -> F,
    ) -> Result<T, StoreError> {
        let cell = self.client.load_full();
        let attempt = async {
            let client = cell.get_or_try_init(|| self.connect(patience)).await?;
            self.within(patience, request(client.clone())).await
        };
        // Boxed, or every caller's future would carry a TLS handshake and several clients.
        let outcome = Box::pin(attempt).await;
        if outcome.is_err() {
            self.client.compare_and_swap(&cell, Arc::default());
        }
        outcome
    }

    async fn connect(&self, patience: Duration) -> Result<Client, StoreError> {
        let dialed = self.options.dialer.dial_within(patience).await;
        let channel = dialed.map_err(|error| self.unavailable(error.to_string()))?.channel;
        let open = |options| {
            let channel = etcd_client::Channel::Tonic(channel.clone());
            self.within(patience, Client::from_channel(channel, Some(options)))
        };
        let anonymous = ConnectOptions::new().with_require_leader(true);
        let Some((user, file)) = &self.options.login else { return open(anonymous).await };
        let password = fs::read_to_string(file).map_err(|error| StoreError::Denied {
            place: self.place(),
            detail: format!("cannot read {}: {error}", file.display()),
        })?;
        let login = anonymous.clone().with_user(user, password.trim_end_matches(['\r', '\n']));
        match open(login.with_auto_token_refresh(true)).await {
            // Credentials have to be rolled out before etcd can ask for them.
            Err(StoreError::Denied { detail, .. }) if detail.contains("is not enabled") => {
                open(anonymous).await
            }
            outcome => outcome,
        }
    }

    async fn within<T>(
        &self,
        patience: Duration,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, StoreError> {
        let answer = timeout(patience, request).await;
        let answer =
            answer.map_err(|_| self.unavailable(format!("no answer within {patience:?}")))?;
        answer.map_err(|error| self.explain(error))
    }

    fn unavailable(&self, detail: String) -> StoreError {
        StoreError::Unavailable { place: self.place(), detail }
    }

    fn explain(&self, error: Error) -> StoreError {
        let place = self.place();
        let Error::GRpcStatus(status) = error else {
            return self.unavailable(error.to_string());
        };
        let causes = std::iter::successors(std::error::Error::source(&status), |e| e.source());
        let detail = causes.last().map_or_else(|| status.message().into(), ToString::to_string);
        // etcd uses each of these codes for passing troubles too.
        let says = |words| detail.contains(words);
        match status.code() {
            Code::ResourceExhausted if says("space exceeded") => StoreError::Full { place, detail },
            Code::PermissionDenied => StoreError::Denied { place, detail },
            // Authentication has been turned on since it connected, and the next attempt logs in.
            _ if says("user name is empty") && self.options.login.is_some() => {
                self.unavailable(detail)
            }
            _ if says("authentication") || says("user name") => {
                StoreError::Denied { place, detail }
            }
            _ => StoreError::Unavailable { place, detail },
        }
    }
}

/// A read whose answer may be of any size.
pub(super) fn get(
    etcd: &Client,
    key: String,
    options: GetOptions,
) -> impl Future<Output = Result<GetResponse, Error>> + use<> {
    let mut keys = etcd.kv_client().max_decoding_message_size(usize::MAX);
    async move { keys.get(key, Some(options)).await }
}
