//! `chunkherd locate`: where a router would go for a chunk.

use super::shared::{connect::ConnectArgs, exit::Exit, output, patience::Patience};
use crate::{
    api::{Endpoint, LocateRequest, router_service_client::RouterServiceClient},
    text::human,
};

const EXAMPLES: &str = "\
It counts no access. It exits with 3 if the chunk has no replica and cannot be read through, and
4 if it is neither in the catalog nor on demand.

Examples:
  chunkherd locate logs/part-0001.parquet
  chunkherd locate logs/part-0001.parquet --fallbacks 0 --json";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The chunk's ID
    id: String,
    /// How many fallbacks to show
    #[arg(long, value_name = "N", default_value_t = 3)]
    fallbacks: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut router = RouterServiceClient::new(args.connect.connection()?);
    let request = LocateRequest {
        chunk_id: args.id,
        max_replicas: None,
        max_fallbacks: Some(args.fallbacks),
        peek: true,
        cost: None,
        ..Default::default()
    };
    let found = Patience::default().call(async || router.locate(request.clone()).await).await?;

    if args.json {
        output::message(&found)?;
    } else if !(found.replicas.is_empty() && found.fallbacks.is_empty()) {
        let replicas = found.replicas.iter().map(|worker| row("replica", worker));
        let fallbacks = (0..).zip(&found.fallbacks).map(|(position, worker)| {
            match found.spares.iter().find(|hint| hint.fallback == position) {
                Some(hint) => {
                    row(&format!("spare, {}", human::percent(hint.probability.into())), worker)
                }
                None => row("fallback", worker),
            }
        });
        let fallbacks =
            fallbacks.chain(found.read_through.iter().map(|worker| row("read-through", worker)));
        output::table(["ROLE", "WORKER", "ADDRESS", "ZONE"], replicas.chain(fallbacks))?;
    }
    if found.replicas.is_empty() && found.read_through.is_none() {
        return Err(Exit::Attention("no connected worker holds this chunk".into()).into());
    }
    Ok(())
}

fn row(role: &str, worker: &Endpoint) -> [String; 4] {
    let zone = if worker.zone.is_empty() { "-" } else { &worker.zone };
    [role, &worker.worker_id, &worker.address, zone].map(String::from)
}
