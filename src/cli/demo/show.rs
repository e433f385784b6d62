//! What the demo prints.

use std::time::Duration;

use super::{
    files::Files,
    herd::{Herd, WORKERS},
    reader::ReadStats,
};
use crate::{api::Chunk, cli::shared::output, data::reads, rendezvous::Simd, text::human};

pub fn introduction(herd: &Herd, files: &Files) -> anyhow::Result<()> {
    let Herd { address, http_address, gateway_url, s3_url, .. } = herd;
    let hot = &files.chunks[0].id;
    let count = human::counted(files.chunks.len() as u64, "file");
    let size = human::bytes(files.chunks.iter().map(Chunk::size_bytes).sum());
    let left_out = match files.left_out {
        0 => String::new(),
        more => format!(", leaving out {} more", human::count(more)),
    };
    let request = serde_json::json!({ "chunk_id": hot }).to_string().replace('\'', r"'\''");
    let lines = [
        format!("Serving {count} ({size}) of {}{left_out}", files.source),
        format!(
            "Scheduler    {address}, ranking {} workers on the {} path",
            WORKERS.len(),
            Simd::best().name()
        ),
        format!("Status page  http://{http_address}/"),
        format!("S3 endpoint  {s3_url}, with the bucket s3://chunks"),
        format!("Hot chunk    {hot}"),
        String::new(),
        "Try these meanwhile:".into(),
        format!("  grpcurl -plaintext {address} list"),
        format!("  grpcurl -plaintext {address} chunkherd.v1.AdminService/GetStatus"),
        format!("  grpcurl -plaintext -d '{request}' {address} chunkherd.v1.RouterService/Locate"),
        format!("  curl --head {}", reads::url(gateway_url, hot)),
        format!("  aws s3 ls s3://chunks/ --endpoint-url {s3_url} --no-sign-request"),
        String::new(),
    ];
    lines.iter().try_for_each(|line| output::line(output::safe(line)))
}

pub fn headings() -> anyhow::Result<()> {
    output::line(
        format_args!("{:>32}  {:^30}", "HOT CHUNK'S", "SHARE OF THE READS").to_string().trim_end(),
    )?;
    line(["TIME", "READS", "FAILED", "COPIES"].map(String::from), WORKERS.map(String::from))
}

/// The reads from `before` to `now`.
pub fn row(
    time: Duration,
    copies: usize,
    before: &ReadStats,
    now: &ReadStats,
) -> anyhow::Result<()> {
    let reads = now.reads - before.reads;
    let served = |stats: &ReadStats, worker| stats.by_worker.get(worker).copied().unwrap_or(0);
    let shares = WORKERS.map(|worker| match served(now, worker) - served(before, worker) {
        0 => "-".to_owned(),
        own => format!("{:.0}%", 100.0 * own as f64 / reads as f64),
    });
    let (time, failures) = (format!("{:.1}s", time.as_secs_f64()), now.failures - before.failures);
    line([time, human::count(reads), human::count(failures), copies.to_string()], shares)
}

fn line(cells: [String; 4], shares: [String; WORKERS.len()]) -> anyhow::Result<()> {
    let [time, reads, failures, copies] = cells;
    let shares = shares.map(|share| format!("{share:>5}")).concat();
    output::line(format_args!("{time:>6}{reads:>7}{failures:>7}{copies:>12}  {shares}"))
}
