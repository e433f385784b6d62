//! `chunkherd reserve`: has workers fetch a job's objects, and keep them for a time.

mod negotiation;
mod summary;

use std::time::{Duration, SystemTime};

use anyhow::{Context, ensure};
use futures::TryStreamExt;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tonic::Status;

use self::negotiation::Negotiation;
use super::{
    chunks::Catalog,
    shared::{
        blocker::{blocker, stall},
        connect::{Admin, ConnectArgs},
        exit::Exit,
        manifest, output,
        source::SourceArgs,
        spool::Chunks,
        values,
        wait::{Left, WaitArgs},
    },
};
use crate::{
    api::{GetStatusRequest, Reservation, Want},
    scheduler::core::cluster::MAX_AHEAD,
    source::{BATCH_ATTEMPTS, Selection},
    text::{
        human,
        input::{self, Sizes},
    },
};

const EXAMPLES: &str = "\
What is granted stays reserved even if the rest is refused. It then exits with 4 if all of the
rest are unknown IDs, and otherwise with 3.

Examples:
  chunkherd reserve tonight.txt --for 2h --wait
  chunkherd reserve manifest.csv --for 30m --name training-17 --zone eu-west-1a
  chunkherd reserve --prefix lake/2026/ --source s3://bucket --for 2h
  chunkherd reservations release training-17";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// IDs, one on each line; or CSV, TSV or JSON Lines, with sizes if you have them (- for stdin)
    #[arg(required_unless_present = "prefix")]
    manifest: Option<String>,
    /// In place of a manifest: every chunk in the catalog whose ID starts with this
    #[arg(long, conflicts_with = "manifest")]
    prefix: Option<String>,
    /// List the folder --prefix of this directory or bucket, since on-demand objects are in no catalog
    #[arg(long, requires = "prefix", conflicts_with = "manifest")]
    source: Option<String>,
    /// How long to keep them, from now. At most 30d
    #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
    duration: Duration,
    /// Using a name again adds to that reservation, or extends it [default: a new one]
    #[arg(long, value_parser = values::id)]
    name: Option<String>,
    /// Keep them in this zone [default: any]
    #[arg(long, value_parser = values::id)]
    zone: Option<String>,
    #[command(flatten)]
    wait: WaitArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connect: ConnectArgs,
    #[command(flatten)]
    credentials: SourceArgs,
    #[command(flatten)]
    input: input::Options,
}

impl Args {
    /// How many there are, and the objects.
    async fn objects(&self) -> anyhow::Result<(u64, Chunks)> {
        if let Some(path) = &self.manifest {
            let checked =
                manifest::check(path, self.credentials, &self.input, Sizes::Optional, "reserved")
                    .await?;
            if checked.reading.has_left_out_any() {
                output::note(&checked.reading)?;
            }
            ensure!(checked.count > 0, "the manifest lists no objects");
            return Ok((checked.count, checked.chunks));
        }
        let prefix = self.prefix.as_deref().unwrap_or_default();
        let (listed, place): (Vec<_>, _) = match &self.source {
            Some(location) => {
                let source = self.credentials.open(location)?.with_attempts(BATCH_ATTEMPTS);
                (
                    source.chunks(&Selection::new(prefix, None)?).try_collect().await?,
                    location.as_str(),
                )
            }
            None => {
                let listed = Catalog::new(self.connect.connection()?).list(prefix).await?;
                (listed, "the catalog; on-demand objects need --source")
            }
        };
        ensure!(
            !listed.is_empty(),
            Exit::NotFound(format!("nothing is under {prefix:?} in {place}"))
        );
        Ok((listed.len() as u64, Box::new(listed.into_iter().map(Ok))))
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let (count, chunks) = args.objects().await?;
    let name = args.name.unwrap_or_else(|| format!("job-{:08x}", rand::random::<u32>()));
    let (end, zone) = (SystemTime::now() + args.duration, args.zone.unwrap_or_default());
    let wants = chunks.map(|chunk| {
        chunk.map(|chunk| Want {
            chunk_id: chunk.id,
            size_bytes: chunk.size_bytes,
            zone: zone.clone(),
            start_time: None,
            end_time: Some(end.into()),
        })
    });

    let mut negotiation = Negotiation::new(args.connect.connection()?, name, end);
    let outcome = negotiation.reserve_all(wants, bar("Reserving", count)?).await;
    let reserved = negotiation.summary.reserved();
    if reserved > 0 && outcome.is_err() {
        let (objects, name) = (human::counted(reserved, "object"), &negotiation.summary.name);
        return outcome.context(format!("stopped after {objects}; run again with --name {name}"));
    }
    outcome?;
    if !args.json {
        negotiation.summary.print()?;
    }
    let waits = args.wait.wait && reserved > 0;
    let admin = args.connect.admin()?;
    let waited = if waits { wait(&args.wait, &mut negotiation, admin).await } else { Ok(()) };
    if args.json {
        output::json(&negotiation.summary)?;
    } else if waits && waited.is_ok() && reserved == count {
        output::line("Every reserved object is ready.")?;
    } else if waits && waited.is_ok() {
        let (ready, asked) = (human::count(reserved), human::counted(count, "object"));
        output::line(format_args!("Ready: {ready} of {asked}."))?;
    }
    waited?;
    Ok(negotiation.summary.verdict()?)
}

async fn wait(
    args: &WaitArgs,
    negotiation: &mut Negotiation,
    mut admin: Admin,
) -> anyhow::Result<()> {
    let bar = bar("Fetching", negotiation.summary.reserved())?;
    let look = async || {
        let ended = || Status::not_found("the reservation has ended, or has been released");
        let found = negotiation.look_up().await?.ok_or_else(ended)?;
        negotiation.summary.ready = Some(found.ready);
        bar.set_length(found.objects);
        bar.set_position(found.ready);
        left(&mut admin, &found).await
    };
    args.until_shown(&bar, look).await
}

async fn left(admin: &mut Admin, reservation: &Reservation) -> Result<Option<Left>, Status> {
    let &Reservation { objects, ready, failing, unplaced, .. } = reservation;
    let steps = objects.saturating_sub(ready);
    if steps == 0 {
        return Ok(None);
    }
    let coming = steps.saturating_sub(failing + unplaced);
    let parts =
        [(coming, "to fetch"), (failing, "failing"), (unplaced, "with no worker that has room")];
    let parts = parts.into_iter().filter(|&(count, _)| count > 0);
    let parts: Vec<_> =
        parts.map(|(count, how)| format!("{} {how}", human::count(count))).collect();
    let status = admin.get_status(GetStatusRequest {}).await?.into_inner();
    let blocker = match (coming, failing) {
        (0, 0) => Some("Add capacity, or release a reservation.".into()),
        (0, _) => blocker(admin, &status, None).await?,
        _ => stall(&status),
    };
    Ok(Some(Left { steps, text: parts.join(", "), blocker }))
}

fn bar(doing: &'static str, objects: u64) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {bar:30} {human_pos}/{human_len} {msg}")?;
    let bar = ProgressBar::new(objects).with_style(style).with_prefix(doing);
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = values::positive_duration(text)?;
    (duration <= MAX_AHEAD).then_some(duration).ok_or("must be at most 30d".into())
}
