//! Keys that expire. They are renewed in the background, so no request waits while they are valid.

use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use object_store::{CredentialProvider, aws::AwsCredential};
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::{net::root_cause, source::credentials::fits_in_header};

/// Keys are renewed this long before they expire.
const MARGIN: Duration = Duration::from_mins(5);
/// How long the provider may take, and the pause before it is asked again.
const PATIENCE: Duration = Duration::from_mins(1);
const PAUSE: Duration = Duration::from_secs(10);

pub struct Renewing {
    provider: SharedCredentialsProvider,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    keys: Option<Keys>,
    /// The one that is under way, or has ended less than a [`PAUSE`] ago.
    renewal: Option<Shared<BoxFuture<'static, ()>>>,
}

struct Keys {
    credential: Arc<AwsCredential>,
    expiry: Option<SystemTime>,
}

impl Renewing {
    pub fn new(provider: impl ProvideCredentials + 'static) -> Self {
        Self { provider: SharedCredentialsProvider::new(provider), state: Arc::default() }
    }

    fn renew(&self) -> Shared<BoxFuture<'static, ()>> {
        let start = || {
            let (provider, state) = (self.provider.clone(), Arc::clone(&self.state));
            let renewal = async move {
                match ask(&provider).await {
                    Ok(keys) => lock(&state).keys = Some(keys),
                    Err(problem) => warn!("cannot get AWS keys: {problem}"),
                }
                tokio::spawn(sleep(PAUSE).map(move |()| lock(&state).renewal = None));
            };
            tokio::spawn(renewal).map(drop).boxed().shared()
        };
        lock(&self.state).renewal.get_or_insert_with(start).clone()
    }

    fn valid_for(&self, margin: Duration) -> Option<Arc<AwsCredential>> {
        let state = lock(&self.state);
        let lasts = |keys: &&Keys| keys.expiry.is_none_or(|at| SystemTime::now() + margin < at);
        state.keys.as_ref().filter(lasts).map(|keys| Arc::clone(&keys.credential))
    }
}

#[tonic::async_trait]
impl CredentialProvider for Renewing {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        if let Some(keys) = self.valid_for(MARGIN) {
            return Ok(keys);
        }
        let renewal = self.renew();
        if self.valid_for(Duration::ZERO).is_none() {
            renewal.await;
        }
        // Readers see this error, and the provider's own may quote a secret.
        let source = "there are no valid AWS keys: the log says why";
        self.valid_for(Duration::ZERO)
            .ok_or_else(|| object_store::Error::Generic { store: "S3", source: source.into() })
    }
}

impl fmt::Debug for Renewing {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Renewing")
    }
}

async fn ask(provider: &SharedCredentialsProvider) -> Result<Keys, String> {
    let given = timeout(PATIENCE, provider.provide_credentials()).await;
    let given =
        given.or(Err("no answer came in time"))?.map_err(|it| root_cause(&it).to_string())?;
    let credential = AwsCredential {
        key_id: given.access_key_id().into(),
        secret_key: given.secret_access_key().into(),
        token: given.session_token().map(String::from),
    };
    if credential.token.iter().chain([&credential.key_id]).any(|it| !it.chars().all(fits_in_header))
    {
        return Err("they are not printable ASCII".into());
    }
    Ok(Keys { credential: Arc::new(credential), expiry: given.expiry() })
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use aws_credential_types::{Credentials, credential_fn::provide_credentials_fn};
    use tokio::{sync::watch, time::Instant};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn keys_are_renewed_early_and_no_request_waits_for_a_provider_that_hangs_or_fails() {
        let (issue, issued) = watch::channel("first");
        let keys = Renewing::new(provide_credentials_fn(move || {
            let id = *issued.borrow();
            async move {
                if id == "hangs" {
                    std::future::pending::<()>().await;
                }
                Ok(Credentials::new(id, "secret", None, Some(SystemTime::now() + MARGIN), "test"))
            }
        }));
        for (id, expected) in [
            ("first", "first"),
            ("hangs", "first"),
            ("line\n", "first"),
            ("second", "first"),
            ("third", "second"),
        ] {
            issue.send_replace(id);
            let began = Instant::now();
            assert_eq!(keys.get_credential().await.unwrap().key_id, expected);
            assert_eq!(began.elapsed(), Duration::ZERO);
            sleep(2 * PATIENCE).await;
        }
    }
}
