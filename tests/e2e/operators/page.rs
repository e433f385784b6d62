//! The status page, in a real browser.

use std::{env, fs};

use chunkherd::api::{
    AddChunksRequest, BatchLocateRequest, Hello, router_service_client::RouterServiceClient,
};
use futures::future::try_join_all;

use super::{NO_HEARTBEATS, chunks, end_epoch, fleet, join, locate};
use crate::support::{Browser, Cluster, http};

const MARKUP: &str = r#"<img src=x onerror="document.title=1"> & "more"?#"#;
const WORKER_ROWS: &str = "document.querySelectorAll('#workers tbody tr').length";

#[tokio::test]
async fn a_bad_address_gets_a_fitting_code() {
    let cluster = fleet(&[], 1, 1).await;
    for (query, expected) in [
        ("chunk=part-0000", 200),
        ("chunk=nothing", 404),
        ("chunk=%0A", 400),
        ("sort=colour", 400),
        ("page=18446744073709551615", 200),
    ] {
        let answer = http().get(format!("http://{}/?{query}", cluster.http)).send().await.unwrap();
        assert_eq!(answer.status(), expected, "{query}");
    }
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn it_refreshes_itself_explains_a_chunk_and_keeps_text_as_text() {
    let mut cluster = Cluster::new(&["auth.tokens_file=tokens"]);
    cluster.write("tokens", "admin admin-0123456789\nviewer viewer-0123456789");
    cluster.env.insert("CHUNKHERD_TOKEN", "admin-0123456789".into());
    cluster.scheduler.start().await;
    cluster.settle(0).await;
    let mut browser = Browser::start().await;
    browser.open(&format!("http://me:viewer-0123456789@{}/", cluster.http)).await;
    browser.shows("0 connected").await;
    browser.value("window.neverReloaded = true").await;

    // The source lacks this chunk, so its ID comes back in a failure's reason too.
    cluster.add_workers(1, &["--zone", MARKUP]).await;
    cluster
        .admin()
        .add_chunks(message!(AddChunksRequest { chunks: chunks([MARKUP]) }))
        .await
        .unwrap();
    locate(&cluster, MARKUP, 3).await;
    for text in ["1 connected", "1 failing to fetch", MARKUP] {
        browser.shows(text).await;
    }
    browser.until("window.neverReloaded && !document.querySelector('img')").await;

    browser.until("(document.querySelector('#hottest a').click(), true)").await;
    browser.shows("the last on w0").await;
    browser.search("worker", "w0").await;
    browser.search("chunk", MARKUP).await;
    browser.shows("Which workers").await;
    browser.until("document.title == 'chunkherd' && !document.querySelector('img')").await;
    assert!(browser.complaints.is_empty(), "{:?}", browser.complaints);

    cluster.scheduler.kill();
    browser.shows("The scheduler does not answer").await;
    browser.shows("Which workers").await;
    cluster.scheduler.start().await;
    browser.until("document.getElementById('stale').hidden").await;
}

#[tokio::test]
#[ignore = "needs chromium"]
async fn it_stays_small_with_two_thousand_workers() {
    let cluster = Cluster::start(&[NO_HEARTBEATS]).await;
    cluster.settle(0).await;
    let connection = cluster.connection();
    let worker = |n| {
        message!(Hello {
            worker_id: format!("w{n:04}"),
            address: "127.0.0.1:1".into(),
            zone: format!("zone-{}", n % 4)
        })
    };
    let mut workers = try_join_all((0..2000).map(|n| join(&connection, worker(n)))).await.unwrap();
    cluster.settle(2000).await;
    workers.pop();
    cluster.settle(1999).await;

    let mut browser = Browser::start().await;
    browser.open(&format!("http://{}/", cluster.http)).await;
    browser.shows("2,000, page 1 of 40").await;
    assert!(browser.value("document.querySelectorAll('*').length").await.as_u64().unwrap() < 1000);
    assert_eq!(browser.value("document.querySelector('#workers td').innerText").await, "w1999");
    browser.until("(document.querySelector('#workers h2 a').click(), true)").await;
    browser.shows("page 2 of 40").await;
    browser.search("worker", "w123").await;
    assert_eq!(browser.value(WORKER_ROWS).await, 10);
    browser.search("worker", "zone-3").await;
    browser.shows("500, page 1 of 10").await;
}

/// With `SCREENSHOT=docs/images/status.png`, this renews the picture in the docs.
#[tokio::test]
#[ignore = "needs chromium"]
async fn it_shows_a_fleet_at_work() {
    let mut cluster = Cluster::start(&[]).await;
    for zone in ["east", "west"] {
        cluster.add_workers(4, &["--zone", zone, "--capacity", "8MiB"]).await;
    }
    cluster.settle(8).await;
    let files = cluster.import_files(240, 64 << 10).await;
    let mut router = RouterServiceClient::new(cluster.connection());
    for epoch in 0..16 {
        if epoch == 9 {
            cluster.add_workers(1, &["--zone", "north", "--capacity", "12MiB"]).await;
        }
        cluster.settle(cluster.workers.len() as u32).await;
        let by_rank =
            (1..).zip(files.keys()).flat_map(|(rank, id)| vec![id.clone(); 150 / rank + 1]);
        let request = message!(BatchLocateRequest { chunk_ids: by_rank.take(1000).collect() });
        router.batch_locate(request).await.unwrap();
        end_epoch(&cluster).await;
    }
    cluster.settle(9).await;

    let mut browser = Browser::start().await;
    browser.open(&format!("http://{}/", cluster.http)).await;
    browser.shows("healthy").await;
    assert_eq!(browser.value(WORKER_ROWS).await, 9);
    assert_eq!(browser.value("document.querySelector('#hottest td').innerText").await, "part-0000");
    let drawn = "[...document.querySelectorAll('svg')]\
        .filter(s => [...s.querySelectorAll('.bars')].some(b => b.getBBox().height > 90)).length";
    assert_eq!(browser.value(drawn).await, 4);
    assert_eq!(
        browser.value("document.querySelectorAll('figure')[2].innerText.includes('w8')").await,
        true
    );
    assert!(browser.complaints.is_empty(), "{:?}", browser.complaints);
    if let Some(path) = env::var_os("SCREENSHOT") {
        fs::write(path, browser.screenshot().await).unwrap();
    }
}
