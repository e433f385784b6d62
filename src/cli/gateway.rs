//! `chunkherd gateway`: one HTTP address for every chunk.

use std::{net::SocketAddr, time::Duration};

use super::shared::{
    connect::ConnectArgs, listen::ListenArgs, signal::stop_token, source::SourceArgs, values,
};
use crate::{
    client::Router,
    gateway::{self, Options, Workers},
    net::listener,
};

const EXAMPLES: &str = "\
Workers get the same token, authorities and client certificate as the scheduler.

Examples:
  chunkherd gateway
  chunkherd gateway --scheduler s1:7070,s2:7070 --source s3://bucket/prefix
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
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = stop_token()?;
    let connection = args.connect.connection()?;
    let options = Options {
        workers: Workers::new(&args.connect.client_tls(), args.connect.bearer()?)?,
        source: args.source.map(|location| args.credentials.open(&location)).transpose()?,
        worker_timeout: args.worker_timeout,
        retry_for: args.retry_for,
    };
    let port = args.port.bind(args.listen)?;
    gateway::run(Router::follow(connection, false), options, port, stop).await;
    Ok(())
}
