//! How many calls a second the server takes, by `h2load`.

use std::io::{ErrorKind, Write};

use chunkherd::api::{BatchLocateRequest, LocateRequest};
use prost::Message;
use tempfile::NamedTempFile;
use tokio::process::Command;

use crate::{Outcome, chunk};

const BATCH: u32 = 1000;
const ROUNDS: usize = 5;

/// The medians of the three rates, as lines to print.
pub async fn measure(address: &str, chunks: u32) -> Outcome<String> {
    if Command::new("h2load")
        .arg("--version")
        .output()
        .await
        .is_err_and(|e| e.kind() == ErrorKind::NotFound)
    {
        return Ok("  call rates: h2load is not installed".into());
    }
    let one = message!(LocateRequest { chunk_id: chunk(chunks / 2).id });
    let chunk_ids = (0..BATCH).map(|at| chunk(at * (chunks / BATCH)).id).collect();
    let batch = message!(BatchLocateRequest { chunk_ids });
    let calls = [
        ("grpc.health.v1.Health/Check", Vec::new(), 100_000),
        ("chunkherd.v1.RouterService/Locate", one.encode_to_vec(), 100_000),
        ("chunkherd.v1.RouterService/BatchLocate", batch.encode_to_vec(), 2000),
    ];
    // The rounds take turns, so that a noisy moment doesn't fall on one kind of call alone.
    let mut rounds = [[0.0_f64; 3]; ROUNDS];
    for round in &mut rounds {
        for (measured, (method, message, calls)) in round.iter_mut().zip(&calls) {
            *measured = rate(address, method, message, *calls).await?;
        }
    }
    let median = |figure: fn([f64; 3]) -> f64| {
        let mut figures = rounds.map(figure);
        figures.sort_by(f64::total_cmp);
        figures[ROUNDS / 2]
    };
    let (health, locate) = (median(|it| it[0]), median(|it| it[1]));
    let batched = median(|it| it[2] * f64::from(BATCH));
    Ok(format!(
        "  health checks: {health:.0} a second\n  \
         Locate: {locate:.0} a second, {:.2} of the health check's rate\n  \
         BatchLocate: {batched:.0} chunks a second, {:.1} times Locate's",
        median(|it| it[1] / it[0]),
        median(|it| it[2] * f64::from(BATCH) / it[1]),
    ))
}

async fn rate(address: &str, method: &str, message: &[u8], calls: u32) -> Outcome<f64> {
    let mut body = NamedTempFile::new()?;
    body.write_all(&[&[0][..], &u32::try_from(message.len())?.to_be_bytes(), message].concat())?;
    let output = Command::new("h2load")
        .args(["-n", &calls.to_string(), "-c", "8", "-m", "16"])
        .args(["-H", "content-type: application/grpc", "-H", "te: trailers", "-d"])
        .arg(body.path())
        .arg(format!("http://{address}/{method}"))
        .kill_on_drop(true)
        .output()
        .await?;
    let text = String::from_utf8(output.stdout)?;
    // A refused call has trailers and no body, and would be quick.
    if !text.contains(&format!("{calls} succeeded")) || text.contains("(0) data") {
        return Err(format!("calls to {method} failed: {text}").into());
    }
    let rate = text.split(" req/s").next().and_then(|before| before.rsplit(' ').next());
    Ok(rate.unwrap_or_default().parse()?)
}
