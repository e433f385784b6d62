//! The S3 calls that are answered. The library refuses the others as not implemented.

use std::time::UNIX_EPOCH;

use axum::body::Body;
use http::{HeaderMap, StatusCode, header};
use s3s::{
    S3, S3Error, S3ErrorCode, S3Request, S3Response, S3Result,
    dto::{
        Bucket, GetBucketLocationInput, GetBucketLocationOutput, GetObjectInput, GetObjectOutput,
        HeadBucketInput, HeadBucketOutput, HeadObjectInput, HeadObjectOutput, ListBucketsInput,
        ListBucketsOutput, ListObjectsInput, ListObjectsOutput, ListObjectsV2Input,
        ListObjectsV2Output, Owner,
    },
    s3_error,
};

use super::{
    listing::{self, Encoding},
    objects::Objects,
};
use crate::{
    data::reads::{self, Read},
    source::{Headers, PageRequest},
};

/// With one of these, a request that names no bucket meant one in its host.
const LISTING_PARAMETERS: [&str; 5] =
    ["list-type", "delimiter", "encoding-type", "marker", "max-keys"];

pub struct Operations {
    pub bucket: String,
    /// What the bucket's names have before the source's keys.
    pub root: String,
    pub objects: Objects,
}

type Reply<T> = S3Result<S3Response<T>>;

impl Operations {
    fn check_bucket(&self, name: &str) -> S3Result {
        (name == self.bucket).then_some(()).ok_or_else(|| self.no_such_bucket())
    }

    fn no_such_bucket(&self) -> S3Error {
        s3_error!(NoSuchBucket, "this endpoint has only the bucket {}", self.bucket)
    }

    /// The headers and the body of a read that succeeds.
    async fn read(&self, bucket: &str, read: Read) -> S3Result<(HeaderMap, Body)> {
        self.check_bucket(bucket)?;
        let Some(key) = read.path.strip_prefix(&self.root) else {
            return Err(s3_error!(
                NoSuchKey,
                "this endpoint has only the keys under {}",
                self.root
            ));
        };
        let read = Read { path: key.to_owned(), ..read };
        let (about, body) = self.objects.open(&read).await?;
        let (mut head, body) = read.respond(&about, body).into_parts();
        head.headers.remove(reads::VERSION);
        head.headers
            .extend(about.object.headers.iter().flat_map(Headers::iter).collect::<HeaderMap>());
        match head.status {
            StatusCode::NOT_MODIFIED => {
                let mut unchanged = S3Error::new(S3ErrorCode::NotModified);
                head.headers.remove(header::CONTENT_LENGTH);
                unchanged.set_headers(head.headers);
                Err(unchanged)
            }
            StatusCode::PRECONDITION_FAILED => Err(S3ErrorCode::PreconditionFailed.into()),
            StatusCode::RANGE_NOT_SATISFIABLE => Err(S3ErrorCode::InvalidRange.into()),
            _ => Ok((head.headers, body)),
        }
    }
}

