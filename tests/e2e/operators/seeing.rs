//! The commands that only look.

use std::collections::HashSet;

use chunkherd::api::{AddChunksRequest, Hello, InspectChunksRequest, ListWorkersRequest};
use futures::future::try_join_all;
use tonic::Code;

use super::{NO_HEARTBEATS, chunks, end_epoch, fleet, hello, join, json, locate};
use crate::support::{Cluster, eventually};

#[tokio::test]
async fn a_hot_chunk_tops_the_list_and_its_copies_are_explained() {
    let cluster = fleet(&[], 4, 30).await;
    assert!(cluster.cli(&["status"]).await.ok().starts_with("Status    healthy"));
    locate(&cluster, "part-0007", 300).await;
    locate(&cluster, "part-0003", 2).await;
    end_epoch(&cluster).await;
    cluster.settle(4).await;

    let top = cluster.cli(&["chunks", "top"]).await.ok();
    let first_words: Vec<_> = top.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(first_words, ["CHUNK", "part-0007", "part-0003"]);
    assert!(cluster.cli(&["chunks", "top", "-n", "1"]).await.ok().contains("There are more"));

    let explained = cluster.cli(&["explain", "part-0007"]).await.ok();
    assert!(explained.contains("99.3% of all load"), "{explained}");
    assert_eq!(explained.matches("held").count(), 4, "{explained}");
    assert_eq!(json(&cluster, &["explain", "part-0007"]).await["chunk"]["target_replicas"], 4);
}

#[tokio::test]
async fn a_workers_share_of_queries_includes_what_gateways_route() {
    let cluster = fleet(&["placement.min_replicas=1"], 2, 1).await;
    let gateway = cluster.gateway(&[]).await;
    assert_eq!(gateway.get("/chunks/part-0000").await.status(), 200);
    let holder = cluster.replicas("part-0000").await.remove(0);
    eventually("the holder has every query", async || {
        let worker =
            json(&cluster, &["workers", "list", "--prefix", &holder]).await["workers"][0].take();
        worker["query_share"] == 1.0 && worker["fair_share"] == 0.5
    })
    .await;
}

#[tokio::test]
async fn a_failing_chunk_is_listed_with_its_reason() {
    let cluster = fleet(&[], 2, 2).await;
    cluster
        .admin()
        .add_chunks(message!(AddChunksRequest { chunks: chunks(["ghost"]) }))
        .await
        .unwrap();
    cluster.until("it fails", |status| status.failing_chunks == 1).await;
    let listed = cluster.cli(&["chunks", "failing"]).await;
    assert_eq!((listed.code, listed.stdout.lines().count()), (Some(3), 2), "{listed:?}");
    assert!(listed.stdout.contains("ghost") && listed.stdout.contains("source"), "{listed:?}");
    cluster.cli(&["chunks", "failing", "--prefix", "part-"]).await.ok();
}

#[tokio::test]
async fn listings_longer_than_a_message_come_whole() {
    let cluster = Cluster::start(&[]).await;
    cluster.settle(0).await;
    let ids = (0..6000).map(|n| format!("{n:01000}"));
    cluster.admin().add_chunks(message!(AddChunksRequest { chunks: chunks(ids) })).await.unwrap();
    let listed = cluster.cli(&["chunks", "short", "--all"]).await.stdout;
    assert_eq!(listed.lines().collect::<HashSet<_>>().len(), 6001);
}

#[tokio::test]
async fn workers_are_paged_in_order_of_id_within_a_prefix() {
    let cluster = Cluster::start(&[NO_HEARTBEATS]).await;
    cluster.settle(0).await;
    let connection = cluster.connection();
    let joins = ["b2", "a", "b1", "c", "b3"].map(|id| join(&connection, hello(id)));
    let _workers = try_join_all(joins).await.unwrap();
    let mut request = message!(ListWorkersRequest { prefix: "b".into(), page_size: 2 });
    for (expected, is_last) in [("b1 b2", false), ("b3", true)] {
        let page = cluster.admin().list_workers(request.clone()).await.unwrap().into_inner();
        let ids: Vec<_> = page.workers.into_iter().map(|worker| worker.worker_id).collect();
        assert_eq!((&*ids.join(" "), page.next_page_token.is_empty()), (expected, is_last));
        request.page_token = page.next_page_token;
    }
}

#[tokio::test]
async fn a_senseless_inspection_names_its_field() {
    let cluster = Cluster::start(&[]).await;
    cluster.settle(0).await;
    for (view, token, field) in [(0, "", "view"), (99, "", "view"), (1, "1-x", "page_token")] {
        let request = message!(InspectChunksRequest { view, page_token: token.into() });
        let status = cluster.admin().inspect_chunks(request).await.unwrap_err();
        assert!(status.code() == Code::InvalidArgument && status.message().starts_with(field));
    }
}

#[tokio::test]
async fn text_from_a_worker_cannot_steer_the_terminal() {
    let cluster = Cluster::start(&[NO_HEARTBEATS]).await;
    cluster.settle(0).await;
    let reversing = message!(Hello { worker_id: "w\u{2028}".into(), zone: "z\u{202e}".into() });
    let _worker = join(&cluster.connection(), reversing).await.unwrap();
    cluster.admin().add_chunks(message!(AddChunksRequest { chunks: chunks(["a"]) })).await.unwrap();
    for args in [&["workers"][..], &["workers", "--json"], &["explain", "a"]] {
        let printed = cluster.cli(args).await.ok();
        assert!(
            printed.contains("202e") && !printed.contains(['\u{202e}', '\u{2028}']),
            "{printed}"
        );
    }
}

#[tokio::test]
async fn settings_are_checked_and_shown_with_no_scheduler() {
    let cluster = Cluster::new(&[]);
    assert!(cluster.cli(&["status"]).await.failed(5).contains("cannot reach the scheduler"));
    cluster.write("shown.toml", cluster.cli(&["config", "show", "--epoch", "5s"]).await.ok());
    assert_eq!(json(&cluster, &["config", "show", "--config", "shown.toml"]).await["epoch"], "5s");
    cluster.cli(&["config", "check", "--config", "shown.toml"]).await.ok();
    let error = cluster.cli(&["config", "check", "--set", "auth.tokens_file=lost"]).await.failed(1);
    assert!(
        error.starts_with("error: setting auth.tokens_file: lost") && error.lines().count() == 1
    );
    assert!(cluster.cli(&["completions", "zsh"]).await.ok().contains("--add-workers"));
}
