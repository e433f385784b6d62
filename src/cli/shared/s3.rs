//! The flags of an S3 endpoint.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::ensure;

use super::listen::ListenArgs;
use crate::{
    data::gateway::s3,
    net::{access_keys::AccessKeys, listener::Listener},
    source::{Source, is_bucket_name},
};

#[derive(clap::Args)]
#[command(next_help_heading = "The S3 endpoint")]
pub struct S3Args {
    /// The bucket's name there [default: the source's own, or chunks for a directory]
    #[arg(long, value_name = "NAME", value_parser = bucket)]
    s3_bucket: Option<String>,
    /// The endpoint's own host name, to tell it from a bucket's
    #[arg(long, value_name = "HOST")]
    s3_host: Option<String>,
    /// Require a signature by a key from this file of `ACCESS_KEY_ID SECRET [read-only]` lines
    #[arg(long, value_name = "FILE")]
    s3_keys_file: Option<PathBuf>,
    /// Pass writes on to the source
    #[arg(long)]
    allow_writes: bool,
}

impl S3Args {
    pub fn bind(
        self,
        address: SocketAddr,
        port: &ListenArgs,
        source: &Source,
    ) -> anyhow::Result<(Listener, s3::Options)> {
        let Self { s3_bucket: bucket, s3_host: host, allow_writes: allows_writes, .. } = self;
        let keys = self.s3_keys_file.as_deref().map(AccessKeys::open).transpose()?;
        ensure!(
            keys.is_some() || port.may_be_open(address),
            "--s3-listen {address} is open beyond loopback, with no authentication. Either require \
             signatures with --s3-keys-file FILE (lines of `ACCESS_KEY_ID SECRET`), or, on a \
             network that you trust, pass --allow-unauthenticated"
        );
        ensure!(
            !allows_writes || keys.is_some() || port.knows_its_callers(address),
            "beyond loopback, --allow-writes needs --s3-keys-file or --tls-client-ca"
        );
        ensure!(
            !allows_writes || source.forwarder().is_some(),
            "--allow-writes needs an s3:// source, other than a directory bucket"
        );
        let has_all_buckets = source.bucket_and_prefix().is_some_and(|(name, _)| name.is_empty());
        ensure!(bucket.is_none() || !has_all_buckets, "--s3-bucket needs a source of one bucket");
        if let Some(endpoint) = source.forwarder().map(|it| it.endpoint()) {
            ensure!(
                !is_own(endpoint, address),
                "the source's endpoint, {endpoint}, is this S3 port itself: unset AWS_ENDPOINT_URL, \
                 or set it to the bucket's own"
            );
        }
        Ok((port.listen(address)?, s3::Options { bucket, host, keys, allows_writes }))
    }
}

/// Whether a request to `endpoint` would reach a listener on `address`.
fn is_own(endpoint: &str, address: SocketAddr) -> bool {
    let url = url::Url::parse(endpoint).ok();
    let url = url.filter(|url| url.port_or_known_default() == Some(address.port()));
    let found = url.and_then(|url| url.socket_addrs(|| None).ok()).unwrap_or_default();
    found
        .iter()
        .any(|it| *it == address || (address.ip().is_unspecified() && it.ip().is_loopback()))
}

fn bucket(name: &str) -> Result<String, &'static str> {
    is_bucket_name(name).then(|| name.into()).ok_or("use letters, digits, - . and _")
}