#[tonic::async_trait]
impl S3 for Operations {
    async fn get_object(&self, request: S3Request<GetObjectInput>) -> Reply<GetObjectOutput> {
        let S3Request { input, headers, .. } = request;
        check_whole(input.version_id.as_deref(), input.part_number)?;
        let (mut headers, body) =
            self.read(&input.bucket, read_of(input.key, false, headers)).await?;
        if input.response_content_type.is_some() {
            headers.remove(header::CONTENT_TYPE);
        }
        let range = headers.get(header::CONTENT_RANGE).and_then(|range| range.to_str().ok());
        let output = GetObjectOutput {
            body: Some(s3s::Body::http_body_unsync(body).into()),
            content_range: range.map(String::from),
            ..GetObjectOutput::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    async fn head_object(&self, request: S3Request<HeadObjectInput>) -> Reply<HeadObjectOutput> {
        let S3Request { input, headers, .. } = request;
        check_whole(input.version_id.as_deref(), input.part_number)?;
        let (headers, _) = self.read(&input.bucket, read_of(input.key, true, headers)).await?;
        Ok(S3Response::with_headers(HeadObjectOutput::default(), headers))
    }

    async fn list_objects_v2(
        &self,
        S3Request { input, .. }: S3Request<ListObjectsV2Input>,
    ) -> Reply<ListObjectsV2Output> {
        self.check_bucket(&input.bucket)?;
        let encoding = Encoding::new(input.encoding_type.as_ref())?;
        let request = PageRequest {
            prefix: input.prefix.unwrap_or_default(),
            delimiter: input.delimiter.clone().unwrap_or_default(),
            after: input.start_after.clone().unwrap_or_default(),
            token: input.continuation_token.clone().filter(|token| !token.is_empty()),
            most: Some(listing::page_size(input.max_keys)?),
        };
        let page = listing::list(&self.objects, &self.root, &request).await?;
        Ok(S3Response::new(ListObjectsV2Output {
            name: Some(input.bucket),
            prefix: Some(encoding.text(request.prefix)),
            delimiter: input.delimiter.map(|text| encoding.text(text)),
            start_after: input.start_after.map(|text| encoding.text(text)),
            continuation_token: input.continuation_token,
            max_keys: request.most.map(|most| most as i32),
            encoding_type: input.encoding_type,
            key_count: Some(page.len() as i32),
            is_truncated: Some(page.next.is_some()),
            next_continuation_token: page.next,
            contents: Some(encoding.objects(page.files)),
            common_prefixes: Some(encoding.prefixes(page.folders)),
            request_charged: None,
        }))
    }

    async fn list_objects(
        &self,
        S3Request { input, .. }: S3Request<ListObjectsInput>,
    ) -> Reply<ListObjectsOutput> {
        self.check_bucket(&input.bucket)?;
        let encoding = Encoding::new(input.encoding_type.as_ref())?;
        let request = PageRequest {
            prefix: input.prefix.unwrap_or_default(),
            delimiter: input.delimiter.clone().unwrap_or_default(),
            after: input.marker.unwrap_or_default(),
            token: None,
            most: Some(listing::page_size(input.max_keys)?),
        };
        let page = listing::list(&self.objects, &self.root, &request).await?;
        let last = page.last_name().filter(|_| page.next.is_some());
        Ok(S3Response::new(ListObjectsOutput {
            name: Some(input.bucket),
            // In this version of the call, clients such as botocore don't decode the prefix.
            prefix: Some(request.prefix),
            delimiter: input.delimiter.map(|text| encoding.text(text)),
            marker: Some(encoding.text(request.after)),
            max_keys: request.most.map(|most| most as i32),
            encoding_type: input.encoding_type,
            is_truncated: Some(page.next.is_some()),
            next_marker: last.map(|name| encoding.text(name.clone())),
            contents: Some(encoding.objects(page.files)),
            common_prefixes: Some(encoding.prefixes(page.folders)),
            request_charged: None,
        }))
    }

    async fn list_buckets(&self, request: S3Request<ListBucketsInput>) -> Reply<ListBucketsOutput> {
        let mut query = url::form_urlencoded::parse(request.uri.query().unwrap_or("").as_bytes());
        if query.any(|(name, _)| LISTING_PARAMETERS.contains(&&*name)) {
            return Err(self.no_such_bucket());
        }
        let (name, creation_date) = (Some(self.bucket.clone()), Some(UNIX_EPOCH.into()));
        let is_wanted = request.input.prefix.is_none_or(|prefix| self.bucket.starts_with(&prefix));
        let bucket = is_wanted.then_some(Bucket { name, creation_date, bucket_region: None });
        Ok(S3Response::new(ListBucketsOutput {
            buckets: Some(bucket.into_iter().collect()),
            owner: Some(Owner { id: Some("chunkherd".into()), ..Owner::default() }),
            ..ListBucketsOutput::default()
        }))
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
        self.check_bucket(&request.input.bucket)?;
        Ok(S3Response::new(HeadBucketOutput::default()))
    }

    /// No location stands for us-east-1. A signature may be for any region.
    async fn get_bucket_location(
        &self,
        request: S3Request<GetBucketLocationInput>,
    ) -> Reply<GetBucketLocationOutput> {
        self.check_bucket(&request.input.bucket)?;
        Ok(S3Response::new(GetBucketLocationOutput::default()))
    }
}

/// S3 knows no `If-Range`, and takes an ETag with or without its quotes.
fn read_of(key: String, head: bool, mut headers: HeaderMap) -> Read {
    headers.remove(header::IF_RANGE);
    headers.remove(reads::VERSION);
    for name in [header::IF_MATCH, header::IF_NONE_MATCH] {
        let tag = headers.get(&name).and_then(|tag| tag.to_str().ok());
        let bare = tag.filter(|tag| *tag != "*" && !tag.contains('"'));
        if let Some(quoted) = bare.and_then(|tag| format!("\"{tag}\"").try_into().ok()) {
            headers.insert(name, quoted);
        }
    }
    Read::new(key, head, &headers)
}

/// To answer with the current object would be to give wrong bytes.
fn check_whole(version: Option<&str>, part: Option<i32>) -> S3Result {
    let is_whole = matches!((version, part), (None | Some("null"), None | Some(1)));
    is_whole
        .then_some(())
        .ok_or_else(|| s3_error!(NotImplemented, "read versions and parts from the source"))
}
