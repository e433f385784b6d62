//! The calls about buckets that the gateway answers itself. The library refuses others as not implemented.

use std::time::UNIX_EPOCH;

use s3s::{
    S3, S3Request, S3Response, S3Result,
    dto::{
        Bucket, GetBucketLocationInput, GetBucketLocationOutput, HeadBucketInput, HeadBucketOutput,
        ListBucketsInput, ListBucketsOutput, ListObjectsInput, ListObjectsOutput,
        ListObjectsV2Input, ListObjectsV2Output, Owner,
    },
};

use super::{
    listing::{self, Encoding},
    objects::Objects,
    scope::Scope,
};
use crate::source::PageRequest;

/// With one of these, a request that names no bucket meant one in its host.
const LISTING_PARAMETERS: [&str; 5] =
    ["list-type", "delimiter", "encoding-type", "marker", "max-keys"];

pub struct Operations {
    pub scope: Scope,
    pub objects: Objects,
}

type Reply<T> = S3Result<S3Response<T>>;

impl Operations {
    fn region(&self) -> &str {
        self.objects.source.forwarder().map_or("us-east-1", |forwarder| forwarder.region())
    }
}

#[tonic::async_trait]
impl S3 for Operations {
    async fn list_objects_v2(
        &self,
        S3Request { input, .. }: S3Request<ListObjectsV2Input>,
    ) -> Reply<ListObjectsV2Output> {
        let encoding = Encoding::new(input.encoding_type.as_ref())?;
        let request = PageRequest {
            prefix: input.prefix.unwrap_or_default(),
            delimiter: input.delimiter.clone().unwrap_or_default(),
            after: input.start_after.clone().unwrap_or_default(),
            token: input.continuation_token.clone().filter(|token| !token.is_empty()),
            most: Some(listing::page_size(input.max_keys)?),
        };
        let page = listing::list(&self.objects, &self.scope.root, &request).await?;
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
        let encoding = Encoding::new(input.encoding_type.as_ref())?;
        let request = PageRequest {
            prefix: input.prefix.unwrap_or_default(),
            delimiter: input.delimiter.clone().unwrap_or_default(),
            after: input.marker.unwrap_or_default(),
            token: None,
            most: Some(listing::page_size(input.max_keys)?),
        };
        let page = listing::list(&self.objects, &self.scope.root, &request).await?;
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
            self.scope.source_bucket("")?;
        }
        let (name, creation_date) = (Some(self.scope.bucket.clone()), Some(UNIX_EPOCH.into()));
        let is_wanted =
            request.input.prefix.is_none_or(|prefix| self.scope.bucket.starts_with(&prefix));
        let bucket = is_wanted.then_some(Bucket { name, creation_date, bucket_region: None });
        Ok(S3Response::new(ListBucketsOutput {
            buckets: Some(bucket.into_iter().collect()),
            owner: Some(Owner { id: Some("chunkherd".into()), ..Owner::default() }),
            ..ListBucketsOutput::default()
        }))
    }

    async fn head_bucket(&self, _: S3Request<HeadBucketInput>) -> Reply<HeadBucketOutput> {
        let bucket_region = Some(self.region().into());
        Ok(S3Response::new(HeadBucketOutput { bucket_region, ..HeadBucketOutput::default() }))
    }

    /// No location stands for us-east-1. A signature may be for any region.
    async fn get_bucket_location(
        &self,
        _: S3Request<GetBucketLocationInput>,
    ) -> Reply<GetBucketLocationOutput> {
        Ok(S3Response::new(GetBucketLocationOutput::default()))
    }
}
