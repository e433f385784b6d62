//! Finds the bucket and the key that a request names, in its host or in its path.

use http::{header, request::Parts};
use percent_encoding::percent_decode_str;
use s3s::{
    S3Result,
    host::{S3Host, VirtualHost},
    s3_error,
    validation::NameValidation,
};

use crate::source::Target;

#[derive(Clone)]
pub struct Addressing {
    /// Empty if the endpoint has all the buckets of its source.
    pub bucket: String,
    /// The endpoint's own host name, which names no bucket whatever it starts with.
    pub host: Option<String>,
}

impl Addressing {
    pub fn target(&self, head: &Parts) -> S3Result<Target> {
        let host = head.headers.get(header::HOST).and_then(|host| host.to_str().ok());
        let host = host.or(head.uri.authority().map(|it| it.as_str())).unwrap_or_default();
        let path = percent_decode_str(head.uri.path()).decode_utf8();
        let path = path.map_err(|_| s3_error!(InvalidURI, "the path is not UTF-8"))?;
        let path = path.strip_prefix('/').unwrap_or(&path);
        let (bucket, key) = match self.bucket_in(host) {
            Some((bucket, _)) => (bucket, path),
            None => path.split_once('/').unwrap_or((path, "")),
        };
        let query = url::form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
        Ok(Target { bucket: bucket.into(), key: key.into(), query: query.into_owned().collect() })
    }

    /// Returns the rest of the host too.
    fn bucket_in<'a>(&self, host: &'a str) -> Option<(&'a str, &'a str)> {
        let name = host.rsplit_once(':').map_or(host, |(name, _)| name);
        let bucket = match &self.host {
            Some(own) if own.eq_ignore_ascii_case(name) => return None,
            Some(own) if self.bucket.is_empty() => name.strip_suffix(own)?.strip_suffix('.')?,
            _ if self.bucket.is_empty() || name.parse::<std::net::Ipv4Addr>().is_ok() => {
                return None;
            }
            _ => name.get(..self.bucket.len()).filter(|start| *start == self.bucket)?,
        };
        Some((bucket, host[bucket.len()..].strip_prefix('.')?))
    }
}

impl S3Host for Addressing {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(match self.bucket_in(host) {
            Some((bucket, domain)) => VirtualHost::new(domain).with_bucket(bucket),
            None => VirtualHost::new(host),
        })
    }
}

/// Other clouds allow names that S3 doesn't, and a wrong one is refused anyway.
impl NameValidation for Addressing {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !name.is_empty()
    }
}
