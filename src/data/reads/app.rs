//! Takes the reads out of a port's requests, ahead of the router that has its other routes.

use std::{convert::Infallible, sync::Arc};

use axum::{
    Router,
    body::Body,
    extract::Request,
    response::{IntoResponse, Response},
};
use futures::FutureExt;
use http::{Method, StatusCode, header};
use percent_encoding::percent_decode_str;
use tower::{ServiceExt, service_fn};

use super::{IDENTITY, PREFIX, Read};
use crate::net::listener::App;

/// Serves reads with `answer`, and everything else with `others`.
pub fn app<F: Future<Output = Response> + Send + 'static>(
    answer: impl Fn(Read) -> F + Send + Sync + 'static,
    others: Router,
) -> impl App {
    let shared = Arc::new((answer, others));
    service_fn(move |request: Request| {
        let (answer, others) = &*shared;
        let Some(path) = request.uri().path().strip_prefix(PREFIX).filter(|it| !it.is_empty())
        else {
            return others.clone().oneshot(request).boxed();
        };
        let head = request.method() == Method::HEAD;
        let refusal = match percent_decode_str(path).decode_utf8() {
            _ if !head && request.method() != Method::GET => {
                (StatusCode::METHOD_NOT_ALLOWED, [(header::ALLOW, "GET,HEAD")]).into_response()
            }
            Ok(path) => {
                let answered = answer(Read::new(path.into_owned(), head, request.headers()));
                return answered.map(move |response| sent(response, head)).boxed();
            }
            Err(_) => (StatusCode::BAD_REQUEST, "the path is not UTF-8\n").into_response(),
        };
        std::future::ready(sent(refusal, head)).boxed()
    })
}

/// Refuses a request that names another worker than the one with this identity.
pub fn only_for(identity: String, app: impl App) -> impl App {
    let identity: Arc<str> = identity.into();
    service_fn(move |request: Request| {
        if request.headers().get(IDENTITY).is_none_or(|named| *named == *identity) {
            return app.clone().oneshot(request).left_future();
        }
        let refusal = (StatusCode::MISDIRECTED_REQUEST, "another worker has this address now\n");
        std::future::ready(Ok(refusal.into_response())).right_future()
    })
}

fn sent(response: Response, head: bool) -> Result<Response, Infallible> {
    Ok(if head { response.map(|_| Body::empty()) } else { response })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_get_or_a_head_of_a_path_in_text_is_a_read() {
        let app = app(async |read: Read| read.path.into_response(), Router::new());
        for (method, target, status, body) in [
            ("GET", "/chunks/a%2Fb/%C3%A9+?x", 200, "a/b/é+"),
            ("HEAD", "/chunks/a", 200, ""),
            ("PUT", "/chunks/a", 405, ""),
            ("GET", "/chunks/%FF", 400, "the path is not UTF-8\n"),
            ("GET", "/chunks/", 404, ""),
        ] {
            let request = Request::builder().method(method).uri(target).body(Body::empty());
            let response = app.clone().oneshot(request.unwrap()).await.unwrap();
            assert_eq!(response.status(), status, "{method} {target}");
            assert_eq!(axum::body::to_bytes(response.into_body(), 99).await.unwrap(), body);
        }
    }
}
