//! The one layer that checks credentials, on gRPC and HTTP ports alike.

use std::{
    borrow::Cow,
    convert::Infallible,
    future::ready,
    task::{Context, Poll},
};

use axum::{body::Body, extract::Request, response::Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures::future::{BoxFuture, Either, TryFutureExt};
use http::header::AUTHORIZATION;
use tonic::Status;
use tower::{Layer, Service};

use super::{
    is_grpc,
    refusal::refuse,
    revocation::{Pass, Revocable},
    tokens::{Role, Tokens},
};

/// Where a worker gives its copies to other workers.
pub const PEER_ROUTE: &str = "/peer";

/// Who may call a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// No credential is needed.
    Anyone,
    /// Any valid token will do.
    AnyRole,
    /// This role, and admins.
    Role(Role),
    /// Not even admins: what a policy answers for a path that it doesn't list.
    Nobody,
}

/// Says who may call each path of a port.
pub type Policy = fn(path: &str) -> Access;

/// The policy of the worker's and the gateway's port: routers read, viewers scrape, workers copy.
pub fn data_port(path: &str) -> Access {
    match path {
        "/healthz" | "/readyz" => Access::Anyone,
        PEER_ROUTE => Access::Role(Role::Worker),
        "/metrics" => Access::Role(Role::Viewer),
        _ => Access::Role(Role::Router),
    }
}

/// Lets a request through only if its token meets the policy. With no tokens it lets all through.
#[derive(Debug, Clone)]
pub struct AuthLayer {
    tokens: Option<Tokens>,
    policy: Policy,
}

impl AuthLayer {
    pub fn new(tokens: Option<Tokens>, policy: Policy) -> Self {
        Self { tokens, policy }
    }

    /// One with the same tokens, for another port.
    pub fn with_policy(&self, policy: Policy) -> Self {
        Self::new(self.tokens.clone(), policy)
    }

    /// Returns a pass for a gRPC call that needed a token, since that may stay open for ever.
    fn admit(&self, request: &mut Request) -> Result<Option<Pass>, Status> {
        let Some(tokens) = &self.tokens else { return Ok(None) };
        let access = (self.policy)(request.uri().path());
        if access == Access::Anyone {
            return Ok(None);
        }
        let token = presented_token(request).ok_or_else(|| {
            Status::unauthenticated("a token is needed: send `authorization: Bearer TOKEN`")
        })?;
        let grant = tokens
            .grant(&token)
            .ok_or_else(|| Status::unauthenticated("the token is not valid"))?;
        match access {
            Access::Nobody => Err(Status::permission_denied("no role may make this call")),
            Access::Role(needed) if grant.role != needed && grant.role != Role::Admin => {
                Err(Status::permission_denied(format!(
                    "this call needs the {needed} role, and the token has the {} role",
                    grant.role
                )))
            }
            _ => {
                let token = is_grpc(request.headers()).then(|| token.into_owned());
                if let Some(worker) = grant.worker.clone() {
                    request.extensions_mut().insert(worker);
                }
                Ok(token.map(|token| Pass { tokens: tokens.clone(), token, grant }))
            }
        }
    }
}

/// A bearer token, or the password of basic authentication under any user name.
fn presented_token(request: &Request) -> Option<Cow<'_, [u8]>> {
    let (scheme, value) = request.headers().get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        Some(value.trim().as_bytes().into())
    } else if scheme.eq_ignore_ascii_case("basic") {
        let mut pair = BASE64_STANDARD.decode(value.trim()).ok()?;
        let colon = pair.iter().position(|&byte| byte == b':')?;
        Some(pair.split_off(colon + 1).into())
    } else {
        None
    }
}

impl<S> Layer<S> for AuthLayer {
    type Service = Auth<S>;

    fn layer(&self, inner: S) -> Auth<S> {
        Auth { layer: self.clone(), inner }
    }
}

/// A service behind an [`AuthLayer`].
#[derive(Debug, Clone)]
pub struct Auth<S> {
    layer: AuthLayer,
    inner: S,
}

impl<S> Service<Request> for Auth<S>
where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send + 'static>,
{
    type Response = Response;
    type Error = Infallible;
    type Future = Either<S::Future, BoxFuture<'static, Result<Response, Infallible>>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request) -> Self::Future {
        match self.layer.admit(&mut request) {
            Ok(None) => Either::Left(self.inner.call(request)),
            Ok(Some(pass)) => {
                let guard = |it: Response| it.map(|body| Body::new(Revocable::new(body, pass)));
                Either::Right(Box::pin(self.inner.call(request).map_ok(guard)))
            }
            Err(status) => Either::Right(Box::pin(ready(Ok(refuse(
                super::is_grpc(request.headers()),
                status,
            ))))),
        }
    }
}
