//! Whether a request names the bucket in its host or in its path.

use s3s::{
    S3Result,
    host::{S3Host, VirtualHost},
    validation::NameValidation,
};

#[derive(Clone)]
pub struct Addressing {
    pub bucket: String,
    /// A host that names no bucket, whatever it starts with.
    pub host: Option<String>,
}

impl S3Host for Addressing {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let without_port = host.rsplit_once(':').map_or(host, |(name, _)| name);
        let is_own = self.host.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(without_port));
        Ok(match host.strip_prefix(&self.bucket).and_then(|rest| rest.strip_prefix('.')) {
            Some(domain) if !is_own => VirtualHost::new(domain).with_bucket(&self.bucket),
            _ => VirtualHost::new(host),
        })
    }
}

/// Other clouds allow names that S3 doesn't, and a wrong one is refused anyway.
impl NameValidation for Addressing {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !name.is_empty()
    }
}
