//! `chunkherd workers`: the fleet, and an operator's decisions about its members.

use tonic::Status;

use super::shared::{
    blocker::blocker,
    connect::{Admin, ConnectArgs},
    output::{self, safe},
    wait::{Left, WaitArgs},
};
use crate::{
    api::{
        DrainWorkerRequest, ForgetWorkerRequest, GetStatusRequest, ListWorkersRequest,
        ListWorkersResponse, UndrainWorkerRequest, WorkerState, WorkerStatus,
    },
    client::list_workers,
    text::human,
};

const EXAMPLES: &str = "\
Examples:
  chunkherd workers list
  chunkherd workers drain worker-3 --wait     Move its copies away, then it can be stopped
  chunkherd workers undrain worker-3
  chunkherd workers forget worker-3           It is dead: replace its copies now";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show each worker's state, disk, share of queries and pending work (the default)
    List {
        /// Only workers whose ID starts with this
        #[arg(long)]
        prefix: Option<String>,
    },
    /// Move every copy off a worker, which serves each until it is replaced
    Drain {
        /// The worker's ID
        id: String,
        #[command(flatten)]
        wait: WaitArgs,
    },
    /// Let a drained worker take its share again
    Undrain {
        /// The worker's ID
        id: String,
    },
    /// Replace an away worker's copies now, without waiting for its grace to end
    Forget {
        /// The worker's ID
        id: String,
    },
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut admin = args.connect.admin()?;
    let (id, now) = match args.action.unwrap_or(Action::List { prefix: None }) {
        Action::List { prefix } => {
            let workers = list_workers(&mut admin, &prefix.unwrap_or_default()).await?;
            if args.json {
                return output::message(&ListWorkersResponse { workers, ..Default::default() });
            }
            return print(&workers);
        }
        Action::Drain { id, wait } => {
            let drain = admin.drain_worker(DrainWorkerRequest { worker_id: id.clone() }).await?;
            human::lost_spares(drain.get_ref().lost_spare_bytes).map(output::note).transpose()?;
            if wait.wait {
                wait.until(async || left_to_drain(&mut admin, &id).await).await?;
            }
            (id, if wait.wait { "drained" } else { "draining" })
        }
        Action::Undrain { id } => {
            admin.undrain_worker(UndrainWorkerRequest { worker_id: id.clone() }).await?;
            (id, "undrained")
        }
        Action::Forget { id } => {
            admin.forget_worker(ForgetWorkerRequest { worker_id: id.clone() }).await?;
            (id, "forgotten")
        }
    };
    if args.json {
        output::json(&serde_json::json!({ "worker_id": id, "result": now }))
    } else {
        output::line(format_args!("Worker {} is {now}.", safe(&id)))
    }
}

async fn left_to_drain(admin: &mut Admin, id: &str) -> Result<Option<Left>, Status> {
    // Of all IDs with a prefix, the prefix itself comes first.
    let request = ListWorkersRequest { prefix: id.into(), page_size: 1, ..Default::default() };
    let mut workers = admin.list_workers(request).await?.into_inner().workers;
    let Some(worker) = workers.pop_if(|worker| worker.worker_id == id) else {
        return Err(Status::not_found(format!("worker {id} went away before it was drained")));
    };
    if !worker.drained {
        return Err(Status::aborted(format!("worker {id} was undrained meanwhile")));
    }
    if worker.state() == WorkerState::Drained {
        return Ok(None);
    }
    let status = admin.get_status(GetStatusRequest {}).await?.into_inner();
    let (state, copies) = (human::worker_state(&worker), human::counted(worker.copies, "copy"));
    let text = format!(
        "{id} is {state}, with {copies} left and {} pending",
        human::counted(worker.pending_drops, "drop")
    );
    let blocker = match worker.state() {
        WorkerState::Away => Some("If it won't be back, run `chunkherd workers forget`.".into()),
        // Its last copies wait out the drop delay, whatever else is wrong.
        _ if worker.copies == 0 => None,
        _ => blocker(admin, &status, Some(id)).await?,
    };
    Ok(Some(Left { steps: worker.copies + worker.pending_drops, text, blocker }))
}

fn print(workers: &[WorkerStatus]) -> anyhow::Result<()> {
    if workers.is_empty() {
        return output::line("No workers.");
    }
    let headings = [
        "WORKER", "STATE", "ZONE", "ADDRESS", ">WEIGHT", ">COPIES", ">DISK", ">SHARE", ">LOAD",
        ">READS/S", ">LATENCY", ">ERRORS", ">HITS", ">FETCHES", ">DROPS",
    ];
    let rows = workers.iter().map(|worker| {
        let [rate, latency, errors, hits] = human::read_cells(worker.activity);
        [
            worker.worker_id.clone(),
            human::worker_state(worker).into(),
            if worker.zone.is_empty() { "-".into() } else { worker.zone.clone() },
            worker.address.clone(),
            worker.weight.to_string(),
            human::count(worker.copies),
            human::worker_disk(worker),
            human::percent(worker.query_share),
            human::times(human::worker_load(worker)),
            rate,
            latency,
            errors,
            hits,
            human::count(worker.pending_fetches),
            human::count(worker.pending_drops),
        ]
    });
    output::table(headings, rows)
}
