//! DuckDB reads two columns of a Parquet table that is larger than the fleet, from a bucket that
//! answers after 30 ms: directly, and through the S3 endpoint while that is cold and warm.
//!
//! It needs a `python3` with the packages `duckdb` and `duckdb-extension-httpfs`.

#[macro_use]
#[path = "../../tests/e2e/support/message.rs"]
mod message;

mod bucket;
#[path = "../support/herd.rs"]
mod herd;
#[path = "../support/scheduler.rs"]
mod scheduler;

use std::{fs, net::SocketAddr, path::Path};

use tokio::process::Command;

use self::{
    bucket::Bucket,
    herd::{Herd, free_address},
    scheduler::Outcome,
};

const FILES: usize = 8;
const ROWS_PER_FILE: usize = 1 << 20;
/// Of doubles that don't compress.
const COLUMNS: usize = 24;
const WORKERS: usize = 2;
const CAPACITY: &str = "500MB";
const ON_DEMAND: &[&str] =
    &[r#"datasets=[{ prefix = "lake/", on_demand = true, write_once = ["*.parquet"] }]"#];

/// Returns the last statement's result, and the seconds that it took.
async fn duckdb(statements: &str) -> Outcome<(String, f64)> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/parquet/query.py");
    let output = Command::new("python3").args([script, statements]).output().await?;
    let said = String::from_utf8(output.stdout)?;
    let (seconds, result) = said.split_once(' ').ok_or(String::from_utf8(output.stderr)?)?;
    Ok((result.to_owned(), seconds.parse()?))
}

async fn write_table(folder: &Path, group_rows: usize) -> Outcome {
    fs::create_dir_all(folder)?;
    let columns: Vec<_> = (0..COLUMNS).map(|n| format!("hash(i, file, {n}) / 1e19 c{n}")).collect();
    for file in 0..FILES {
        let (columns, path) = (columns.join(", "), folder.join(format!("{file}.parquet")));
        duckdb(&format!(
            "copy (select {columns} from range({ROWS_PER_FILE}) t(i), (select {file} as file))
             to '{}' (row_group_size {group_rows})",
            path.display()
        ))
        .await?;
    }
    Ok(())
}

/// DuckDB waits for each request on one of its threads, so it gets many.
async fn query(endpoint: SocketAddr) -> Outcome<(String, f64)> {
    let files: Vec<_> = (0..FILES).map(|n| format!("'s3://bucket/lake/{n}.parquet'")).collect();
    duckdb(&format!(
        "set threads = 16;
         create secret (type s3, key_id 'dummy', secret 'dummy', endpoint '{endpoint}',
                        use_ssl false, url_style 'path');
         select max(c3), max(c17), count(*) from read_parquet([{}])",
        files.join(", ")
    ))
    .await
}

#[tokio::main]
async fn main() -> Outcome {
    let group_rows = std::env::var("GROUP_ROWS").map_or(Ok(ROWS_PER_FILE), |it| it.parse())?;
    let mut herd = Herd::start(ON_DEMAND).await?;
    write_table(&herd.source().join("lake"), group_rows).await?;
    let bucket = Bucket::start(&herd.source().join("lake")).await?;
    herd.use_bucket(bucket.address());
    for _ in 0..WORKERS {
        let listen = free_address()?;
        herd.add_worker(listen, listen, &["--capacity", CAPACITY]).await?;
    }
    let endpoint = free_address()?;
    herd.add_gateway(&["--s3-listen", &endpoint.to_string()]).await?;

    println!(
        "{} MB of Parquet, and {WORKERS} workers of {CAPACITY}",
        bucket.size_bytes() / 1_000_000
    );
    println!("{:<8}{:>9}{:>12}{:>10}", "", "seconds", "source MB", "requests");
    let mut expected = None;
    let runs = [("direct", bucket.address()), ("cold", endpoint), ("warm", endpoint)];
    for (name, endpoint) in runs {
        let (result, seconds) = query(endpoint).await?;
        assert_eq!(result, *expected.get_or_insert(result.clone()));
        let (requests, bytes) = bucket.take_traffic().await;
        println!("{name:<8}{seconds:>9.2}{:>12}{requests:>10}", bytes / 1_000_000);
    }
    Ok(())
}
