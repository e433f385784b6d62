//! `chunkherd gateway`: one HTTP address for every chunk.

use std::{net::SocketAddr, time::Duration};

use super::shared::{
    connect::ConnectArgs, listen::ListenArgs, s3::S3Args, signal::stop_token, source::SourceArgs,
    values,
};
use crate::{
    client::Router,
    data::{
        gateway::{self, Options},
        reads::Caller,
    },
    net::listener::{self},
};

const EXAMPLES: &str = "\
Workers get the same token, authorities and client certificate as the scheduler.

Examples:
  chunkherd gateway
  chunkherd gateway --scheduler s1:7070,s2:7070 --source s3://bucket/prefix
  chunkherd gateway --source s3://bucket/prefix --s3-listen 127.0.0.1:7083
  curl --range 0-99 http://127.0.0.1:7080/chunks/logs/part-0001.parquet";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, mut_group("S3Args", |it| it.requires("s3_listen")))]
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
    /// Its zone. Replicas there are asked first
    #[arg(long, env = "CHUNKHERD_ZONE")]
    zone: Option<String>,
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
    /// Also serve --source as an S3 endpoint here
    #[arg(long, value_name = "ADDR", requires = "source", value_parser = listener::resolve)]
    #[arg(help_heading = "The S3 endpoint")]
    s3_listen: Option<SocketAddr>,
    #[command(flatten)]
    s3: S3Args,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = stop_token()?;
    let connection = args.connect.connection()?;
    let options = Options {
        caller: Caller::new(&args.connect.client_tls(), args.connect.bearer()?)?,
        local: None,
        source: args.source.map(|location| args.credentials.open(&location)).transpose()?,
        worker_timeout: args.worker_timeout,
        retry_for: args.retry_for,
    };
    let port = args.port.bind(args.listen)?;
    let s3_port = args.s3_listen.zip(options.source.as_ref());
    let s3_port =
        s3_port.map(|(address, source)| args.s3.bind(address, &args.port, source)).transpose()?;
    let router = Router::start_with_content(connection).in_zone(&args.zone.unwrap_or_default());
    gateway::run(router, options, port, s3_port, stop).await;
    Ok(())
}
