//! The part of the source that the endpoint shows: one bucket or all, and the keys under one prefix.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use s3s::{S3Result, s3_error};

use crate::source::{Target, is_bucket_name};

#[derive(Clone)]
pub struct Scope {
    /// The bucket's name at the endpoint, and at the source. Both are empty for all buckets.
    pub bucket: String,
    pub source_bucket: String,
    /// Empty, or a path with a slash after it.
    pub root: String,
}

impl Scope {
    /// The source's name for `bucket`.
    pub fn source_bucket<'a>(&'a self, bucket: &'a str) -> S3Result<&'a str> {
        match &*self.bucket {
            "" if is_bucket_name(bucket) => Ok(bucket),
            "" => Err(s3_error!(InvalidBucketName)),
            own if own == bucket => Ok(&self.source_bucket),
            own => Err(s3_error!(NoSuchBucket, "this endpoint has only the bucket {own}")),
        }
    }

    /// Whether `key` is under the root, also for a store that resolves its `..` as a file system would.
    pub fn contains(&self, key: &str) -> bool {
        let deeper = |depth: usize, segment| match segment {
            ".." => depth.checked_sub(1),
            "" | "." => Some(depth),
            _ => Some(depth + 1),
        };
        let inside = key.strip_prefix(&self.root);
        key != "." && inside.is_some_and(|it| it.split(['/', '\\']).try_fold(0, deeper).is_some())
    }

    pub fn require(&self, key: &str) -> S3Result {
        let outside =
            || s3_error!(AccessDenied, "this endpoint has only the keys under {:?}", self.root);
        self.contains(key).then_some(()).ok_or_else(outside)
    }

    /// The ID of an object that it [`contains`](Self::contains).
    pub fn id<'a>(&self, bucket: &str, key: &'a str) -> Cow<'a, str> {
        match &*self.bucket {
            "" => format!("{bucket}/{key}").into(),
            _ => key.strip_prefix(&self.root).unwrap_or(key).into(),
        }
    }

    /// What the source is to be sent as `x-amz-copy-source`.
    pub fn copy_source(&self, given: &[u8]) -> S3Result<String> {
        let invalid = || s3_error!(InvalidArgument, "x-amz-copy-source must be BUCKET/KEY");
        let given = str::from_utf8(given).map_err(|_| invalid())?;
        let (path, query) = given.split_once('?').unwrap_or((given, ""));
        let path = percent_decode_str(path).decode_utf8().map_err(|_| invalid())?;
        let (bucket, key) =
            path.strip_prefix('/').unwrap_or(&path).split_once('/').ok_or_else(invalid)?;
        let bucket = self.source_bucket(bucket)?.into();
        self.require(key)?;
        let query = url::form_urlencoded::parse(query.as_bytes()).into_owned().collect();
        Ok(Target { bucket, key: key.into(), query }.as_copy_source())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_a_key_or_of_a_copys_source_leaves_the_root() {
        let scope =
            Scope { bucket: "shown".into(), source_bucket: "real".into(), root: "data/".into() };
        for key in ["data/", "data//a", "data/a/../b", "data/..a", "data/\u{1}"] {
            assert!(scope.contains(key), "{key}");
        }
        for key in ["data", "/data/a", "data/../a", "data//../a", "data/a/./../../b", "data/..\\a"]
        {
            assert!(!scope.contains(key), "{key}");
        }
        let source = |given: &str| scope.copy_source(given.as_bytes()).ok();
        assert_eq!(
            source("shown%2Fdata/a+%3F?versionId=1&x=2").unwrap(),
            "/real/data/a%2B%3F?versionId=1"
        );
        for given in
            ["real/data/a", "shown/secret", "shown/data/%2E%2E/secret", "//shown/data/a", "shown"]
        {
            assert_eq!(source(given), None, "{given}");
        }
    }
}
