//! `chunkherd cache`: a scheduler, a worker and a gateway in one process.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::ensure;
use tokio::time::{sleep, timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::shared::{
    connect::ConnectArgs,
    listen::{ListenArgs, advertised},
    output,
    s3::S3Args,
    settings::{self, assignment},
    signal::stop_token,
    source::SourceArgs,
    values,
};
use crate::{
    api::ReadTotals,
    client::{Router, Worker},
    data::{
        gateway,
        reads::Caller,
        worker::{self, Node, OtherSource, Peers},
    },
    net::listener::{self, Listener},
    scheduler::server::Server,
    text::human,
};

const EXAMPLES: &str = "\
Examples:
  chunkherd cache s3://bucket --write-once '*.parquet'
  chunkherd cache s3:// --capacity 500GB --allow-writes
  chunkherd cache s3://bucket --scheduler first:7070 --listen 0.0.0.0:7090 \\
      --advertise second:7090 --token-file worker.token --tokens-file tokens";

/// How long the first reads wait for a worker, which they would otherwise go past to the source.
const FIRST_WORKER: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(mut_arg("scheduler", |it| it.default_value(None).help("Join this cluster, and run no scheduler")))]
pub struct Args {
    /// What to cache: an s3://, gs:// or az:// URL, a directory, or s3:// for all buckets
    source: String,
    #[command(flatten)]
    credentials: SourceArgs,
    /// Keys that are never overwritten, and so need no confirmation. May be repeated
    #[arg(long, value_name = "PATTERN", conflicts_with = "scheduler")]
    write_once: Vec<String>,
    /// Where its copies and its state live
    #[arg(long, default_value = "chunkherd-cache")]
    dir: PathBuf,
    /// Room for copies, such as 500GB [default: 90% of what its disk has room for]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    capacity: Option<u64>,
    /// What to do if the copies in --dir came from another source
    #[arg(long, value_name = "WHAT", default_value = "refuse")]
    other_source: OtherSource,
    /// A setting of its scheduler, as in --set listen=127.0.0.1:7170
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment, conflicts_with = "scheduler")]
    set: Vec<(String, String)>,
    /// Where other machines read from it, and the worker's /metrics [default: a free port on loopback]
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", hide_default_value = true, value_parser = listener::resolve)]
    listen: SocketAddr,
    /// The HOST:PORT at which they reach that [default: the --listen address]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    advertise: Option<String>,
    /// Where it serves /chunks/, and the gateway's /metrics [default: a free port on loopback]
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0", hide_default_value = true, value_parser = listener::resolve)]
    gateway_listen: SocketAddr,
    /// Its failure domain
    #[arg(long, env = "CHUNKHERD_ZONE", default_value = "", hide_default_value = true)]
    zone: String,
    /// Where clients connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7083", value_parser = listener::resolve)]
    #[arg(help_heading = "The S3 endpoint")]
    s3_listen: SocketAddr,
    #[command(flatten)]
    s3: S3Args,
    #[command(flatten)]
    connect: ConnectArgs,
    #[command(flatten)]
    port: ListenArgs,
}

