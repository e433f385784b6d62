//! `chunkherd worker`: holds the chunks that the scheduler assigns, and serves them.

use std::{
    net::SocketAddr,
    num::{NonZeroU32, NonZeroU64, NonZeroUsize},
    path::PathBuf,
    time::Duration,
};

use super::shared::{
    connect::ConnectArgs,
    listen::{ListenArgs, advertised},
    signal::stop_token,
    source::SourceArgs,
    values,
};
use crate::{
    client::{Worker, WorkerBuilder},
    data::{
        reads::Caller,
        worker::{self, Options, OtherSource, Peers},
    },
    net::listener::{self, Listener},
};

const EXAMPLES: &str = "\
Examples:
  chunkherd worker --id w1 --source ./data --dir ./w1 --listen 127.0.0.1:7101
  chunkherd worker --id w2 --source s3://bucket/prefix --dir /var/lib/chunkherd \\
      --listen 0.0.0.0:7090 --advertise w2.internal:7090 --tokens-file tokens \\
      --scheduler s1:7070,s2:7070 --zone a --label tier=ssd --capacity 2TB";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// This worker's name. Keep it across restarts: placement is a function of it
    #[arg(long, env = "CHUNKHERD_WORKER_ID", value_parser = values::id)]
    id: String,
    /// Where chunks come from: a directory, or an s3://, gs:// or az:// URL
    #[arg(long, env = "CHUNKHERD_SOURCE")]
    source: String,
    #[command(flatten)]
    credentials: SourceArgs,
    /// Where its copies live
    #[arg(long)]
    dir: PathBuf,
    /// What to do if the copies in --dir came from another source
    #[arg(long, value_name = "WHAT", default_value = "refuse")]
    other_source: OtherSource,
    /// Where it serves chunks, /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7090")]
    #[arg(value_parser = listener::resolve)]
    listen: SocketAddr,
    /// The HOST:PORT at which routers reach it [default: the --listen address]
    #[arg(long, value_name = "ADDR", value_parser = values::address)]
    advertise: Option<String>,
    /// Room for chunks, such as 500GB [default: 90% of what its disk has room for]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    capacity: Option<u64>,
    /// Its share of chunks and queries, relative to other workers
    #[arg(long, default_value_t = 1.0, value_parser = weight)]
    weight: f64,
    /// Its failure domain. Copies of one chunk go to different zones
    #[arg(long, env = "CHUNKHERD_ZONE")]
    zone: Option<String>,
    /// A label that datasets can select it by. May be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = label)]
    label: Vec<(String, String)>,
    /// Which workers it copies chunks from before it asks the source
    #[arg(long, value_name = "WHICH", default_value = "zone")]
    peers: PeerChoice,
    /// Downloads at once
    #[arg(long, value_name = "N", default_value = "8")]
    concurrent_fetches: NonZeroUsize,
    /// Bytes per second for all downloads together, such as 100MB [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = bandwidth)]
    bandwidth: Option<NonZeroU64>,
    /// A request to the source is given up after this long without a byte
    #[arg(long, value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = values::positive_duration)]
    stall_timeout: Duration,
    /// Each copy is read through and checked this often
    #[arg(long, value_name = "DURATION", default_value = "7d")]
    #[arg(value_parser = values::positive_duration)]
    scrub_interval: Duration,
    /// With this many reads in progress it reports itself saturated
    #[arg(long, value_name = "N", default_value = "64")]
    saturating_reads: NonZeroU32,
    /// A stop is for good: have each copy replaced first
    #[arg(long)]
    retire_on_stop: bool,
    /// After SIGTERM, how long it keeps serving if the scheduler doesn't release it
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = values::duration)]
    leave_timeout: Duration,
    #[command(flatten)]
    connect: ConnectArgs,
    #[command(flatten)]
    port: ListenArgs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum PeerChoice {
    /// Those in its zone, and the others if the source fails
    Zone,
    /// Those in any zone
    All,
    /// None, and it is named to none
    None,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = stop_token()?;
    let connection = args.connect.connection()?;
    let source = args.credentials.open(&args.source)?;
    let (listener, auth) = args.port.bind(args.listen)?;
    let identity = args.identity(&listener)?;
    let caller = Caller::new(&args.connect.client_tls(), args.connect.bearer()?)?;
    let zone = (args.peers == PeerChoice::Zone).then(|| args.zone.unwrap_or_default());
    let options = Options {
        source,
        peers: (args.peers != PeerChoice::None).then_some(Peers { caller, zone }),
        dir: args.dir,
        other_source: args.other_source,
        capacity_bytes: args.capacity,
        bytes_per_second: args.bandwidth,
        stall_timeout: args.stall_timeout,
        scrub_interval: args.scrub_interval,
        saturating_reads: args.saturating_reads,
        retire: args.retire_on_stop,
        leave_timeout: args.leave_timeout,
    };
    Ok(worker::Node::open(options).await?.run(identity, connection, (listener, auth), stop).await?)
}

impl Args {
    fn identity(&self, listener: &Listener) -> anyhow::Result<WorkerBuilder> {
        let address = advertised(self.advertise.as_deref(), listener)?;
        let worker = Worker::builder(&self.id, address)
            .weight(self.weight)
            .zone(self.zone.as_deref().unwrap_or_default())
            .concurrent_fetches(self.concurrent_fetches);
        Ok(self.label.iter().fold(worker, |worker, (name, value)| worker.label(name, value)))
    }
}

fn weight(text: &str) -> Result<f64, &'static str> {
    let weight = text.parse().ok().filter(|weight: &f64| weight.is_finite() && *weight > 0.0);
    weight.ok_or("expected a number above zero")
}

fn label(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}

fn bandwidth(text: &str) -> Result<NonZeroU64, &'static str> {
    NonZeroU64::new(values::size(text.trim_end_matches("/s"))?).ok_or("must be more than zero")
}
