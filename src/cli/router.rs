//! `chunkherd router`: lookups beside their callers, from a table of its own.

use std::net::SocketAddr;

use super::shared::{connect::ConnectArgs, listen::ListenArgs, signal::stop_token};
use crate::{net::listener, scheduler::server::sidecar};

const EXAMPLES: &str = "\
It goes on answering while the scheduler is down, and reports accesses and outcomes to it.

Examples:
  chunkherd router --scheduler s1:7070,s2:7070 --zone a
  curl -i http://127.0.0.1:7073/locate/blocks/42";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where it serves RouterService, over gRPC
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7072", value_parser = listener::resolve)]
    listen: SocketAddr,
    /// Where it serves /locate/ID, /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7073", value_parser = listener::resolve)]
    http_listen: SocketAddr,
    /// The zone of the lookups that name none. Replicas there come first
    #[arg(long, env = "CHUNKHERD_ZONE")]
    zone: Option<String>,
    #[command(flatten)]
    connect: ConnectArgs,
    #[command(flatten)]
    port: ListenArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (stop, connection) = (stop_token()?, args.connect.connection()?);
    let ((grpc, _), (http, auth)) =
        (args.port.bind(args.listen)?, args.port.bind(args.http_listen)?);
    Ok(sidecar::run(
        connection,
        args.zone.unwrap_or_default(),
        [grpc.for_lookups(), http],
        auth,
        stop,
    )
    .await?)
}
