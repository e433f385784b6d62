//! As much of Google Cloud Storage and Azure Blob Storage as a source uses, on loopback.

use std::collections::HashMap;

use axum::{
    Router,
    extract::{Path, Query},
    response::{IntoResponse, Response},
    routing::get,
};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use tokio::net::TcpListener;

use super::{Credentials, Source, objects};

const DATE: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

/// The prefix `data` of [`objects`], through each cloud's own client.
pub async fn sources() -> [Source; 2] {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let app = Router::new().route("/bucket", get(list)).route("/bucket/{*key}", get(read));
    tokio::spawn(axum::serve(listener, app).into_future());

    let variables = [
        ("GOOGLE_BASE_URL", endpoint.as_str()),
        ("GOOGLE_BEARER_TOKEN", "dummy"),
        ("AZURE_STORAGE_ENDPOINT", &endpoint),
        ("AZURE_STORAGE_ACCOUNT_NAME", "account"),
        ("AZURE_STORAGE_ACCOUNT_KEY", "ZHVtbXk="),
    ];
    let variables = variables.map(|(name, value)| (name.into(), value.into())).into();
    let credentials = Credentials { variables, instance: false };
    ["gs://bucket/data", "az://bucket/data"].map(|url| Source::open(url, &credentials).unwrap())
}

async fn list(Query(query): Query<HashMap<String, String>>) -> String {
    let is_azure = query.contains_key("restype");
    let describe = |(key, content): (String, &[u8])| {
        let size = content.len();
        if is_azure {
            format!(
                "<Blob><Name>{key}</Name><Properties><Last-Modified>{DATE}</Last-Modified>\
                 <Content-Length>{size}</Content-Length><Content-Type>text/plain</Content-Type>\
                 </Properties></Blob>"
            )
        } else {
            format!(
                "<Contents><Key>{key}</Key><Size>{size}</Size>\
                 <LastModified>2024-01-01T00:00:00Z</LastModified></Contents>"
            )
        }
    };
    let listed: String =
        objects().filter(|(key, _)| key.starts_with(&query["prefix"])).map(describe).collect();
    if is_azure {
        format!("<EnumerationResults><Blobs>{listed}</Blobs></EnumerationResults>")
    } else {
        format!("<ListBucketResult>{listed}</ListBucketResult>")
    }
}

async fn read(Path(key): Path<String>, headers: HeaderMap) -> Response {
    let Some((_, content)) = objects().find(|(other, _)| *other == key) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    // Google alone must be told that an object may come as it is stored.
    let is_google = headers[header::AUTHORIZATION].as_bytes().starts_with(b"Bearer");
    assert_eq!(headers.get(header::ACCEPT_ENCODING).is_some_and(|it| it == "gzip"), is_google);
    let about = [
        (header::ETAG, "\"1\""),
        (header::LAST_MODIFIED, DATE),
        (header::CONTENT_ENCODING, "gzip"),
        (header::CONTENT_DISPOSITION, "attachment; filename=été"),
    ]
    .map(|(name, value)| (name, HeaderValue::from_bytes(value.as_bytes()).unwrap()));
    let Some(range) = headers.get(header::RANGE) else { return (about, content).into_response() };
    let (first, last) = range.to_str().unwrap()["bytes=".len()..].split_once('-').unwrap();
    let part = [(header::CONTENT_RANGE, format!("bytes {first}-{last}/{}", content.len()))];
    let content = &content[first.parse().unwrap()..=last.parse().unwrap()];
    (StatusCode::PARTIAL_CONTENT, about, part, content).into_response()
}
