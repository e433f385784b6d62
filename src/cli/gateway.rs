//! `chunkherd gateway`: one HTTP address for every chunk.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::ensure;

use super::shared::{
    connect::ConnectArgs, listen::ListenArgs, signal::stop_token, source::SourceArgs, values,
};
use crate::{
    client::Router,
    data::{
        gateway::{self, Options, s3},
        reads::Caller,
    },
    net::{
        access_keys::AccessKeys,
        listener::{self, Listener},
    },
};

const EXAMPLES: &str = "\
Workers get the same token, authorities and client certificate as the scheduler.

Examples:
  chunkherd gateway
  chunkherd gateway --scheduler s1:7070,s2:7070 --source s3://bucket/prefix
  chunkherd gateway --source s3://bucket/prefix --s3-listen 127.0.0.1:7083
  curl --range 0-99 http://127.0.0.1:7080/chunks/logs/part-0001.parquet";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where it serves chunks, /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7080")]
    #[arg(value_parser = listener::resolve)]
    listen: SocketAddr,
    /// The workers' source, to read from when none of them can serve a chunk
    #[arg(long, env = "CHUNKHERD_SOURCE")]
    source: Option<String>,
    #[command(flatten)]
    credentials: SourceArgs,
    /// How long a worker may stay silent before the next one is asked
    #[arg(long, value_name = "DURATION", default_value = "2s")]
    #[arg(value_parser = values::positive_duration)]
    worker_timeout: Duration,
    /// How long a read keeps starting over when nothing can serve it
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = values::duration)]
    retry_for: Duration,
    #[command(flatten)]
    connect: ConnectArgs,
    #[command(flatten)]
    port: ListenArgs,
    #[command(flatten)]
    s3: S3Args,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The S3 endpoint")]
struct S3Args {
    /// Also serve --source as a read-only S3 endpoint here
    #[arg(long, value_name = "ADDR", requires = "source", value_parser = listener::resolve)]
    s3_listen: Option<SocketAddr>,
    /// The bucket's name there [default: the source's own, or chunks for a directory]
    #[arg(long, value_name = "NAME", requires = "s3_listen", value_parser = bucket)]
    s3_bucket: Option<String>,
    /// The endpoint's host name, if it starts with the bucket's name and a dot
    #[arg(long, value_name = "HOST", requires = "s3_listen")]
    s3_host: Option<String>,
    /// Require a signature by a key from this file of `ACCESS_KEY_ID SECRET` lines
    #[arg(long, value_name = "FILE", requires = "s3_listen")]
    s3_keys_file: Option<PathBuf>,
}

impl S3Args {
    fn bind(self, port: &ListenArgs) -> anyhow::Result<Option<(Listener, s3::Options)>> {
        let Some(address) = self.s3_listen else { return Ok(None) };
        let keys = self.s3_keys_file.as_deref().map(AccessKeys::open).transpose()?;
        ensure!(
            keys.is_some() || port.may_be_open(address),
            "--s3-listen {address} is open beyond loopback, with no authentication. Either require \
             signatures with --s3-keys-file FILE (lines of `ACCESS_KEY_ID SECRET`), or, on a \
             network that you trust, pass --allow-unauthenticated"
        );
        let options = s3::Options { bucket: self.s3_bucket, host: self.s3_host, keys };
        Ok(Some((port.listen(address)?, options)))
    }
}

fn bucket(name: &str) -> Result<String, &'static str> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    (is_plain && !name.is_empty()).then(|| name.into()).ok_or("use letters, digits, - . and _")
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = stop_token()?;
    let connection = args.connect.connection()?;
    let options = Options {
        caller: Caller::new(&args.connect.client_tls(), args.connect.bearer()?)?,
        source: args.source.map(|location| args.credentials.open(&location)).transpose()?,
        worker_timeout: args.worker_timeout,
        retry_for: args.retry_for,
    };
    let port = args.port.bind(args.listen)?;
    let s3_port = args.s3.bind(&args.port)?;
    gateway::run(Router::start_with_content(connection), options, port, s3_port, stop).await;
    Ok(())
}
