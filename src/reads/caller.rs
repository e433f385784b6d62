//! An HTTP client for workers' ports.

use std::time::Duration;

use http::{Method, header};
use reqwest::RequestBuilder;

use crate::net::{FileError, bearer::Bearer, client_tls::ClientTls};

/// Shorter than a worker keeps an idle connection, so that none is closed under a request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Tls(#[from] FileError),
    #[error("cannot set up an HTTP client")]
    Client(#[from] reqwest::Error),
}

/// It has no timeouts of its own.
#[derive(Clone)]
pub struct Caller {
    client: reqwest::Client,
    bearer: Option<Bearer>,
}

impl Caller {
    /// `tls` applies to the workers whose address starts with `https://`.
    pub fn new(tls: &ClientTls, bearer: Option<Bearer>) -> Result<Self, SetupError> {
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls.config()?)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .build()?;
        Ok(Self { client, bearer })
    }

    pub fn request(&self, method: Method, url: String) -> RequestBuilder {
        let request = self.client.request(method, url);
        match &self.bearer {
            Some(bearer) => request.header(header::AUTHORIZATION, bearer.header()),
            None => request,
        }
    }
}
