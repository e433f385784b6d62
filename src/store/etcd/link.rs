//! Calls to whichever member of etcd answers.

use std::{fs, path::PathBuf, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use etcd_client::{Client, ConnectOptions, Error};
use tokio::{sync::OnceCell, time::timeout};
use tonic::{Code, transport::Channel};

use crate::store::StoreError;

pub struct Options {
    /// Makes a channel to the next member.
    pub dial: Box<dyn Fn() -> Channel + Send + Sync>,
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

    /// Makes one attempt. After a failure the next goes to another member, because one that is
    /// frozen or cut off from the others keeps its connections open.
    pub(super) async fn call<T, F: Future<Output = Result<T, Error>>>(
        &self,
        patience: Duration,
        request: impl FnOnce(Client) -> F,
    ) -> Result<T, StoreError> {
        let cell = self.client.load_full();
        let attempt = async {
            let client = cell.get_or_try_init(|| self.connect()).await?;
            request(client.clone()).await.map_err(|error| self.explain(error))
        };
        let outcome = timeout(patience, attempt).await.unwrap_or_else(|_| {
            let detail = format!("no answer within {patience:?}");
            Err(StoreError::Unavailable { place: self.place(), detail })
        });
        if outcome.is_err() {
            self.client.compare_and_swap(&cell, Arc::default());
        }
        outcome
    }

    async fn connect(&self) -> Result<Client, StoreError> {
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some((user, file)) = &self.options.login {
            let password = fs::read_to_string(file).map_err(|error| StoreError::Denied {
                place: self.place(),
                detail: format!("cannot read {}: {error}", file.display()),
            })?;
            let password = password.trim_end_matches(['\r', '\n']);
            options = options.with_user(user, password).with_auto_token_refresh(true);
        }
        let channel = etcd_client::Channel::Tonic((self.options.dial)());
        Client::from_channel(channel, Some(options)).await.map_err(|error| self.explain(error))
    }

    fn explain(&self, error: Error) -> StoreError {
        let place = self.place();
        let Error::GRpcStatus(status) = error else {
            return StoreError::Unavailable { place, detail: error.to_string() };
        };
        let causes = std::iter::successors(std::error::Error::source(&status), |e| e.source());
        let detail = causes.last().map_or_else(|| status.message().into(), ToString::to_string);
        // etcd uses each of these codes for passing troubles too.
        let says = |words| detail.contains(words);
        match status.code() {
            Code::ResourceExhausted if says("space exceeded") => StoreError::Full { place, detail },
            Code::PermissionDenied => StoreError::Denied { place, detail },
            _ if says("authentication") || says("user name") => {
                StoreError::Denied { place, detail }
            }
            _ => StoreError::Unavailable { place, detail },
        }
    }
}
