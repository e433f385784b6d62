//! `chunkherd plan`: a dry run of the planner, on the cluster as it is or as it might be.

use anyhow::ensure;

use super::shared::{connect::ConnectArgs, exit::Exit, output, settings::assignment, values};
use crate::{
    api::{NewWorkers, PlanOutline, PreviewPlanRequest, PreviewPlanResponse},
    text::human,
};

const EXAMPLES: &str = "\
Examples:
  chunkherd plan                                    What the next epoch would move
  chunkherd plan --add-workers 4 --capacity 2TB
  chunkherd plan --remove worker-1 --remove worker-2
  chunkherd plan --replication-factor 3.5

It exits with 3 if some chunks would lack their minimum copies.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// As if this many workers joined, like the present ones unless the flags below say otherwise
    #[arg(long, value_name = "N")]
    add_workers: Option<u32>,
    /// The capacity of each added worker
    #[arg(long, value_name = "SIZE", value_parser = values::size, requires = "add_workers")]
    capacity: Option<u64>,
    /// The weight of each added worker
    #[arg(long, requires = "add_workers")]
    weight: Option<f64>,
    /// The zone of the added workers
    #[arg(long, requires = "add_workers")]
    zone: Option<String>,
    /// A label of the added workers
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment, requires = "add_workers")]
    label: Vec<(String, String)>,
    /// As if these workers were drained and removed
    #[arg(long, value_name = "ID", num_args = 1..)]
    remove: Vec<String>,
    /// As if placement.replication_factor were this
    #[arg(long, value_name = "FACTOR")]
    replication_factor: Option<f64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let added = args.add_workers.map(|count| NewWorkers {
        count,
        capacity_bytes: args.capacity,
        weight: args.weight,
        zone: args.zone,
        labels: args.label.into_iter().collect(),
    });
    let request = PreviewPlanRequest {
        add_workers: added.into_iter().collect(),
        remove_worker_ids: args.remove,
        replication_factor: args.replication_factor,
    };
    let preview = args.connect.admin()?.preview_plan(request).await?.into_inner();
    if args.json { output::message(&preview) } else { print(&preview) }?;
    let PlanOutline { short_chunks, missing_bytes, .. } = preview.after.unwrap_or_default();
    let (chunks, bytes) = (human::counted(short_chunks, "chunk"), human::bytes(missing_bytes));
    let shortfall = format!("it does not fit: {chunks} would lack {bytes} of minimum copies");
    ensure!(preview.fits, Exit::Attention(shortfall));
    Ok(())
}

fn print(preview: &PreviewPlanResponse) -> anyhow::Result<()> {
    type Cell = fn(PlanOutline) -> String;
    let rows: [(&str, Cell); 6] = [
        ("Workers", |plan| human::count(plan.workers)),
        ("Copies", |plan| human::count(plan.copies)),
        ("Disk", |plan| human::usage(plan.bytes, plan.capacity_bytes)),
        ("Most bytes over the mean", |plan| human::times(plan.byte_imbalance)),
        ("Fullest disk", |plan| match plan.fullest_disk {
            0.0 => "-".into(),
            share => human::percent(share),
        }),
        ("Chunks short of copies", |plan| human::count(plan.short_chunks)),
    ];
    let (before, after) = (preview.before.unwrap_or_default(), preview.after.unwrap_or_default());
    let rows = rows.map(|(label, cell)| [label.into(), cell(before), cell(after)]);
    output::table(["", ">NOW", ">THEN"], rows)?;
    if !preview.movements.is_empty() {
        output::line("")?;
        let rows = preview.movements.iter().map(|movement| {
            let (fetches, drops) = (human::count(movement.fetches), human::count(movement.drops));
            [movement.reason.clone(), fetches, human::bytes(movement.fetch_bytes), drops]
        });
        output::table(["CAUSE", ">FETCHES", ">BYTES", ">DROPS"], rows)?;
    }
    output::line(format_args!(
        "\nIt would take {} ({}) and {}.{}",
        human::counted(preview.fetches, "fetch"),
        human::bytes(preview.fetch_bytes),
        human::counted(preview.drops, "drop"),
        if preview.fits { " It fits." } else { "" },
    ))?;
    human::lost_spares(preview.lost_spare_bytes).into_iter().try_for_each(output::line)
}