pub async fn run(mut args: Args) -> anyhow::Result<()> {
    let (stop, source) = (stop_token()?, args.credentials.open(&args.source)?);
    let scheduler = args.connect.scheduler.is_empty().then(|| args.scheduler()).transpose()?;
    args.connect.scheduler.extend(scheduler.as_ref().map(|it| reachable(it.address()).to_string()));
    let (worker_port, gateway_port) =
        (args.port.bind(args.listen)?, args.port.bind(args.gateway_listen)?);
    let s3_port = args.s3.bind(args.s3_listen, &args.port, &source)?;
    let address = advertised(args.advertise.as_deref(), &worker_port.0)?;

    let caller = Caller::new(&args.connect.client_tls(), args.connect.bearer()?)?;
    let node = Node::open(worker::Options {
        peers: Some(Peers { caller: caller.clone(), zone: Some(args.zone.clone()) }),
        other_source: args.other_source,
        capacity_bytes: args.capacity,
        ..worker::Options::new(source.clone(), args.dir.join("worker"))
    });
    let node = node.await?;
    let local = node.local();
    let identity = Worker::builder(format!("cache-{}", local.identity()), address).zone(&args.zone);
    let options = gateway::Options {
        local: Some(local.clone()),
        ..gateway::Options::new(caller, Some(source))
    };
    let router = Router::start_with_content(args.connect.connection()?).in_zone(&args.zone);

    // A worker hands over before it leaves a cluster, but not when its scheduler stops with it.
    let (leave, scheduler_stop) = (
        if scheduler.is_some() { CancellationToken::new() } else { stop.clone() },
        CancellationToken::new(),
    );
    let status_url = scheduler.as_ref().map(Server::http_url);
    let scheduling =
        scheduler.map(|it| AbortOnDropHandle::new(tokio::spawn(it.run(scheduler_stop.clone()))));
    let working = AbortOnDropHandle::new(tokio::spawn(node.run(
        identity,
        args.connect.connection()?,
        worker_port,
        leave,
    )));
    let serving = async {
        let has_worker = || router.peek("any").is_ok_and(|it| it.read_through().next().is_some());
        let _ = timeout(FIRST_WORKER, async {
            while !has_worker() {
                sleep(Duration::from_millis(10)).await
            }
        })
        .await;
        introduce(&s3_port.0, status_url)?;
        gateway::run(router, options, gateway_port, Some(s3_port), stop).await;
        anyhow::Ok(())
    };
    match scheduling {
        None => drop(tokio::try_join!(serving, async { Ok(working.await??) })?),
        Some(mut scheduling) => {
            tokio::select! {
                served = serving => served?,
                worked = working => worked??,
                scheduled = &mut scheduling => return Ok(scheduled??),
            }
            scheduler_stop.cancel();
            scheduling.await??;
        }
    }
    conclude(local.totals())
}

impl Args {
    fn scheduler(&self) -> anyhow::Result<Server> {
        let data_dir = self.dir.join("scheduler");
        ensure!(data_dir.to_str().is_some(), "--dir must be UTF-8");
        let datasets = format!(
            "[{{ prefix = '', on_demand = true, write_once = {} }}]",
            toml::Value::from(self.write_once.clone())
        );
        let own =
            [("data_dir".into(), data_dir.display().to_string()), ("datasets".into(), datasets)];
        Ok(Server::bind(settings::load(None, own.into_iter().chain(self.set.clone()).collect())?)?)
    }
}

/// The address at which this machine reaches a port of its own.
fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(std::net::Ipv4Addr::LOCALHOST.into());
    }
    address
}

fn introduce(s3: &Listener, status_url: Option<String>) -> anyhow::Result<()> {
    let (address, is_secure) = (reachable(s3.address()), s3.url().starts_with("https"));
    let scheme = if is_secure { "https" } else { "http" };
    output::line(format_args!(
        "The cache is ready. Point a client at it:\n\n  \
         export AWS_ENDPOINT_URL={scheme}://{address}\n  \
         CREATE SECRET (TYPE s3, ENDPOINT '{address}', URL_STYLE 'path', USE_SSL {is_secure});  -- DuckDB\n"
    ))?;
    status_url.map_or(Ok(()), |url| output::line(format_args!("Its status is at {url}/")))
}

fn conclude(
    ReadTotals { reads, served_bytes, source_bytes, source_requests, .. }: ReadTotals,
) -> anyhow::Result<()> {
    output::line(format_args!(
        "It served {} in {}, and saved the source {} and {}.",
        human::bytes(served_bytes),
        human::counted(reads, "read"),
        human::bytes(served_bytes.saturating_sub(source_bytes)),
        human::counted(reads.saturating_sub(source_requests), "request"),
    ))
}
