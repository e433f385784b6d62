//! Throwaway sources for tests.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, Method, Response, header};
use http_body::Frame;
use http_body_util::StreamBody;
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpResponseBody,
        HttpService,
    },
};
use percent_encoding::percent_decode_str;
use tempfile::TempDir;
use tokio::time::sleep;

use super::{Credentials, Place, Source};
use crate::net::range::ByteRange;

pub const MODIFIED: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

/// An S3 bucket in memory, which needs no socket and so works in virtual time. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Bucket(Arc<Mutex<State>>);

#[derive(Debug, Default)]
pub struct State {
    /// Each with its version, which is the number of earlier writes.
    objects: BTreeMap<String, (Bytes, u64)>,
    writes: u64,
    /// What every object is sent with.
    pub headers: HeaderMap,
    pub has_weak_etags: bool,
    pub requests: Vec<Method>,
    /// The bytes of objects that have been taken from its responses.
    pub sent: u64,
    /// The status and the code that every request is refused with.
    pub refusal: Option<(u16, &'static str)>,
    /// The silence before a request is looked at, and then before its answer arrives.
    pub delay: Duration,
    pub lag: Duration,
    /// A response comes in pieces of so many bytes, with this silence before each.
    pub pace: Option<(usize, Duration)>,
}

impl Bucket {
    pub fn with(objects: &[(&str, &[u8])]) -> Self {
        let this = Self::default();
        objects.iter().for_each(|(key, content)| _ = this.write(key, content));
        this
    }

    pub fn source(&self) -> Source {
        self.source_under("")
    }

    pub fn source_under(&self, prefix: &str) -> Source {
        let variables = [
            ("AWS_ENDPOINT_URL", "http://127.0.0.1:9"),
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
        ];
        let variables = variables.map(|(name, value)| (name.into(), value.into())).into();
        let url = format!("s3://bucket/{prefix}").parse().unwrap();
        let credentials = Credentials { variables, instance: false };
        let bucket = super::Bucket::open(&url, &credentials, Arc::new(self.clone())).unwrap();
        Source::at(Place::Bucket(bucket))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Returns the new version.
    pub fn write(&self, key: &str, content: impl AsRef<[u8]>) -> String {
        let mut state = self.state();
        let version = state.writes;
        state.writes += 1;
        state.objects.insert(key.into(), (Bytes::copy_from_slice(content.as_ref()), version));
        version.to_string()
    }

    pub fn delete(&self, key: &str) {
        self.state().objects.remove(key);
    }

    /// The requests and the bytes since the previous call.
    pub fn take_cost(&self) -> (usize, u64) {
        let mut state = self.state();
        (std::mem::take(&mut state.requests).len(), std::mem::take(&mut state.sent))
    }

    fn answer(&self, request: &HttpRequest) -> HttpResponse {
        let state = self.state();
        let refuse = |(status, code): (u16, &str)| {
            let xml = format!("<Error><Code>{code}</Code><Message>No.</Message></Error>");
            let body = if request.method() == Method::HEAD { String::new() } else { xml };
            Response::builder().status(status).body(body.into()).unwrap()
        };
        let path = percent_decode_str(request.uri().path()).decode_utf8().unwrap();
        let key = match (state.refusal, path.strip_prefix("/bucket/")) {
            (Some(refusal), _) => return refuse(refusal),
            (None, None | Some("")) => return state.list(request.uri().query().unwrap_or("")),
            (None, Some(key)) => key,
        };
        let Some((content, version)) = state.objects.get(key) else {
            return refuse((404, "NoSuchKey"));
        };
        let etag = format!("{}\"{version}\"", if state.has_weak_etags { "W/" } else { "" });
        let asked = |name| request.headers().get(name).map(|value| value.to_str().unwrap());
        let range = asked(header::RANGE).and_then(ByteRange::parse);
        let range = range.map(|range| range.within(content.len() as u64));
        if asked(header::IF_MATCH).is_some_and(|tag| tag != etag) {
            return refuse((412, "PreconditionFailed"));
        } else if asked(header::IF_NONE_MATCH) == Some(&etag) {
            return refuse((304, ""));
        } else if range.as_ref().is_some_and(|range| range.part.is_empty()) {
            return refuse((416, "InvalidRange"));
        }
        let (mut head, mut content) = (Response::builder(), content.clone());
        if let Some(range) = range {
            content = content.slice(range.part.start as usize..range.part.end as usize);
            head = head.status(206).header(header::CONTENT_RANGE, range.to_string());
        }
        head.headers_mut().unwrap().extend(state.headers.clone());
        let head = head.header(header::ETAG, etag).header(header::LAST_MODIFIED, MODIFIED);
        let head = head.header(header::CONTENT_LENGTH, content.len());
        let (piece_bytes, gap) = state.pace.unwrap_or((100_000, Duration::ZERO));
        let pieces = Vec::from_iter(content.chunks(piece_bytes).map(|it| content.slice_ref(it)));
        let bucket = self.clone();
        let frames = stream::iter(pieces).then(move |piece| {
            let bucket = bucket.clone();
            async move {
                pause(gap).await;
                bucket.state().sent += piece.len() as u64;
                Ok::<_, HttpError>(Frame::data(piece))
            }
        });
        head.body(HttpResponseBody::new(StreamBody::new(frames))).unwrap()
    }
}

impl State {
    /// Everything under the prefix, on one page.
    fn list(&self, query: &str) -> HttpResponse {
        let query: HashMap<_, _> = url::form_urlencoded::parse(query.as_bytes()).collect();
        let prefix = query.get("prefix").map_or("", |prefix| prefix);
        let listed = self.objects.iter().filter(|(key, _)| key.starts_with(prefix));
        let entries = listed.map(|(key, (content, version))| {
            format!(
                "<Contents><Key>{key}</Key><Size>{}</Size><ETag>\"{version}\"</ETag>\
                 <LastModified>1994-11-06T08:49:37Z</LastModified></Contents>",
                content.len()
            )
        });
        let entries: String = entries.collect();
        Response::new(format!("<ListBucketResult>{entries}</ListBucketResult>").into())
    }
}

async fn pause(time: Duration) {
    if !time.is_zero() {
        sleep(time).await;
    }
}

impl HttpConnector for Bucket {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[tonic::async_trait]
impl HttpService for Bucket {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (delay, lag) = {
            let mut state = self.state();
            state.requests.push(request.method().clone());
            (state.delay, state.lag)
        };
        pause(delay).await;
        let response = self.answer(&request);
        pause(lag).await;
        Ok(response)
    }
}

pub struct Files {
    pub dir: TempDir,
}

impl Files {
    pub fn new(files: &[(&str, &[u8])]) -> Self {
        let this = Self { dir: TempDir::new().unwrap() };
        for (key, content) in files {
            this.write(key, content);
        }
        this
    }

    pub fn write(&self, key: &str, content: &[u8]) {
        let path = self.dir.path().join(key);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn source(&self) -> Source {
        Source::directory(self.dir.path()).unwrap()
    }
}
